"""Choosing each row's dose, and what is measured on held-out rows."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import linprog

from rattus_dist import DataError, ParameterError, Policy, RattusWarning, metrics
from tests.doses.tables import FEATURES, dose_table, fitted, response
from tests.helpers import ensemble, expects

HELD = {"drawn": dose_table(20_000, 5), "chosen": dose_table(20_000, 5, "chosen")}


@pytest.fixture(params=list(HELD))
def case(request):
    return request.getfixturevalue(request.param), HELD[request.param]


def options(model, rows):
    """The doses, and by row which have support and the least that does."""
    is_open = model.predict_support(rows)
    return np.array(model.doses_), is_open, is_open.argmax(axis=1)


def own(by_dose, positions):
    return by_dose[np.arange(len(by_dose)), positions]


@pytest.mark.parametrize(
    ("policy", "value", "cost"),
    [
        (Policy(10, 0.3), lambda d, b: 10, lambda d, b: 0.3 * d),
        (Policy(10, lambda d: d**2 / 80), lambda d, b: 10, lambda d, b: d**2 / 80),
        (
            Policy(10, {10: 1, 30: 9}),
            lambda d, b: 10,
            lambda d, b: np.interp(d, [0, 10, 30], [0, 1, 9]),
        ),
        (Policy(40, "basket"), lambda d, b: 40, lambda d, b: b * d),
        (Policy(lambda d: 10 - d / 5), lambda d, b: 10 - d / 5, lambda d, b: 0),
        (Policy({0: "basket", 30: 0}), lambda d, b: b * (1 - d / 30), lambda d, b: 0),
    ],
)
def test_each_row_gets_its_best_dose_among_those_with_support(case, policy, value, cost):
    model, rows = case[0], case[1][:1500]
    (doses, is_open, floors), basket = options(model, rows), rows[["basket"]].to_numpy()
    outcomes = model.predict_outcomes(rows)[:, :1] + model.predict_curve(rows)
    gains = np.where(is_open, value(doses, basket) * outcomes - cost(doses, basket), -np.inf)
    found = policy.assign(model, rows)
    assert_array_equal(found.action, doses[gains.argmax(axis=1)])
    assert_allclose(found.expected_gain, gains.max(axis=1) - own(gains, floors), atol=1e-9)
    assert found.action.nunique() > 2


def test_a_budget_is_spent_as_a_linear_program_would(case):
    model, rows = case[0], case[1][:200]
    doses, is_open, floors = options(model, rows)
    budget, gains = 0.1 * doses[floors].sum() + 80, 10 * model.predict_curve(rows) - 0.1 * doses
    best = linprog(
        -gains.ravel(),
        [np.tile(0.1 * doses, len(rows))],
        [budget],
        np.kron(np.eye(len(rows)), np.ones(len(doses))),
        np.ones(len(rows)),
        np.column_stack([0 * is_open.ravel(), is_open.ravel()]),
    )
    found = Policy(10, 0.1, budget).assign(model, rows, id_col="id")
    assert budget - 3 < 0.1 * found.action.sum() <= budget + 1e-9
    assert own(is_open, np.searchsorted(doses, found.action)).all()
    reached = own(gains, np.searchsorted(doses, found.action)).sum()
    assert -best.fun - 10 < reached <= -best.fun + 1e-6


def test_a_budget_below_the_least_doses_is_an_error(chosen):
    with pytest.raises(DataError, match="least dose that it has support for costs"):
        Policy(10, 0.1, 50).assign(chosen, HELD["chosen"])


@pytest.mark.parametrize("weights", [None, "weight"])
def test_the_gain_is_the_plain_doubly_robust_one(drawn, weights):
    rows, policy = HELD["drawn"], Policy(10, 0.3)
    doses, w = np.array(drawn.doses_), rows[weights].to_numpy() if weights else np.ones(len(rows))
    actions = np.searchsorted(doses, policy.assign(drawn, rows).action)
    bands = np.abs(rows[["dose"]].to_numpy() - doses).argmin(axis=1)
    within = rows.dose.clip(*dose_table(12_000).dose.agg(["min", "max"]))
    residual = rows.y - drawn.predict_outcomes(rows)[:, 0] - drawn.effect(rows, T1=within)
    ipw, is_treated = w / np.bincount(bands, w)[bands], actions > 0
    missed = [np.average(residual, weights=ipw * is_treated * (bands == at)) for at in (actions, 0)]
    effects = own(drawn.predict_curve(rows), actions) + is_treated * (missed[0] - missed[1])
    found = policy.evaluate(drawn, rows, sample_weight=weights)
    expected = np.average(10 * effects - 0.3 * doses[actions], weights=w)
    assert found.gain["no one"] == pytest.approx(expected, abs=2e-3)
    assert_array_equal(found["rows"], np.bincount(actions, minlength=len(doses)))


@pytest.mark.parametrize("value", [10, lambda dose: 10 - dose / 10])
def test_the_measured_gain_is_right_even_for_a_wrong_model(case, value):
    model, rows = case
    doses, _, floors = options(model, rows)
    rows = rows.assign(y=rows.y + rows.dose * (rows.x < 0) / 15)
    truth = response(rows, doses) + np.outer(rows.x < 0, doses) / 15
    net = truth * (value(doses) if callable(value) else value) - 0.1 * doses
    outcomes = model.predict_outcomes(rows)[:, :1] + model.predict_curve(rows)
    discounts = np.maximum.accumulate(callable(value) * (doses - doses[0]) / 10 * outcomes, axis=1)
    costs = 0.1 * doses + discounts
    policy = Policy(value, 0.1, own(costs, floors).sum() + 12_000)
    listed, found = (
        policy.assign(model, rows, id_col="id"),
        policy.evaluate(model, rows, id_col="id"),
    )
    given = np.searchsorted(doses, listed.action)
    true_gain = np.mean(own(net, given) - own(net, floors))
    assert abs(found.gain.iloc[0] - true_gain) < 3 * found.se.iloc[0] < 2
    assert found.cost.sum() == pytest.approx(own(costs, given).sum())
    curve = policy.curve(model, rows)
    assert curve.budget[0] == pytest.approx(own(costs, floors).sum())
    assert curve.gain[0] == 0


def test_a_dose_that_the_held_out_rows_lack_is_not_taken_on_trust(drawn):
    with pytest.warns(RattusWarning, match="cannot be estimated"):
        found = Policy(10, 0.1).evaluate(drawn, HELD["drawn"].query("dose < 10"))
    assert np.isnan(found.gain["no one"])


def test_rows_that_were_random_are_not_judged_by_the_models_rule(chosen):
    found = metrics.evaluate(chosen, HELD["drawn"]).by_dose.dropna()
    assert found.equals(metrics.evaluate(chosen, HELD["drawn"], propensity=None).by_dose.dropna())
    assert (np.abs(found.observed - found.predicted) <= 4 * found.se + 0.1).all()


def test_the_fit_is_the_fall_in_the_squared_error():
    model, rows = fitted(dose_table(doses="levels")), dose_table(20_000, 5, "levels")
    bands = np.searchsorted(model.doses_, rows.dose)
    shares, found = np.bincount(bands) / len(rows), metrics.evaluate(model, rows)
    outcomes = model.predict_curve(rows) + model.predict_outcomes(rows)[:, :1]
    left = rows.y - outcomes @ shares
    left -= (rows.y - own(outcomes, bands)).mean()
    average = model.average_curve().effect.to_numpy()
    fit, shared = own(outcomes, bands) - outcomes @ shares, average[bands] - average @ shares
    errors = [np.mean((left - one) ** 2) for one in (0, fit, shared)]
    slope = (fit - shared) @ (left - shared) / ((fit - shared) ** 2).sum()
    assert_allclose(
        found.overall.value, [errors[0] - errors[1], errors[2] - errors[1], slope], 0.01
    )
    assert model.score(rows, "y", "dose") == pytest.approx(found.overall.value["explained"])
    assert_allclose(found.by_dose.predicted, model.predict_curve(rows).mean(axis=0), atol=1e-9)
    assert_array_equal(found.by_dose["rows"], np.bincount(bands))
    assert "Calibration slope" in repr(found)


@expects("seldom or never given")
def test_the_better_of_two_models_is_found_whichever_is_first(case):
    (model, rows), doses = case, "chosen" if case[0].estimate_propensity else "even"
    blind = fitted(dose_table(3000, 1, doses), model.estimate_propensity, features=["z"])

    def differences(rows):
        pairs = (model, blind), (blind, model)
        found = (metrics.evaluate(first, rows, against=second) for first, second in pairs)
        return [one.overall.loc["explained_difference"] for one in found]

    ahead, behind = differences(rows)
    assert ahead.value == pytest.approx(-behind.value, abs=2 * ahead.se)
    ahead, behind = differences(dose_table(40_000, 2, doses))
    assert ahead.lower > 0 > behind.upper


@pytest.mark.parametrize(
    ("policy", "message"),
    [
        (Policy(10, {0: 0, 10: 1}), "costs needs doses from 0 to 30"),
        (Policy({"low": 1, "high": 2}), "keys of value must be doses"),
        (Policy(10, lambda dose: 30 - dose), "must not fall"),
        (Policy(10, lambda dose: dose - 5), "0 or more at every dose"),
        (Policy(10, lambda dose: None), "must give a number"),
    ],
)
def test_bad_prices_are_named(drawn, policy, message):
    with pytest.raises(ParameterError, match=message):
        policy.assign(drawn, HELD["drawn"])


def test_a_dose_and_arms_do_not_mix(drawn):
    rows = dose_table(2000, doses="levels")
    of_arms = ensemble().fit(rows, "y", "dose", features=FEATURES)
    with pytest.raises(DataError, match="cannot be compared"):
        metrics.evaluate(drawn, rows, against=of_arms)
    with pytest.raises(ParameterError, match="function only of a dose"):
        Policy(1, lambda dose: dose).assign(of_arms, rows)
    with pytest.raises(ParameterError, match="no propensity"):
        metrics.evaluate(drawn, rows, propensity=0.5)
