"""A change of the outcome's coding, or of a few rows, changes the model only as it should."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special

from rattus_dist import DataError, ParameterError, RattusWarning, tuning
from tests.helpers import ensemble, rmse, simple


def amounts(n=20_000):
    random, X, arm = simple(n)
    usual = np.exp(1 + 0.8 * X[:, 0] + 0.5 * X[:, 1])
    y = (random.random(n) < 0.2) * usual * (1 + 0.5 * arm) * random.gamma(2, 0.5, n)
    return X, y, arm, 0.1 * usual


@pytest.mark.parametrize(
    ("change", "times"),
    [
        (lambda y: y, 1),
        (lambda y: np.where(np.arange(len(y)) == y.argmin(), -0.01, y), 1),
        (lambda y: np.where(np.arange(len(y)) % 500 == 0, -y.mean(), y), 1),
        (lambda y: -100 * y, -100),
        (lambda y: y - 0.3, 1),
    ],
)
def test_amounts_keep_their_link_and_accuracy(change, times):
    X, y, arm, truth = amounts()
    model = ensemble().fit(X, change(y), arm)
    assert model.link_ == "log"
    assert rmse(model.predict(X) / times, truth) < 0.45 * truth.std()


@pytest.mark.parametrize(("low", "high"), [(1, 2), (-1, 1), (0, 100), (1, 0)])
def test_any_coding_of_two_values_is_a_0_1_outcome(low, high):
    random, X, arm = simple(10_000)
    before, after = (special.expit(1.5 * X[:, 0] - 2 + one) for one in (0, 1))
    y = np.where(random.random(len(X)) < np.where(arm, after, before), high, low)
    model = ensemble().fit(X, y, arm)
    assert model.link_ == "logit"
    assert rmse(model.predict(X) / (high - low), after - before) < 0.025


def test_a_few_huge_amounts_among_0s_and_1s_are_no_0_1_outcome():
    random, X, arm = simple(20_000)
    y = 1.0 * (random.random(len(X)) < 0.1)
    y[np.flatnonzero(arm)[:13]] = 1000
    model = ensemble().fit(X, y, arm)
    lower, upper = model.predict_interval(X).mean(axis=0)
    assert model.link_ != "logit" and lower < model.average_effect().effect.item() < upper
    with pytest.raises(DataError, match="has two values"):
        ensemble(link="logit").fit(X, y, arm)


def test_the_link_can_be_set_unless_the_outcome_rules_it_out():
    X, y, arm, _ = amounts(2000)
    assert ensemble(link="identity").fit(X, y, arm).link_ == "identity"
    assert ensemble(link="log").fit(X, 1 * (y > 0), arm).link_ == "log"
    assert ensemble().fit(X, X[:, 0] + X[:, 1] * arm, arm).link_ == "identity"
    for link, rule in (("logit", "has two values"), ("log", "seldom crosses 0")):
        with pytest.raises(DataError, match=rule):
            ensemble(link=link).fit(X, X[:, 2] + X[:, 3], arm)
    with pytest.raises(ParameterError, match="link"):
        ensemble(link="probit").fit(X, y, arm)


def test_effects_on_a_0_1_outcome_lie_within_1():
    random, X, arm = simple(2000)
    y = random.random(len(X)) < special.expit((2 * arm - 1) * (3 * X[:, 0] + X[:, 1]))
    model = ensemble().fit(X, y, arm)
    assert 0.95 < np.abs(model.predict(X)).max() <= np.abs(model.predict_interval(X)).max() <= 1


@pytest.mark.parametrize("seed", range(4))
def test_a_single_buyer_gives_no_row_a_large_effect(seed):
    _, X, arm = simple(2000, seed)
    assert np.abs(ensemble().fit(X, np.arange(len(X)) == 0, arm).predict(X)).max() < 0.02


def test_rows_beyond_the_training_range_are_warned_of_and_get_wider_intervals():
    random, X, arm = simple(5000)
    X[:, 1], X[0, 2] = random.random(len(X)), 99999
    model = ensemble().fit(X, 2 * arm * X[:, 1] + random.normal(size=len(X)), arm)
    new = np.zeros((4, 4))
    new[:, 1] = 1, 1.5, 2, 4
    with pytest.warns(RattusWarning, match="'x1' has values well outside.* to (0.999|1.00)"):
        bounds = model.predict_interval(new)
    assert_allclose(bounds.mean(axis=1), bounds[0].mean())
    assert (np.diff(np.diff(bounds)[:, 0]) > 0).all()
    assert ((bounds[:, 0] < 2 * new[:, 1]) & (2 * new[:, 1] < bounds[:, 1])).all()
    with pytest.warns(RattusWarning, match="well outside"):
        assert_array_equal(model.predict_interval(pd.DataFrame(new)), bounds)
    with pytest.warns(RattusWarning, match="'x2' has values well outside"):
        model.predict(np.array([[0, 0, 100.0, 0]]))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        model.predict(np.where(np.arange(4) == 1, np.nan, simple(5000, 1)[1]))


@pytest.mark.parametrize("seed", [5, 9])  # Of ten draws, those that diverge unchecked.
def test_rows_of_high_leverage_do_not_make_a_large_fit_diverge(seed, monkeypatch):
    """The features all but agree, except in a few rows, which a stride may pass over."""
    monkeypatch.setattr(tuning, "SAMPLE_ROWS", 6000)
    monkeypatch.setattr(tuning, "ROWS_FOR_GRAM", 3000)
    random, n = np.random.default_rng(seed), 12_000
    size = random.lognormal(0, 0.5, n)
    X, arm = size[:, None] + 0.02 * random.standard_t(1.5, (n, 4)), random.integers(0, 2, n)
    effect = 5 * np.sin(3 * X[:, 0]) * np.tanh(X[:, 1] - X[:, 2]) + np.tanh(X[:, 3])
    model = ensemble().fit(X, size + arm * effect + 0.02 * random.normal(size=n), arm)
    assert rmse(model.predict(X), effect) < 2 * effect.std()


def test_a_damped_step_leaves_the_expected_rate_right():
    """In this draw two large moves all but cancel, and only one is above the limit."""
    random, n = np.random.default_rng(0), 20_000
    X = np.column_stack([random.random(n), random.normal(size=n)])
    dose = random.uniform(0, 0.3, n) * (random.random(n) > 0.25)
    y = np.random.default_rng(777).random(n) < special.expit(0.5 * X[:, 1] + 5 * X[:, 0] * dose - 3)
    arm = 1 * (dose > 0.1)
    outcomes = ensemble(random_state=0).fit(X, y, arm).predict_outcomes(X)
    assert outcomes[np.arange(n), arm].mean() == pytest.approx(y.mean(), rel=0.05)
