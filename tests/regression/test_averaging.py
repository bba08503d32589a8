"""The soft forest's fit and the projections' sums, against plain versions."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import Ridge

from rattus_dist import tuning
from rattus_dist.engines.passes import resident_blocks
from rattus_dist.kernels.draws import folds_of
from rattus_dist.kernels.products import Products
from rattus_dist.regression.learner import Response, learn
from rattus_dist.regression.model_averaging import _Ridge, averaged
from rattus_dist.regression.normal_equations import normal_equations
from rattus_dist.regression.projections import Curvature
from rattus_dist.regression.soft_forest import soft_forest
from tests.helpers import rmse
from tests.regression.test_fitting import SEED, nothing, problem
from tests.regression.test_search import problem_of, table


def test_the_ridge_is_scikit_learns_on_all_rows_and_without_each_fold():
    block, products, plain = problem()
    columns, residuals = Products.from_factors(products), nothing(block)
    equations = normal_equations(
        resident_blocks(block, 1), columns, residuals, SEED, "", pools_folds=True
    )
    ridge = _Ridge(equations, np.arange(6) > 0, np.full(5, 1e-3))
    penalty, folds = residuals.sd**2 * equations.dispersion / 1e-3, folds_of(block.key, SEED)
    for fold, found in enumerate(ridge.with_folds(), -1):
        rows = folds != fold
        own = Ridge(penalty, fit_intercept=False).fit(
            plain[rows, 1:], block.outcome[rows], block.weight[rows]
        )
        assert_allclose(found, [0, *own.coef_], atol=1e-5 if fold < 0 else 0.03)


@pytest.mark.parametrize("is_faint", [True, False])
def test_the_soft_forest_gets_weight_only_where_it_is_the_better_fit(is_faint):
    codes, inputs, noise = table(8, 30_000)
    random, z = np.random.default_rng(1), (codes.T - 25.5) / 14.4
    truth = 0.5 * ((z[:, 0] > 0.3) & (z[:, 1] < 0))
    if is_faint:
        truth = (
            np.tanh(z @ random.normal(0, 0.5, (8, 40)) + random.normal(size=40)).sum(axis=1) / 15
        )
    asked = problem_of(codes, inputs, truth + noise)
    fit = learn(asked, Response("", "identity", tuning.EFFECT_EFFORT))
    found = averaged(asked, fit, soft_forest(asked.inputs, fit.terms, {(): 600}, 0))
    before, after = (
        rmse(one.solution(lambda _: np.ones(1)).predictor.values(codes), truth)
        for one in (fit, found.fit)
    )
    assert found.weight > 0.4 and after < 0.95 * before if is_faint else found.weight < 0.1


def test_curvature_is_the_residuals_weighted_second_moments():
    block, products, plain = problem()
    residuals, axes = nothing(block), Products.from_factors(products[1:3])
    sums = Curvature(axes, Products.from_factors(products[3:4]), residuals)
    weights = block.weight * plain[:, 3] * block.outcome / residuals.sd / np.sqrt(2)
    expected = (plain[:, 1:3].T * weights) @ plain[:, 1:3]
    found = sums.floats(resident_blocks(block, 2).total(sums, ""))
    assert_allclose(found, expected, atol=0.01 * np.abs(expected).max())
