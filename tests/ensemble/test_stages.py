"""The stacking weights and the variance components, against plain versions."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

from benchmarks.accuracy import constants
from rattus_dist import tuning
from rattus_dist.ensemble.stacking import solved
from rattus_dist.ensemble.variance_components import threshold_weights
from rattus_dist.kernels.cells import Scale
from rattus_dist.kernels.products import Products
from rattus_dist.models.stages import TermsVariance, VarianceComponents
from rattus_dist.regression.cross_fitting import CrossFitted
from rattus_dist.regression.normal_equations import Equations
from rattus_dist.regression.problem import Solution
from tests.helpers import ensemble, fit, simple


def test_stacking_is_least_squares_that_leaves_out_harmful_terms():
    random = np.random.default_rng(0)
    columns = random.normal(size=(50_000, 2)) + random.normal(size=(50_000, 1))

    def stacked(slope):
        left = columns @ [0.3, slope] + random.normal(size=len(columns))
        sums = (columns.T @ columns)[None], (columns.T @ left)[None]
        return solved(Equations(*sums, np.ones(2), 1.0, None), np.ones(1), 2.0), left

    found, left = stacked(-0.1)
    expected = sm.OLS(left + columns[:, 1], columns).fit()
    assert_allclose([*found.intercepts, found.weight], expected.params, 1e-3)
    assert found.t2 == pytest.approx(expected.tvalues[1] ** 2, 0.03)
    assert stacked(-1.5)[0].weight == 0


def test_a_terms_variance_is_that_of_drawing_its_coefficients_and_its_cut():
    random, line = np.random.default_rng(0), np.linspace(-1, 1, 256)
    below = np.clip((140 - np.arange(256)) / 32, 0, 1)
    columns = Products.from_factors([[(0, line)], [(1, below), (0, line)]])
    coefficients, covariance = np.array([0.3, 0.5]), np.array([[4, -1], [-1, 2]]) / 1e4
    predictor = CrossFitted(columns, np.ones((1, 2)), np.tile(coefficients, (6, 1)))
    inputs = np.array([[250, 250, 40, 128], [10, 124, 116, 200]], np.uint8)
    is_threshold, mean = columns.inputs == 1, predictor.variances(covariance, inputs).mean(axis=1)
    weights = threshold_weights(Solution(predictor, covariance, is_threshold), inputs, 1.0)
    known = VarianceComponents(
        covariance, weights, is_threshold, np.zeros(1), mean, 0.7, np.empty((1, 0))
    )
    found = TermsVariance(predictor, known).by_row(inputs, np.ones(4))

    drawn = random.multivariate_normal(coefficients, covariance, 200_000)
    is_below = random.random((len(drawn), 1)) < below[inputs[1]]
    effects = line[inputs[0]] * (drawn[:, :1] + drawn[:, 1:] * is_below)
    assert_allclose(found[0], effects.var(axis=0), 0.02)
    more = TermsVariance(predictor, known._replace(missed=np.full(1, 14.0)))
    assert (more.by_row(inputs, np.ones(4)) - found).mean() == pytest.approx(14)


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


def stepped_table(n=60_000):
    """Quiet enough for the step's place to be known far within a bin."""
    random = np.random.default_rng(0)
    rows = pd.DataFrame(random.random((n, 2)), columns=["x", "z"]).assign(id=np.arange(n))
    rows["arm"], rows["truth"] = random.integers(0, 2, n), 1.0 * (rows.x > 0.4137) + rows.z / 4
    return rows.assign(y=rows.arm * rows.truth + random.normal(0, 0.2, n))


def test_a_large_table_gets_finer_bins_around_a_step(monkeypatch):
    rows, grid = stepped_table(), pd.DataFrame({"x": np.linspace(0, 1, 50_001), "z": 0.5})

    def fitted():
        model = fit(ensemble(), rows, features=["x", "z"], id_col="id")
        errors = model.predict(grid) - (grid.x > 0.4137) - 0.125
        return model._model.binning.features, np.sqrt(np.mean(errors**2))

    monkeypatch.setattr(tuning, "SAMPLE_ROWS", 20_000)
    coarse, coarse_error = fitted()
    monkeypatch.setattr(tuning, "ROWS_FOR_FINER_BINS", 50_000)
    fine, fine_error = fitted()
    assert fine_error < 0.6 * coarse_error and np.array_equal(fine[1].edges, coarse[1].edges)
    assert len(fine[0].edges) <= 254 and np.diff(fine[0].edges).min() > 0
