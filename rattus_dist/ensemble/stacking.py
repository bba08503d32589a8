"""Stacking: a stage's weight is how much of its prediction is borne out by rows it did not see.

Breiman (1996), "Stacked regressions". As there, no weight is negative.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import linalg, optimize

from rattus_dist import tuning
from rattus_dist.ensemble.residuals import Residuals
from rattus_dist.kernels.compiled import Array
from rattus_dist.kernels.products import Factor, Products
from rattus_dist.models.stages import Grid
from rattus_dist.regression.normal_equations import Gram, equations_of
from rattus_dist.regression.problem import rounded


@dataclass(frozen=True)
class StackingWeights:
    weights: Array
    t2: Array
    """These two are for the terms, then for the forest, if there is one."""
    gain: float
    """The forest's t^2."""
    intercepts: Array = field(default_factory=lambda: np.empty(0))
    """What each effect still lacks, in relative standard deviations."""


def solve_weights(information: Array, scores: Array) -> StackingWeights:
    """The residuals lack the terms already, so their weight is 1 plus its fit."""
    information = information + np.diag(1e-9 * information.diagonal() + 1e-12)
    is_terms = np.arange(len(scores)) == 0
    precision = information + np.diag(is_terms / tuning.TERMS_WEIGHT_SD**2)
    factor, bounds = linalg.cholesky(precision), (-1.0 * is_terms, np.inf)
    weights = optimize.lsq_linear(factor, linalg.solve(factor.T, scores), bounds, "bvls").x
    gain = weights @ (2 * scores - precision @ weights) - scores[0] ** 2 / precision[0, 0]
    gain, by_chance = max(float(gain), 0.0), tuning.FOREST_GAIN_BY_CHANCE
    weights[1:] *= 1 - by_chance / max(gain, by_chance)
    weights[0] = 1 + (scores[0] - precision[0, 1:] @ weights[1:]) / precision[0, 0]
    t2 = (scores + is_terms * information[0, 0]).clip(0) ** 2 / information.diagonal()
    return StackingWeights(rounded(weights.clip(0)), rounded(t2), float(np.float32(gain)))


def credibility(t2: float, residuals: Residuals) -> float:
    """The share of the terms' variation that is kept. It nears 1 once their t^2 is beyond doubt.

    That takes more where an arm has few events: there one effect for all rows is hard to beat.
    """
    sample = residuals.rows.sample
    squares = sample.outcome**2 * sample.weights
    second, fourth = (np.bincount(sample.arm, one) for one in (squares, squares**2))
    n_events = (second**2 / fourth.clip(1e-300)).min() * residuals.rows.n_rows / len(sample)
    least, most = tuning.DOUBTFUL_T2
    doubtful = min(least + (tuning.FEW_EVENTS / max(n_events, 1)) ** 2, most)
    return float(np.float32(t2**2 / (t2**2 + doubtful**2 + 1e-300)))


class Stacker:
    """Regresses the residuals on the centred treatment times each stage's held-out prediction."""

    def __init__(self, residuals: Residuals, grids: Sequence[Grid]) -> None:
        """`grids` are those of the terms' predictions."""
        basis = residuals.placed(residuals.treatment.centred_basis)
        self._heights = np.array([max(np.abs(table).max(), 1) for _, table in basis])
        """A column lies within 1 of 0."""
        self._basis = [(at, table / one) for (at, table), one in zip(basis, self._heights)]
        self._fold_seed, self._residuals = residuals.fold_seed, residuals
        rows, least_sd, self._working = residuals.rows, residuals.least_sd, residuals.working
        sd = max(float(np.sqrt(np.mean(rows.sample.outcome**2))), least_sd, 1e-7)
        self.bound = self._working.bound * float(np.float32(sd))
        """Beyond this, a residual counts as this."""
        self._columns = [[one] for one in self._basis]
        self._scales: list[float] = []
        """What each column after the intercepts was divided by."""
        largest = residuals.inverse_sd.max()
        self._add(grids, [(residuals.baseline_at, residuals.inverse_sd / largest)], largest)

    def _add(self, grids: Sequence[Grid], factors: list[Factor], scale: float) -> None:
        for function, height, grid in zip(self._basis, self._heights, grids):
            largest, at = np.abs(grid.values).max(), self._residuals.baseline_at + 1
            prediction = (at + len(self._scales), grid.values / largest)
            self._columns.append([function, *factors, prediction])
            self._scales.append(largest * scale * height)

    def add_forest(self, grids: Sequence[Grid]) -> None:
        """From now on, the values end in its codes."""
        self._add(grids, [], 1.0)

    @property
    def summation(self) -> Gram:
        return Gram(Products.of(self._columns), self._working, self._fold_seed, stride=1)

    def weigh(self, total: Array) -> StackingWeights:
        equations, n_effects = equations_of(self.summation, total), len(self._basis)
        information, scores = equations.whole
        # A stage has one weight for all its effects, and the intercepts are partialled out.
        n_stages = len(self._scales) // n_effects
        by_stage = np.kron(np.eye(n_stages), np.ones(n_effects)) * self._scales
        free, rest = slice(n_effects), slice(n_effects, None)
        via_free = information[rest, free] @ np.linalg.pinv(information[free, free])
        deflated = by_stage / max(equations.design_effects[rest].mean(), 1)
        stacking = solve_weights(
            deflated @ (information[rest, rest] - via_free @ information[free, rest]) @ by_stage.T,
            deflated @ (scores[rest] - via_free @ scores[free]),
        )
        stacking.weights[0] *= credibility(stacking.t2[0], self._residuals)
        added = stacking.weights - (np.arange(n_stages) == 0)
        left = scores[free] - information[free, rest] @ (added @ by_stage)
        intercepts = np.linalg.pinv(information[free, free]) @ left / self._heights
        return replace(stacking, intercepts=rounded(intercepts))
