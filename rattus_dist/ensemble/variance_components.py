"""What the intervals allow for: the coefficients, the thresholds' places, and what was missed."""

from collections.abc import Sequence

import numpy as np

from rattus_dist import tuning
from rattus_dist.kernels.compiled import Array
from rattus_dist.models.stages import VarianceComponents, second_moments
from rattus_dist.regression.problem import Solution
from rattus_dist.regression.terms import Term


def variance_components(
    solution: Solution, terms: Sequence[Term], inputs: Array, units: Array
) -> VarianceComponents:
    """`units` is, for each effect, the variance of a term whose t^2 is 1."""
    effects, covariance, is_threshold = solution
    return VarianceComponents(
        covariance,
        threshold_weights(solution, inputs, units.mean()),
        is_threshold,
        missed_t2(terms) * units,
        effects.variances(covariance, inputs).mean(axis=1).clip(1e-300),
    )


def threshold_weights(solution: Solution, inputs: Array, unit: float) -> Array:
    """For each column, how much of the variance from its thresholds' places counts."""
    effects = solution.predictor
    moments = second_moments(effects.columns, solution.is_threshold)
    expected, own = (one.columns(inputs).mean(axis=1) for one in moments)
    variances = (expected - own) * effects.coefficients[0] ** 2 * (effects.loadings**2).max(axis=0)
    most = max(tuning.MOST_THRESHOLD_VARIANCE * unit, 1e-300)
    return np.where(variances > 0, most / np.maximum(variances, most), 0.0)


def missed_t2(terms: Sequence[Term]) -> float:
    """Of what was too weak to find. Each term that was barely found suggests others like it."""
    penalties = sum(
        one.inclusion_probability * max(one.penalty, 0) / (1 + (one.t2 / tuning.STRONG_T2) ** 2)
        for one in terms
        if one.is_selected and not one.stays
    )
    return float(np.float32(tuning.LEAST_MISSED + tuning.MISSED_PER_PENALTY * penalties))
