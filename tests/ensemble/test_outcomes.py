"""The outcome under each arm, the effect between any two, and a value that differs by arm."""

import gzip
import io
from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import linprog

from benchmarks.designs.questions import FEATURES, Campaign
from rattus_dist import HonestSignificanceTree, ParameterError, Policy, load
from rattus_dist.models.holder import file_of
from tests.helpers import (
    FIXTURES,
    bounds_of,
    cli,
    ensemble,
    expects,
    fit,
    interval_kind,
    rmse,
    small_forest,
)

PURCHASES, MEANS = Campaign(12_000, outcome="purchase", n_arms=3), ["mean0", "mean1", "mean2"]
VALUES = {0: 40, 1: 34, 2: 30}


@pytest.fixture(scope="module")
def model():
    return fit(ensemble(), PURCHASES.table(0), features=FEATURES)


@pytest.mark.parametrize(
    ("design", "parameters"),
    [
        (Campaign(6000, n_arms=3, is_tangled=True), {}),
        (Campaign(6000, "regional", "purchase", 3), {"estimate_propensity": True}),
        (Campaign(6000, "many chosen"), {"estimate_propensity": True, "target": "treated"}),
        (Campaign(12_000, outcome="spend"), {"link": "log"}),
    ],
)
@expects("cannot be compared")
def test_outcomes_are_near_the_truth_and_in_range_and_differ_by_the_effects(design, parameters):
    own, rows = design.table(0), design.table(1)
    model = load(io.BytesIO(file_of(fit(ensemble(**parameters), own, **design.roles))))
    found, truth = model.predict_outcomes(rows), rows[MEANS[: design.n_arms]].to_numpy()
    is_inside = ((own.y.min() < found) & (found < own.y.max())).all(axis=1)
    effects = model.predict(rows).reshape(len(rows), -1)
    assert own.y.min() <= found.min() and found.max() <= own.y.max() and is_inside.mean() > 0.9
    assert_allclose((found[:, 1:] - found[:, :1])[is_inside], effects[is_inside], atol=1e-9)
    seen = np.arange(len(rows)), rows.arm
    assert rmse(found[seen], truth[seen]) < 0.5 * truth[seen].std()
    assert found[seen].mean() == pytest.approx(truth[seen].mean(), abs=3 * own.y.sem())


def test_models_that_cannot_know_the_outcomes_say_why():
    rows = PURCHASES.table(0, 3000)
    older = load(io.BytesIO(gzip.decompress((FIXTURES / "ensemble-v2.rattus.gz").read_bytes())))
    with pytest.raises(ParameterError, match="Fit it again"):
        older.predict_outcomes(rows)
    with pytest.raises(ParameterError, match="less a baseline"):
        fit(ensemble(), rows, features=["a"], baseline="mean0").predict_outcomes(rows)
    with pytest.raises(ParameterError, match="a forest knows only the effects"):
        Policy(VALUES).assign(fit(small_forest(), rows, features=["a"]), rows)


@pytest.mark.parametrize(
    "estimator",
    [ensemble(), small_forest(trees_per_bag=2), HonestSignificanceTree(1, random_state=0)],
)
def test_any_two_arms_have_an_interval_about_their_effect(estimator):
    model, rows = fit(estimator, PURCHASES.table(0, 4000), features=["a"]), PURCHASES.table(1, 50)
    interval = partial(model.effect_interval, rows, kind=interval_kind(model))
    between = interval(1, 2)
    assert_array_equal(interval(0, 2), bounds_of(model, rows)[:, 1])
    assert_array_equal(interval(2, 1), -between[:, ::-1])
    assert_allclose(between.mean(axis=1), model.effect(rows, 1, 2), atol=1e-9)
    assert (np.diff(interval(1, 2, alpha=0.5)) < np.diff(between)).all()
    assert not interval(1, 1).any()


@pytest.mark.parametrize("kind", [HonestSignificanceTree, small_forest])
def test_the_interval_between_arms_is_that_of_a_model_with_the_other_control(kind):
    rows, options = PURCHASES.table(0, 4000), {"use_honest_cv": False, "random_state": 0}
    one, other = (
        fit(kind(max_depth=1, control=k, **options), rows, features=["a"]) for k in (0, 1)
    )
    found = (model.effect_interval(rows, 1, 2, kind=interval_kind(model)) for model in (one, other))
    assert_allclose(*found, atol=1e-9)


def test_a_discount_is_paid_on_every_purchase(model):
    rows = PURCHASES.table(1).assign(basket=lambda rows: 30 + 3 * (rows.c > 0))
    found = Policy(VALUES | {2: "basket"}, costs=0.1).assign(model, rows)
    values = np.column_stack([np.full((len(rows), 2), [40, 34]), rows.basket])
    outcomes = model.predict_outcomes(rows)[:, :1] + np.pad(model.predict(rows), ((0, 0), (1, 0)))
    gains = values * outcomes - 40 * outcomes[:, :1] - [0, 0.1, 0.1]
    assert_array_equal(found.action, gains.argmax(axis=1))
    assert_allclose(found.expected_gain, gains.max(axis=1), atol=1e-9)
    assert found.action.nunique() == 3
    same, plain = (Policy(one).evaluate(model, rows) for one in (dict.fromkeys(VALUES, 40), 40))
    assert same.equals(plain)


def test_under_a_budget_it_is_within_a_row_of_the_linear_program(model):
    rows, costs = PURCHASES.table(1, 300), np.array([0.1, 0.2])
    found = Policy(VALUES, dict(zip((1, 2), costs)), budget=100).assign(model, rows)
    worth = (outcomes := model.predict_outcomes(rows)) * list(VALUES.values())
    gains = worth[:, 1:] - worth[:, :1] - costs
    paid = costs + (VALUES[0] * outcomes - worth)[:, 1:]
    limits = np.vstack([paid.ravel(), np.kron(np.eye(300), [1, 1])])
    best = -linprog(-gains.ravel(), limits, [100, *[1] * 300]).fun
    assert best < gains.max(axis=1).clip(0).sum() / 2
    assert best - gains.max() <= found.expected_gain.sum() <= best + 1e-6


def test_its_measured_gain_is_that_of_each_arms_revenue(model):
    rows, policy = PURCHASES.table(1, 30_000), Policy(VALUES, costs=0.1)
    actions, outcomes = policy.assign(model, rows).action, model.predict_outcomes(rows)

    def revenue(arm, among):
        own = outcomes[:, arm]
        return VALUES[arm] * (own[among].mean() + (rows.y - own)[among & (rows.arm == arm)].mean())

    expected = sum(
        (actions == k).mean() * (revenue(k, actions == k) - revenue(0, actions == k) - 0.1)
        for k in (1, 2)
    )
    worth = rows[MEANS].to_numpy() * list(VALUES.values()) - [0, 0.1, 0.1]
    found = policy.evaluate(model, rows)
    truths = worth[np.arange(len(rows)), actions].mean() - worth.mean(axis=0)
    assert found.gain.iloc[0] == pytest.approx(expected, abs=found.se.iloc[0] / 100)
    assert (np.abs(found.gain - truths) < 3 * found.se).all()
    assert policy.curve(model, rows).gain.iloc[-1] == pytest.approx(found.total.iloc[0])


@pytest.mark.parametrize(
    ("value", "message"),
    [({1: 34, 2: 30}, "control too"), (VALUES | {3: 1}, "3"), (VALUES | {1: np.nan}, "finite")],
)
def test_a_value_by_arm_needs_each_arm(model, value, message):
    with pytest.raises(ValueError, match=message):
        Policy(value).assign(model, PURCHASES.table(1, 10))


def test_the_commands_take_a_value_by_arm(model, capsys, tmp_path):
    rows = PURCHASES.table(1, 4000)[[*FEATURES, "y", "arm"]]
    rows.to_parquet(data := tmp_path / "rows.parquet")
    model.save(path := tmp_path / "model.rattus")
    values = [one for arm, value in VALUES.items() for one in ("--value", f"{arm}={value}")]
    scores = tmp_path / "scores.csv"
    assert cli(capsys, "score", data, "--model", path, "--output", scores, *values)[0] == 0
    assert_array_equal(pd.read_csv(scores).action, Policy(VALUES).assign(model, rows).action)
    roles = ("--outcome", "y", "--treatment", "arm")
    assert cli(capsys, "decide", data, *roles, "--output", tmp_path / "out", *values)[0] == 0
    assert "34 under" in (tmp_path / "out" / "report.html").read_text()
