"""A row's *outlook*: for each outcome of a model, its level under control and each arm's effect."""

from collections.abc import Sequence

import numpy as np

from rattus_dist.kernels.compiled import Array
from rattus_dist.models.base import Model


def outlook_of(
    model: Model,
    codes: Array,
    with_levels: bool,
    known: Sequence[Array] = (),
    keys: Array | None = None,
) -> Array:
    """(outcomes * arms, rows). Given their keys, training rows are held out.

    `known` are the effects on the first outcomes, if they have been predicted.
    """
    parts = []
    for place, own in enumerate(model.by_outcome):
        effects = (
            np.nan_to_num(known[place])
            if place < len(known)
            else own.effects_for_scores(codes, keys)
        )
        if not (with_levels and own.levels and own.baseline):
            level = np.zeros(codes.shape[1])
        elif keys is None or own.roles.is_dose:
            level = own.untreated(codes, effects)
        else:
            level = own.levels.by_arm(own.baseline.values(codes, own.folds_of(keys)), effects)[0]
        parts += [level, effects]
    return np.vstack(parts)
