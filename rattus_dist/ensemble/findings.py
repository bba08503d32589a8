"""What a fit tells its user besides the effects."""

from collections.abc import Sequence

import numpy as np

from rattus_dist.ensemble.forests import Stack
from rattus_dist.ensemble.shapes import CONSTANT, Input
from rattus_dist.ensemble.terms import Term
from rattus_dist.errors import warn
from rattus_dist.inference.balance import imbalance, is_unbalanced
from rattus_dist.inference.estimation import Estimates
from rattus_dist.kernels.blocks import Block
from rattus_dist.kernels.cells import Moments
from rattus_dist.kernels.compiled import Array
from rattus_dist.models.base import Model
from rattus_dist.models.ensemble import Stage

_GROUPS_FOR_BALANCE = 8


def check_balance(
    sample: Block, inputs: Sequence[Input], names: Sequence[str], n_arms: int, rows_per_key: float
) -> None:
    weight, found = sample.weight if len(sample.weight) else np.ones(len(sample)), []
    for one in inputs:
        groups = one.coarse(_GROUPS_FOR_BALANCE).astype(int).take(sample.values[one.number])
        cell, size = groups * n_arms + sample.arm, _GROUPS_FOR_BALANCE * n_arms
        sums = np.array(
            [np.bincount(cell, w, size).reshape(-1, n_arms) for w in (weight, weight**2)]
        )
        total, squares = np.concatenate([sums.sum(axis=1, keepdims=True), sums], axis=1)
        cells = Moments(total, total, total, total**2 / squares.clip(1e-300), total, total)
        found.append(imbalance(cells, np.arange(len(total)) > 0))
    if is_unbalanced(np.array(found), rows_per_key):
        worst = names[int(np.argmax([chi_square / max(df, 1) for chi_square, df in found]))]
        warn(
            f"The arms' shares differ with {worst!r} by more than chance. If treatment was not "
            "assigned with one probability for all, pass propensity; else the effects are biased."
        )


def baseline_t2(before: Block, after: Block, n_rows: int) -> float:
    """From the share of the outcome's variance that the baseline removes in the sample."""
    weight = before.weight if len(before.weight) else None
    whole, left = (np.cov(one.outcome, aweights=weight, bias=True) for one in (before, after))
    return float(n_rows * max(whole / left - 1, 0)) if left > 0 else 0.0


def stages_of(
    baseline: Sequence[Term], t2: float, average: Estimates, terms: Sequence[Term], stack: Stack
) -> tuple[Stage, ...]:
    def count(terms: Sequence[Term]) -> int:
        return sum(
            bool(one.is_real and (one.shapes[-1] is not CONSTANT or one.root[1:])) for one in terms
        )

    level = np.nansum((average.effect / average.se.clip(1e-100)) ** 2)
    return (
        Stage("baseline", count(baseline), 1.0, t2),
        Stage("level", average.effect.size, 1.0, float(min(level, 1e100))),
        Stage("terms", count(terms), float(stack.steps.sizes[0]), float(stack.steps.t2[0])),
        *(
            Stage(
                f"forest {k}", len(one.trees), float(stack.steps.sizes[k]), float(stack.steps.t2[k])
            )
            for k, one in enumerate(stack.tried, 1)
        ),
    )


def feature_shares(model: Model, codes: Array) -> Array:
    """How far the predictions move when each feature is swapped between rows, as shares."""
    codes = codes.copy()
    effects, moves = model.predict(codes), np.zeros(len(codes))
    for j, own in enumerate(codes.copy()):
        codes[j] = np.roll(own, len(own) // 2)
        moves[j] = np.mean((model.predict(codes) - effects) ** 2)
        codes[j] = own
    return moves / (moves.sum() or 1)
