"""Permutation importance: how much of the true variation a model finds through each feature.

Breiman (2001), "Random forests".

It is half the rise in the effect's mean squared error when the feature takes another row's value.
That is 0 for a useless feature, however much the model uses it.
"""

from collections.abc import Callable, Iterator
from copy import copy
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from rattus_dist.engines.passes import Blocks
from rattus_dist.engines.summations import Summation
from rattus_dist.evaluation.fields import Fields
from rattus_dist.evaluation.folds import Folds
from rattus_dist.evaluation.half_samples import N_GROUPS, groups_of, replicates
from rattus_dist.evaluation.rows import EvaluationRows
from rattus_dist.inference.balance import some_rows
from rattus_dist.inference.totals import Summands, Through, Totals
from rattus_dist.kernels.blocks import Block
from rattus_dist.kernels.compiled import Array
from rattus_dist.kernels.hashing import U64, chained
from rattus_dist.models.base import Model
from rattus_dist.reading.binning import Binning

OfRows = Callable[[Block], Block]


class _ValueCounts(Summation):
    """Of each feature's codes or level numbers, one feature after another."""

    def __init__(self, binning: Binning, fields: Fields) -> None:
        self._binning, self._fields = binning, fields
        self.ends = np.cumsum([feature.n_values for feature in binning.features])
        self.shape = (int(self.ends[-1]),)

    def add(self, block: Block, total: Array) -> None:
        codes = self._fields.codes(block)
        for j, counts in enumerate(np.split(total, self.ends[:-1])):
            counts += np.bincount(self._binning.values_of(codes, j), minlength=len(counts))


def _summands(model: Model, fields: Fields, ends: dict[int, Array], block: Block) -> Summands:
    """`ends` are each weighed feature's counts, summed over its values."""
    codes, weight, groups = fields.codes(block), fields.sample_weights(block), groups_of(block.key)
    keys = block.key if "held out" in fields.places else None
    missed = fields.linearised(block) - (effects := model.effects_for_scores(codes, keys))
    binning = model.binning
    for place, (j, counts) in enumerate(ends.items()):
        # Two draws half the rows apart take much of the chance out.
        drawn, moves = (chained(block.key, j) % U64(counts[-1])).astype(np.int64), []
        original = binning.values_of(codes, j)
        for shift in (0, counts[-1] // 2):
            binning.set_values(
                codes, j, np.searchsorted(counts, (drawn + shift) % counts[-1], "right")
            )
            moves.append(effects - model.effects_for_scores(codes, keys))
        binning.set_values(codes, j, original)
        move = (moves[0] + moves[1]) / 2
        rise = sum(move * missed + (moves[0] ** 2 + moves[1] ** 2) / 4)
        yield (
            groups * len(ends) + place,
            [weight, weight * rise, *(weight * move), *(weight * missed)],
        )


def _of_fold(fields: Fields, fold: int, block: Block) -> Block:
    return block.take(np.flatnonzero(fields.part("fold", block)[0] == fold))


def _sums(
    blocks: Blocks, model: Model, fields: Fields, some: OfRows, share: float, features: Array
) -> Array:
    counts = _ValueCounts(model.binning, fields)
    by_value = blocks.total(Through(some, counts), "Counting")
    by_feature = np.split(by_value, counts.ends[:-1])
    ends = {j: np.cumsum(by_feature[j]) for j in features.tolist()}
    shape = (N_GROUPS, len(ends), 2 * fields.n_arms)
    totals = Totals(shape, partial(_summands, model, fields, ends))
    sampled = Through(some, Through(partial(some_rows, share), totals))
    return totals.floats(blocks.total(sampled, "Weighing the features"))


def _sums_by_fold(
    rows: EvaluationRows, folds: Folds, share: float, features: Array
) -> Iterator[Array]:
    places = {**rows.fields.places, "codes": rows.fields.places["fold codes"]}
    for fold, model in enumerate(folds.stand_ins):
        fields = replace(rows.fields, places=places, width=model.binning.width)
        yield _sums(rows.blocks, model, fields, partial(_of_fold, fields, fold), share, features)


def importances(
    rows: EvaluationRows, alpha: float, share: float = 1.0, features: Array | None = None
) -> pd.DataFrame:
    """Largest first, from a `share` of the rows. `features` are positions, and by default all."""
    model, fields = rows.models[0], rows.fields
    features = np.arange(len(model.binning.names)) if features is None else features
    if rows.folds is None:
        sums = replicates(_sums(rows.blocks, model, fields, copy, share, features))
    else:
        sums = replicates(np.sum(list(_sums_by_fold(rows, rows.folds, share, features)), axis=0))
    with np.errstate(all="ignore"):
        rises, moves, missed = np.split(sums[..., 1:] / sums[..., :1], [1, fields.n_arms], axis=2)
    # An error in the average effect is no feature's doing.
    values = (rises[..., 0] - (moves * missed).sum(axis=2)) / model.n_contrasts
    index = pd.Index([model.binning.names[j] for j in features], name="feature")
    frame = pd.DataFrame(rows.uncertainty(alpha).bounds(values), index)
    return frame.sort_values("value", ascending=False, kind="stable")
