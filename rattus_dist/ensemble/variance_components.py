"""What the intervals allow for: the coefficients, the thresholds' places, and what was missed."""

import numpy as np

from rattus_dist import tuning
from rattus_dist.ensemble.encoding import BASELINE
from rattus_dist.ensemble.r_learner import RLearner
from rattus_dist.ensemble.stacking import StackingWeights
from rattus_dist.kernels.compiled import Array
from rattus_dist.models.stages import TermsVariance, VarianceComponents, second_moments
from rattus_dist.regression.model_averaging import Averaged, search_df
from rattus_dist.regression.problem import Solution, rounded
from rattus_dist.regression.rows import FEW_ROWS


def variance_components(
    learner: RLearner, averaged: Averaged, stacking: StackingWeights, residual_t2: float
) -> VarianceComponents:
    """`residual_t2` is what random trees saw of the effect that was missed."""
    fit, few = averaged.fit, learner.problem.rows.thinned(FEW_ROWS).sample
    solution, units = fit.solution(learner.loadings), learner.average_variances(fit)
    effects, covariance, is_threshold = solution
    fitted = effects.variances(covariance, few.values)
    level_loadings = np.array([learner.loadings(root) for _, root in fit.encodings])
    known = VarianceComponents(
        covariance,
        threshold_weights(solution, few.values, units.mean()),
        is_threshold,
        np.zeros(len(units)),
        fitted.mean(axis=1).clip(1e-300),
        tuning.MISSED_EVENLY,
        level_loadings.reshape(-1, len(units)).T,
    )
    # A t^2 is of the rows as they were weighted.
    relative = learner.nuisances.fitted.as_input.relative_variance[few.values[BASELINE]]
    where = known.where(fitted, relative)
    units = (units / np.average(where, 1, few.weights)).clip(1e-300)
    known_t2 = (
        TermsVariance(effects, known).of(few.values, relative).mean(axis=1)
        / where.mean(axis=1)
        / units
    )
    missed = missed_t2(averaged, float(stacking.t2[0]), residual_t2 - stacking.gain, known_t2)
    # What the stacking had to put right, as after winsorising, is itself uncertain.
    missed += (stacking.weights[0] - 1) ** 2 * stacking.t2[0]
    shares = learner.nuisances.treatment.missed_shares
    return known._replace(missed=rounded(shares * (missed * units + stacking.intercepts**2)))


def missed_t2(averaged: Averaged, signal_t2: float, residual_t2: float, known_t2: Array) -> Array:
    """For each effect, of what was too weak to find.

    The rows show only a part of it, in several ways. Each is scaled up to the whole.
    """
    per, fit = tuning.MISSED_PER, averaged.fit
    unsettled = averaged.weight * averaged.disagreement
    shown = (
        per.disagreement * unsettled
        + per.disagreement_in_signal * np.sqrt(unsettled * signal_t2)
        + per.search_df * search_df(fit.terms)
        + per.residual * residual_t2
        + per.known * known_t2
    )
    return shown.clip(0) + per.projected * sum(len(one.inputs) for one in fit.projections)


def threshold_weights(solution: Solution, inputs: Array, unit: float) -> Array:
    """For each column, how much of the variance from its thresholds' places counts."""
    effects = solution.predictor.leading(len(solution.covariance))
    moments = second_moments(effects.columns, solution.is_threshold)
    expected, own = (one.columns(effects.widened(inputs)).mean(axis=1) for one in moments)
    variances = (expected - own) * effects.coefficients[0] ** 2 * (effects.loadings**2).max(axis=0)
    most = max(tuning.MOST_THRESHOLD_VARIANCE * unit, 1e-300)
    return np.where(variances > 0, most / np.maximum(variances, most), 0.0)
