"""The residuals' variance, by which the effect's rows are weighted and their outliers are known.

This is feasible generalised least squares. The link gives a variance function, and a regression of
the squared residuals multiplies it. A weight that depends on the features alone adds no bias.
"""

from dataclasses import dataclass, replace

import numpy as np

from rattus_dist import tuning
from rattus_dist.ensemble.encoding import BASELINE
from rattus_dist.inference import links
from rattus_dist.kernels.blocks import Block
from rattus_dist.kernels.compiled import Array
from rattus_dist.kernels.draws import folds_of
from rattus_dist.regression.cross_fitting import CrossFitted
from rattus_dist.regression.learner import Response, learn
from rattus_dist.regression.problem import Problem
from rattus_dist.regression.terms import selected

# Of the squares, so that a few of them do not make a variance.
_WINSORISED_SHARE = 0.005


@dataclass(frozen=True)
class ResidualVariance:
    """Relative to its average."""

    of_link: Array
    """By the baseline's code."""
    log_factor: CrossFitted | None
    fold_seed: np.uint64
    most_residual: float = np.inf
    """Where the variance is 1."""
    most_effect: float = 0.0
    """What the effect may add to that."""

    @property
    def least(self) -> float:
        return float(self.of_link.min()) if self.log_factor is None else tuning.LEAST_VARIANCE

    def by_row(self, block: Block) -> Array:
        variance = self.of_link.take(block.values[BASELINE])
        if self.log_factor is None:
            return variance
        linear = self.log_factor.values(block.values, folds_of(block.key, self.fold_seed))[0]
        return tuning.LEAST_VARIANCE + variance * links.inverse("log", linear)

    def beyond_link(self, block: Block) -> Block:
        """The weights for an outcome that will be divided by the link's standard deviation."""
        if self.log_factor is None:
            return block
        of_link = self.of_link.take(block.values[BASELINE])
        return replace(block, weight=block.weights * of_link / self.by_row(block))

    @property
    def most_beyond_link(self) -> float:
        return 1.0 if self.log_factor is None else self.of_link.max() / tuning.LEAST_VARIANCE

    def applied(self, block: Block) -> Block:
        if self.log_factor is None and not np.ptp(self.of_link):
            most = self.most_residual + self.most_effect
            return replace(block, outcome=block.outcome.clip(-most, most))
        variance = self.by_row(block)
        ends = self.most_residual * np.sqrt(variance) + self.most_effect
        return replace(
            block, outcome=block.outcome.clip(-ends, ends), weight=block.weights / variance
        )


def _log_factor(problem: Problem, squares: Array) -> CrossFitted | None:
    """None unless the sample's `squares` clearly follow some input."""
    sample = problem.rows.sample
    if not (mean := np.average(squares, weights=sample.weights)):
        return None
    rows = replace(problem.rows, sample=replace(sample, outcome=squares / mean))
    rows = rows.thinned(tuning.ROWS_FOR_VARIANCE)
    of_squares = replace(problem, rows=rows, long_categories=())
    fit = learn(of_squares, Response("the variance", "log", tuning.VARIANCE_EFFORT))
    return fit.predictor if selected(fit.terms) else None


def fit_variance(
    problem: Problem, link: links.Link, of_link: Array, effects: Array | float
) -> ResidualVariance:
    """The rows hold what the baseline left, of which `effects` in the sample are no noise."""
    variance, sample = ResidualVariance(of_link, None, problem.fold_seed), problem.rows.sample
    if problem.least_sd or not sample.outcome.any():
        return variance
    squares = (sample.outcome - effects) ** 2 / variance.by_row(sample)
    if link == "logit":
        # The mean gives the variance, unless weights follow the outcome, as when 0s are sampled.
        by_baseline = replace(problem, inputs=problem.inputs[-1:])
        log_factor = (
            _log_factor(by_baseline, squares * sample.weight) if len(sample.weight) else None
        )
        return replace(variance, log_factor=log_factor)
    squares = squares.clip(max=np.quantile(squares, 1 - _WINSORISED_SHARE))
    variance = replace(variance, log_factor=_log_factor(problem, squares))
    sd = np.sqrt(np.average(sample.outcome**2 / variance.by_row(sample), weights=sample.weights))
    bound = max(tuning.LEAST_OUTLIER, np.sqrt(problem.rows.n_rows) * tuning.MOST_PULL_OF_AN_OUTCOME)
    return replace(
        variance,
        most_residual=float(np.float32(sd * bound)),
        most_effect=float(np.float32(np.abs(effects).max())),
    )
