"""In which shapes the rows' curves are likely to differ, from a first look at the sample."""

from itertools import product

import numpy as np

from rattus_dist import tuning
from rattus_dist.ensemble.baseline import FittedBaseline
from rattus_dist.ensemble.encoding import BASELINE
from rattus_dist.inference import links
from rattus_dist.kernels.blocks import Block
from rattus_dist.kernels.compiled import Array
from rattus_dist.regression.problem import rounded


def _smoothed(means: Array, covariance: Array) -> Array:
    """The posterior mean, if each coefficient's prior variance is a share of the one before."""
    posterior_means, log_odds = [], []
    for t2, (decay, chance) in product(4.0 ** np.arange(12), tuning.DECAYS_OF_AN_AVERAGE.items()):
        prior = np.diag(t2 * decay ** np.arange(len(means)))
        solved = np.linalg.solve(prior + covariance, means)
        posterior_means.append(prior @ solved)
        log_odds.append(
            np.log(chance) - (means @ solved + np.linalg.slogdet(prior + covariance)[1]) / 2
        )
    return np.average(posterior_means, axis=0, weights=np.exp(np.array(log_odds) - max(log_odds)))


def _average_shape(centred: Array, residuals: Block, fitted: FittedBaseline) -> Array:
    """On the link's scale, in standard errors of the line's coefficient."""
    link, as_input, codes = fitted.baseline.link, fitted.as_input, residuals.values[BASELINE]
    slopes = links.derivative(link, links.inverse(link, as_input.grid.values)).take(codes)
    sd = np.sqrt(as_input.relative_variance).take(codes)
    columns, outcome = centred * slopes / sd, (residuals.outcome - residuals.outcome.mean()) / sd
    most = max(tuning.LEAST_OUTLIER * outcome.std(), np.quantile(np.abs(outcome), 0.999))
    inverse = np.linalg.pinv((weighted := columns * residuals.weights) @ columns.T, 1e-8)
    pulls = inverse @ (weighted * outcome.clip(-most, most))
    pulls /= np.linalg.norm(pulls[0]).clip(1e-300)
    return _smoothed(pulls.sum(axis=1), pulls @ pulls.T + 1e-6 * np.eye(len(pulls)))


def likely_shapes(centred: Array, residuals: Block, fitted: FittedBaseline) -> Array:
    """A rotation of the functions: the principal components of a prior on how curves differ.

    Most of it is the average curve, taller or lower, as far as the sample shows one. The rest
    prefers functions with few bends.
    """
    average = _average_shape(centred, residuals, fitted)
    prior = np.outer(average, average) + np.diag(tuning.BEND_DECAY ** np.arange(len(average)))
    vectors = np.linalg.eigh(prior)[1].T[::-1]
    return rounded(
        vectors * np.sign([vector[np.abs(vector).argmax()] for vector in vectors])[:, None]
    )
