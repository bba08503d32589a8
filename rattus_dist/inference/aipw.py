"""The doubly robust score of each row: augmented inverse probability weighting (AIPW).

Robins, Rotnitzky and Zhao (1994), "Estimation of regression coefficients when some regressors are
not always observed". Every measured effect is `effect_of` these scores' sums over some rows.

A score has three *parts*, each a weight and a value: the control's residual, the treated arm's
residual, and the predicted effect. The effect in any rows is the mean prediction, plus the gap
between the arms' mean residuals. That is right if either the propensity or the predictions are.
Each mean is over its own weights (the Hajek form), so with no predictions it is the plain
difference between the arms.
"""

from typing import NamedTuple

import numpy as np

from rattus_dist.kernels.compiled import Array
from rattus_dist.reading.trimming import Trimming

CONTROL, TREATED, PREDICTED = range(3)
N_PARTS = 3


class ArmTotals(NamedTuple):
    """Sums over a whole table, by arm."""

    sample_weight: Array
    ipw: Array
    mean_residual: Array

    @property
    def shares(self) -> Array:
        return self.sample_weight / self.sample_weight.sum()


class AipwScores(NamedTuple):
    arm: Array
    sample_weight: Array
    """Each row's weight in the population."""
    ipw: Array
    """The sample weight over the propensity of the row's arm, up to a factor for each arm."""
    residual: Array
    """The outcome less what was predicted under the row's arm."""
    predicted: Array
    """(treated arms, rows): the effects against control."""

    def towards(self, arm: int, chances: Array, trimming: Trimming) -> "AipwScores":
        """For one arm's effect on its target. Rows that cannot be compared weigh nothing."""
        is_inside = trimming.comparable(chances)[arm - 1]
        if trimming.target == "all":
            return self._replace(
                sample_weight=self.sample_weight * is_inside, ipw=self.ipw * is_inside
            )
        # The treated stand for themselves, and each control for its odds of having been one.
        is_treated = self.arm == arm
        return AipwScores(
            self.arm,
            self.sample_weight * is_treated * is_inside,
            np.where(is_treated, self.sample_weight, self.ipw * chances[arm]) * is_inside,
            self.residual + is_treated * self.predicted[arm - 1],
            np.zeros_like(self.predicted),
        )

    def at_control(self, outcome: Array) -> Array:
        """What was predicted under control, given the outcome that the residual is of."""
        own_effect = self.predicted[self.arm.astype(np.int64) - 1, np.arange(len(self.arm))]
        return outcome - self.residual - own_effect * (self.arm > 0)

    def parts(self, arm: Array | int) -> tuple[Array, Array]:
        """Weights and values, (parts, rows), for the effect of one arm or of each row's own."""
        predicted = self.predicted[arm - 1, np.arange(len(self.arm))] * (arm > 0)
        weights = [self.ipw * (self.arm == 0), self.ipw * (self.arm == arm), self.sample_weight]
        return np.array(weights), np.array([self.residual, self.residual, predicted])

    def summands(self, arm: Array | int) -> Array:
        """(2 * parts, rows), whose sums `means_of` reads."""
        weights, values = self.parts(arm)
        return np.vstack([weights, weights * values])

    def worth(self, arm: Array, at_control: Array, at_arm: Array, outcome: Array) -> Array:
        """`summands` for the gain, given what a unit of the outcome is worth under each arm."""
        weights, values = self.parts(arm)
        weighted = weights * [at_control, at_arm, at_arm] * values
        if (at_arm != at_control).any():
            weighted[PREDICTED] += (
                weights[PREDICTED] * (at_arm - at_control) * self.at_control(outcome)
            )
        return np.vstack([weights, weighted])

    def linearised(self, arm: int, table: ArmTotals) -> Array:
        """One number a row, for a regression. Its weighted mean is the whole table's effect."""
        weights, values = self.parts(arm)
        totals = np.append(table.ipw[[0, arm]], table.sample_weight.sum())
        means = table.mean_residual[[0, arm]]
        return weighted_scores(weights, weights * values, totals, means) / self.sample_weight


def weighted_scores(weights: Array, weighted: Array, totals: Array, means: Array) -> Array:
    """The linearised scores times their sample weights: of rows, or of any sums over rows.

    The first two are (parts, any). The table has the `totals` of those weights, and the arms' mean
    residuals `means`.
    """
    means, factors = np.append(means, 0.0)[:, None], totals[PREDICTED] / totals[:, None]
    return effect_of((means * weights[PREDICTED] + factors * (weighted - weights * means)).T)


def means_of(sums: Array) -> Array:
    """(..., parts) from the sums of `summands`. A part without rows has NaN."""
    with np.errstate(all="ignore"):
        return sums[..., N_PARTS:] / sums[..., :N_PARTS]


def effect_of(means: Array) -> Array:
    """Where nothing is predicted, that part may be left off."""
    return means[..., TREATED] - means[..., CONTROL] + means[..., PREDICTED:].sum(axis=-1)
