"""The stacking weights and the variance components, against plain versions."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

from benchmarks.accuracy import constants
from rattus_dist import tuning
from rattus_dist.ensemble.stacking import solve_weights
from rattus_dist.ensemble.variance_components import variance_components
from rattus_dist.kernels.products import Products
from rattus_dist.models.stages import EffectTerms, Grid
from rattus_dist.regression.cross_fitting import CrossFitted
from rattus_dist.regression.problem import Solution


def test_stacking_is_least_squares_that_leaves_out_a_harmful_forest():
    random = np.random.default_rng(0)
    stages = random.normal(size=(50_000, 3)) + random.normal(size=(50_000, 1))
    left = stages @ [-0.1, 1.5, -0.5] + random.normal(size=len(stages))
    expected = sm.OLS(left, stages[:, :2]).fit().params + np.array([1, 0])
    assert_allclose(solve_weights(stages.T @ stages, stages.T @ left).weights, [*expected, 0], 1e-3)
    assert solve_weights(np.eye(2), np.array([0, 1.4])).weights[1] == 0


def test_a_terms_variance_is_that_of_drawing_its_coefficients_and_its_cut(monkeypatch):
    monkeypatch.setattr(tuning, "LEAST_MISSED", 0.0)
    random, line = np.random.default_rng(0), np.linspace(-1, 1, 256)
    below = np.clip((140 - np.arange(256)) / 32, 0, 1)
    columns = Products.of([[(0, line)], [(1, below), (0, line)]])
    coefficients, covariance = np.array([0.3, 0.5]), np.array([[4, -1], [-1, 2]]) / 1e4
    predictor = CrossFitted(columns, np.ones((1, 2)), np.tile(coefficients, (6, 1)))
    inputs = np.array([[250, 250, 40, 128], [10, 124, 116, 200]], np.uint8)
    solution = Solution(predictor, covariance, columns.inputs == 1)
    components = variance_components(solution, [], inputs, np.ones(1))
    terms = EffectTerms(predictor, components, np.zeros((6, 1)), (Grid(0, 1),))

    drawn = random.multivariate_normal(coefficients, covariance, 200_000)
    is_below = random.random((len(drawn), 1)) < below[inputs[1]]
    effects = line[inputs[0]] * (drawn[:, :1] + drawn[:, 1:] * is_below)
    assert_allclose(terms.variances(inputs, np.ones(4))[0], effects.var(axis=0), 0.02)

    monkeypatch.setattr(tuning, "LEAST_MISSED", 7.0)
    more = variance_components(solution, [], inputs, np.full(1, 2.0))
    added = EffectTerms(predictor, more, terms.means, terms.grids).variances(inputs, np.ones(4))
    assert (added - terms.variances(inputs, np.ones(4))).mean() == pytest.approx(14)


def test_the_benchmark_varies_every_tuned_constant():
    varied = [name for values in constants.OTHER_VALUES.values() for name in values]
    assert sorted(varied) == sorted(filter(str.isupper, vars(tuning)))
