"""The stacking weights and the variance components, against plain versions."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

from benchmarks.accuracy import constants
from rattus_dist import tuning
from rattus_dist.ensemble.missed_variance import RandomLeafSums
from rattus_dist.ensemble.residuals import Coarse, Residuals
from rattus_dist.ensemble.stacking import solve_weights
from rattus_dist.ensemble.variance_components import threshold_weights
from rattus_dist.inference.treatment import DiscreteTreatment
from rattus_dist.kernels.blocks import Block
from rattus_dist.kernels.cells import Scale
from rattus_dist.kernels.products import Products
from rattus_dist.models.stages import TermsVariance, VarianceComponents
from rattus_dist.regression.cross_fitting import CrossFitted
from rattus_dist.regression.problem import Solution
from rattus_dist.regression.rows import Rows
from tests.helpers import ensemble, simple


def test_stacking_is_least_squares_that_leaves_out_a_harmful_forest():
    random = np.random.default_rng(0)
    stages = random.normal(size=(50_000, 3)) + random.normal(size=(50_000, 1))
    left = stages @ [-0.1, 1.5, -0.5] + random.normal(size=len(stages))
    expected = sm.OLS(left, stages[:, :2]).fit().params + np.array([1, 0])
    assert_allclose(solve_weights(stages.T @ stages, stages.T @ left).weights, [*expected, 0], 1e-3)
    assert solve_weights(np.eye(2), np.array([0, 1.4])).weights[1] == 0


def test_a_terms_variance_is_that_of_drawing_its_coefficients_and_its_cut():
    random, line = np.random.default_rng(0), np.linspace(-1, 1, 256)
    below = np.clip((140 - np.arange(256)) / 32, 0, 1)
    columns = Products.of([[(0, line)], [(1, below), (0, line)]])
    coefficients, covariance = np.array([0.3, 0.5]), np.array([[4, -1], [-1, 2]]) / 1e4
    predictor = CrossFitted(columns, np.ones((1, 2)), np.tile(coefficients, (6, 1)))
    inputs = np.array([[250, 250, 40, 128], [10, 124, 116, 200]], np.uint8)
    is_threshold, mean = columns.inputs == 1, predictor.variances(covariance, inputs).mean(axis=1)
    weights = threshold_weights(Solution(predictor, covariance, is_threshold), inputs, 1.0)
    known = VarianceComponents(
        covariance, weights, is_threshold, np.zeros(1), mean, 0.7, np.empty((1, 0))
    )
    found = TermsVariance(predictor, known).of(inputs, np.ones(4))

    drawn = random.multivariate_normal(coefficients, covariance, 200_000)
    is_below = random.random((len(drawn), 1)) < below[inputs[1]]
    effects = line[inputs[0]] * (drawn[:, :1] + drawn[:, 1:] * is_below)
    assert_allclose(found[0], effects.var(axis=0), 0.02)
    more = TermsVariance(predictor, known._replace(missed=np.full(1, 14.0)))
    assert (more.of(inputs, np.ones(4)) - found).mean() == pytest.approx(14)


@pytest.mark.parametrize("sd", [0.0, 0.2])
def test_random_trees_measure_the_variance_between_their_leaves(sd):
    random, n, depth = np.random.default_rng(0), 100_000, 9
    bits, arm = random.integers(0, 2, (depth, n), np.uint8), random.integers(0, 2, n, np.uint8)
    effect = random.normal(0, sd, 2**depth)[2 ** np.arange(depth) @ bits]
    y, keys = (arm - 0.5) * effect + random.normal(size=n), random.integers(0, 2**64, n, np.uint64)
    rows = Rows(
        Block(np.vstack([bits, arm]), arm, y, np.empty(0), keys, np.zeros(1, np.uint64)), None, 1
    )
    coarse, treatment = Coarse(np.arange(depth), None, None), DiscreteTreatment(np.full(2, 0.5))
    residuals = Residuals(rows, coarse, treatment, np.ones(256), 1.0, 0.0, np.uint64(1))
    sides = np.tile(np.arange(256) == 1, (1, depth, 1)).astype(np.uint16)
    sums = RandomLeafSums(residuals, np.arange(depth)[None], sides)
    expected, se = (
        effect.var() * n / 4 / y.var(),
        np.sqrt(2.5 * 2**depth + 4 * effect.var() * n / 4),
    )
    assert sums.t2(rows.everything.total(sums, "")) == pytest.approx(expected, abs=2.5 * se)


def test_the_benchmark_varies_every_tuned_constant():
    varied = [name for values in constants.OTHER_VALUES.values() for name in values]
    assert sorted(varied) == sorted(filter(str.isupper, vars(tuning)))


@pytest.mark.parametrize("sign", [1, -1])
def test_the_averages_cells_are_widened_for_amounts_of_either_sign(sign, monkeypatch):
    shifts, widened = [], Scale.widened
    monkeypatch.setattr(Scale, "widened", lambda *args: shifts.append(args[1]) or widened(*args))
    random, X, arm = simple(3000)
    model = ensemble(link="log").fit(X, sign * random.exponential(1 + arm), arm)
    assert min(shifts) > 0
    assert shifts[-1] >= np.abs(model.predict(X)).mean()
