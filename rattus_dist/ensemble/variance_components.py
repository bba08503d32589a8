"""What the intervals allow for: the coefficients, the thresholds' places, and what was missed."""

import numpy as np

from rattus_dist import tuning
from rattus_dist.ensemble.encoding import BASELINE
from rattus_dist.ensemble.missed_confounding import neighbours, shared_covariance, winsorised
from rattus_dist.ensemble.r_learner import RLearner
from rattus_dist.ensemble.stacking import Stacking
from rattus_dist.kernels.compiled import Array
from rattus_dist.kernels.draws import folds_of
from rattus_dist.models.stages import TermsVariance, VarianceComponents, second_moments
from rattus_dist.reading.binning import Binning
from rattus_dist.regression.model_averaging import search_df
from rattus_dist.regression.problem import Fit, Solution, rounded
from rattus_dist.regression.rows import FEW_ROWS


def variance_components(
    learner: RLearner, fit: Fit, stacking: Stacking, binning: Binning, seed: int
) -> VarianceComponents:
    few = learner.problem.rows.thinned(FEW_ROWS).sample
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
    # The levels' own variance was measured, so less of it was missed.
    fitted_part = TermsVariance(effects, known._replace(level_loadings=known.level_loadings / 2))
    fitted_df = fitted_part.by_row(few.values, relative).mean(axis=1) / where.mean(axis=1) / units
    projected = sum(len(projection.inputs) for projection in fit.projections)
    unseen_df = tuning.UNSEEN_DF / (1 + stacking.t2 / tuning.T2_OF_A_FINDING)
    searched_df = unseen_df + search_df(fit.terms) + projected
    shares = learner.nuisances.treatment.missed_shares
    # Several arms divide one search among them. A dose's lesser functions have their shares.
    missed = tuning.MISSED_PER_DF * (fitted_df + searched_df / np.sum(shares >= 1))
    if search_df(fit.terms) > tuning.DF_OF_A_RICH_EFFECT:
        shared = (
            _shared_by_neighbours(learner, fit, binning, seed) / learner.average_variances(fit)[0]
        )
        missed += min(tuning.MISSED_PER_SHARED * shared, stacking.t2)
    # What the stacking had to put right, as after winsorising, is itself uncertain.
    missed += (stacking.weight - 1) ** 2 * stacking.t2
    return known._replace(missed=rounded(shares * (missed * units + stacking.intercepts**2)))


def _shared_by_neighbours(learner: RLearner, fit: Fit, binning: Binning, seed: int) -> float:
    """The variance of the first effect that like rows' residuals still share, beyond chance."""
    sample, treatment = learner.problem.rows.sample, learner.nuisances.treatment
    folds = folds_of(sample.key, learner.problem.fold_seed)
    effects = fit.solution(learner.loadings).predictor.values(sample.values, folds)
    residuals = sample.outcome - treatment.contribution(effects, sample.values)
    centred, roots = treatment.centred(sample.values)[0], np.sqrt(sample.weights).clip(1e-150)
    scores = winsorised(residuals * roots) / roots * centred
    scores -= np.average(scores, weights=sample.weights)
    scores /= np.average(centred**2, weights=sample.weights)
    inputs = learner.problem.inputs[: len(binning.features)]
    pairs = neighbours(binning, sample, inputs, fit.terms, seed)
    variance, se = shared_covariance(pairs, sample, scores, scores)
    return max(variance - tuning.SHARED_BY_CHANCE[0] * se, 0.0)


def threshold_weights(solution: Solution, inputs: Array, unit: float) -> Array:
    """For each column, how much of the variance from its thresholds' places counts."""
    effects = solution.predictor.leading(len(solution.covariance))
    moments = second_moments(effects.columns, solution.is_threshold)
    expected, squared = (moment.columns(effects.widened(inputs)).mean(axis=1) for moment in moments)
    variances = (
        (expected - squared) * effects.coefficients[0] ** 2 * (effects.loadings**2).max(axis=0)
    )
    most = max(tuning.MOST_THRESHOLD_VARIANCE * unit, 1e-300)
    return np.where(variances > 0, most / np.maximum(variances, most), 0.0)
