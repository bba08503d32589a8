"""A stage's step: how much of its prediction is borne out by rows that it did not see."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg, optimize

from rattus_dist.engines.passes import Blocks
from rattus_dist.ensemble.leftovers import Leftovers
from rattus_dist.ensemble.problem import rounded
from rattus_dist.ensemble.sums import Residuals, normal_equations
from rattus_dist.kernels.compiled import Array
from rattus_dist.kernels.products import Factor, Products
from rattus_dist.models.parts import Grid

# The terms were shrunk already, so their step is expected within about this much of 1.
_DOUBT_IN_TERMS = 0.15
# The forests keep the share of their t^2 that lies above this.
_CHANCE_GAIN = 2.0


@dataclass(frozen=True)
class Steps:
    sizes: Array
    t2: Array
    """These two are for the terms, then for each forest."""
    gain: float
    """The t^2 of all forests together."""


def solve_steps(precision: Array, scores: Array) -> Steps:
    """No step is negative. The residuals lack the terms already, so theirs is 1 plus its fit."""
    precision = precision + np.diag(1e-9 * precision.diagonal() + 1e-12)
    is_terms = np.arange(len(scores)) == 0
    held = precision + np.diag(is_terms / _DOUBT_IN_TERMS**2)
    root = linalg.cholesky(held)
    bounds = (-1.0 * is_terms, np.inf)
    steps = optimize.lsq_linear(root, linalg.solve(root.T, scores), bounds, "bvls").x
    gain = max(float(steps @ (2 * scores - held @ steps) - scores[0] ** 2 / held[0, 0]), 0.0)
    steps[1:] *= 1 - _CHANCE_GAIN / max(gain, _CHANCE_GAIN)
    steps[0] = 1 + (scores[0] - held[0, 1:] @ steps[1:]) / held[0, 0]
    t2 = (scores + is_terms * precision[0, 0]).clip(0) ** 2 / precision.diagonal()
    return Steps(rounded(steps.clip(0)), rounded(t2), float(np.float32(gain)))


class Stacker:
    """Regresses the leftovers on the treatment times each stage's held-out prediction."""

    def __init__(self, leftovers: Leftovers, grids: Sequence[Grid]) -> None:
        """`grids` are those of the terms' predictions."""
        self._leftovers, self._arm_at = leftovers, len(leftovers.coarse.numbers)
        sample, least = leftovers.rows.sample, leftovers.least_spread
        whole = Residuals(
            Products.of([]), "identity", leftovers.largest_weight, leftovers.rows.n_rows
        )
        self._residuals = whole.scaled_for(sample, least)
        spread = max(float(np.sqrt(np.mean(sample.outcome**2))), least, 1e-7)
        self.bound = whole.bound * float(np.float32(spread))
        """Beyond this, a residual counts as this."""
        self._columns = [[(self._arm_at, one)] for one in leftovers.contrasts]
        self._sizes: list[float] = []
        """What each column after the levels was divided by."""
        largest = leftovers.inverse_noise.max()
        self._add(grids, [(self._arm_at + 1, leftovers.inverse_noise / largest)], largest)

    def _add(self, grids: Sequence[Grid], factors: list[Factor], size: float) -> None:
        for contrast, grid in zip(self._leftovers.contrasts, grids):
            largest, at = np.abs(grid.values).max(), self._arm_at + 2 + len(self._sizes)
            self._columns.append([(self._arm_at, contrast), *factors, (at, grid.values / largest)])
            self._sizes.append(largest * size)

    def weigh(self, blocks: Blocks, grids: Sequence[Grid]) -> tuple[Steps, Products]:
        """With one more forest, whose codes end the values: the steps, and what they fit."""
        self._add(grids, [], 1.0)
        columns, n_effects, seed = Products.of(self._columns), len(grids), self._leftovers.fold_seed
        equations = normal_equations(blocks, columns, self._residuals, seed, "Weighing the stages")
        precision, scores = equations.whole
        # A stage has one step for all its effects, and each effect's level is left free.
        by_stage = np.kron(np.eye(len(self._sizes) // n_effects), np.ones(n_effects)) * self._sizes
        level, rest = slice(n_effects), slice(n_effects, None)
        via_level = precision[rest, level] @ np.linalg.pinv(precision[level, level])
        trusted = by_stage / max(equations.inflation[rest].mean(), 1)
        steps = solve_steps(
            trusted @ (precision[rest, rest] - via_level @ precision[level, rest]) @ by_stage.T,
            trusted @ (scores[rest] - via_level @ scores[level]),
        )
        added = steps.sizes - (np.arange(len(by_stage)) == 0)
        return steps, columns.collapsed(np.append(np.zeros(n_effects), added @ by_stage))
