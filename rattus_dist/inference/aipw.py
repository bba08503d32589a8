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

    def parts(self, arm: Array | int) -> tuple[Array, Array]:
        """Weights and values, (parts, rows), for the effect of one arm or of each row's own."""
        predicted = self.predicted[arm - 1, np.arange(len(self.arm))] * (arm > 0)
        weights = [self.ipw * (self.arm == 0), self.ipw * (self.arm == arm), self.sample_weight]
        return np.array(weights), np.array([self.residual, self.residual, predicted])

    def summands(self, arm: Array | int, times: Array | float = 1.0) -> Array:
        """(2 * parts, rows), whose sums `means_of` reads. The effect is multiplied by `times`."""
        weights, values = self.parts(arm)
        return np.vstack([weights, weights * times * values])

    def linearised(self, arm: int, table: ArmTotals) -> Array:
        """One number a row, for a regression. Its weighted mean is the whole table's effect."""
        weights, values = self.parts(arm)
        means = np.append(table.mean_residual[[0, arm]], 0.0)[:, None]
        factors = np.append(table.sample_weight.sum() / table.ipw[[0, arm]], 1.0)[:, None]
        return effect_of((means + factors * weights / self.sample_weight * (values - means)).T)


def means_of(sums: Array) -> Array:
    """(..., parts) from the sums of `summands`. A part without rows has NaN."""
    with np.errstate(all="ignore"):
        return sums[..., N_PARTS:] / sums[..., :N_PARTS]


def effect_of(means: Array) -> Array:
    """Where nothing is predicted, that part may be left off."""
    return means[..., TREATED] - means[..., CONTROL] + means[..., PREDICTED:].sum(axis=-1)
