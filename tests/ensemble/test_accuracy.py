"""Errors and intervals on effects of many kinds. `benchmarks/` has these at full size."""

import numpy as np
import pandas as pd
import pytest
from statsmodels.datasets import randhie

from benchmarks.accuracy.trials import Trial
from benchmarks.designs import irregular, planted
from benchmarks.designs.campaigns import TUNING
from benchmarks.designs.real_tables import TABLES
from tests.helpers import ensemble, rmse, simple


def assert_that_intervals_hold(trials):
    found = pd.DataFrame([one.of_estimator(ensemble()) for one in trials])
    assert 0.85 < found.coverage.mean() < 0.96
    assert found.coverage.min() > 0.75
    assert found.width.mean() < 1.4


def test_intervals_hold_on_sums_of_products():
    names = ("odds", "revenue", "small", "segments", "arms", "wild", "waves", "tree")
    assert_that_intervals_hold(Trial.of(TUNING[name], 20_000, 50) for name in names)


def test_intervals_hold_on_irregular_effects():
    designs = (one for name, one in irregular.TUNING.items() if "weak" not in name)
    assert_that_intervals_hold(Trial.irregular(one, 40_000, 50) for one in designs)


def test_intervals_hold_on_a_real_table(monkeypatch):
    """The RAND health insurance experiment's people, which statsmodels carries."""
    monkeypatch.setitem(TABLES, "Health", lambda: randhie.load_pandas().data)
    monkeypatch.setattr(
        planted, "_learnt", lambda _, X, y, own=planted._learnt: own("forest", X, y)
    )
    monkeypatch.setattr(planted, "_surfaces", planted._surfaces.func)
    pairs = [("mdvis", "disea"), ("disea", "mdvis"), ("lpi", "physlm"), ("mdvis", "lpi")]
    designs = (planted.Planted("Health", *pair, "forest") for pair in pairs)
    assert_that_intervals_hold(Trial.planted(one, 50) for one in designs)


def test_a_step_in_a_ratio_is_found_as_one():
    random, X, arm = simple(20_000)
    X[:, :2] = np.exp(X[:, :2])
    truth = 1.0 * (X[:, 0] / X[:, 1] > 1.5)
    model = ensemble().fit(X, arm * truth + random.normal(size=len(X)), arm)
    assert rmse(model.predict(X), truth) < 0.13
    parts = model.explain(X[:500])
    assert np.corrcoef(parts.x0, np.log(X[:500, 0]))[0, 1] > 0.7
    assert np.corrcoef(parts.x1, np.log(X[:500, 1]))[0, 1] < -0.7


def test_curvature_is_found_in_a_direction_where_no_feature_shows_it():
    random, n = np.random.default_rng(0), 40_000
    X, arm = random.normal(size=(n, 20)), random.integers(0, 2, n)
    truth = (
        0.4 * X[:, 0] - 0.4 * X[:, 1] + 0.6 * np.abs(X[:, 2:] @ np.resize([1, -1], 18) / 18**0.5)
    )
    model = ensemble().fit(X, arm * truth + random.normal(size=n), arm)
    assert rmse(model.predict(X), truth) < 0.15  # The curved part has a spread of 0.36.


def spending(seed, n):
    random, X, _ = simple(n, seed)
    arm, buys = 1 * (random.random(n) < 0.75), 0.06 * np.exp(0.5 * X[:, 0]).clip(max=8)
    X[:, 2:] = np.exp(X[:, 2:])
    basket = 40 * X[:, 2] ** 0.4
    y = (random.random(n) < buys * (1 + 0.2 * arm)) * basket * random.lognormal(-0.5, 1, n)
    return X, y, arm, 0.2 * buys * basket


@pytest.mark.parametrize("n", [2000, 15_000])
def test_no_fit_of_revenue_is_much_worse_than_a_constant(n):
    new, *_, truth = spending(99, 5000)
    for seed in range(8):
        model = ensemble(random_state=seed).fit(*spending(seed, n)[:3])
        constant = np.full(len(new), model.average_effect().effect.item())
        assert rmse(model.predict(new), truth) < 1.3 * rmse(constant, truth)
