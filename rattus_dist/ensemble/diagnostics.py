"""What a fit tells its user besides the effects."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from rattus_dist.engines.threads import run_all
from rattus_dist.ensemble.stacking import Stacking
from rattus_dist.inference.estimation import Estimates
from rattus_dist.kernels.blocks import Block
from rattus_dist.kernels.compiled import Array
from rattus_dist.models.base import Model
from rattus_dist.models.ensemble import INTERCEPT, Stage
from rattus_dist.regression.model_averaging import Averaged
from rattus_dist.regression.terms import Term


def baseline_t2(before: Block, after: Block, n_rows: int) -> float:
    """From the share of the outcome's variance that the baseline removes in the sample."""
    weight = before.weight if len(before.weight) else None
    whole, left = (np.cov(block.outcome, aweights=weight, bias=True) for block in (before, after))
    return float(n_rows * max(whole / left - 1, 0)) if left > 0 else 0.0


def stages_of(
    baseline: Sequence[Term],
    t2: float,
    average: Estimates,
    terms: Sequence[Term],
    averaged: Averaged,
    stacking: Stacking,
) -> tuple[Stage, ...]:
    def count(terms: Sequence[Term]) -> int:
        """An intercept counts only if it is multiplied by the link's derivative."""
        return sum(
            bool(term.is_selected and (not term.is_intercept or term.root[1:])) for term in terms
        )

    average_t2 = np.nansum((average.effect / average.se.clip(1e-100)) ** 2)
    return (
        Stage("baseline", count(baseline), 1.0, t2),
        Stage(INTERCEPT, average.effect.size, 1.0, float(min(average_t2, 1e100))),
        Stage("terms", count(terms), stacking.weight, stacking.t2),
        Stage("soft forest", averaged.n_splits, averaged.weight, averaged.gain),
    )


def feature_shares(model: Model, codes: Array, threads: int) -> Array:
    """How far the predictions move when each feature is swapped between rows, as shares."""
    effects = model.predict(codes)

    def move(feature: int) -> float:
        swapped, values = codes.copy(), model.binning.values_of(codes, feature)
        model.binning.set_values(swapped, feature, np.roll(values, len(values) // 2))
        return float(np.mean((model.predict(swapped) - effects) ** 2))

    tasks = [partial(move, j) for j in range(len(model.binning.features))]
    moves = np.array(run_all(tasks, threads, "Weighing the features"))
    return moves / (moves.sum() or 1)
