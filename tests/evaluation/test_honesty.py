"""Training rows, importances, and what a policy is worth."""

import math
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from rattus_dist import (
    DataError,
    HonestSignificanceForest,
    HonestSignificanceTree,
    ParameterError,
    Policy,
    RattusWarning,
    load,
    metrics,
    plots,
)
from rattus_dist.kernels.exact import WIDTH, add_exactly, as_floats
from rattus_dist.reading import encoding
from rattus_dist.reporting import pictures
from rattus_dist.reporting.report import report_on
from tests.helpers import FEATURES, cli, expects, fit, mixed_table, small_forest


@pytest.fixture(scope="module")
def forest():
    return fit(small_forest(), mixed_table(20_000), id_col="id")


@pytest.mark.parametrize("seed", range(3))
def test_exact_sums_equal_fsum_in_any_order(seed):
    random = np.random.default_rng(seed)
    values = random.normal(size=(1, 999)) * 10.0 ** random.integers(-30, 30, 999)
    sums = np.zeros((2, 1, 1, WIDTH), np.int64)
    for own, order in zip(sums, (values, random.permutation(values, axis=1))):
        add_exactly(np.ascontiguousarray(order), np.zeros(999, np.int64), own)
    assert (sums[0] == sums[1]).all()
    assert_allclose(as_floats(sums[0]), math.fsum(values[0]), 1e-15)
    add_exactly(np.array([[1e200]]), np.zeros(1, np.int64), sums[0])
    assert np.isnan(as_floats(sums[0]))


def flag_and_noise(seed, n=20_000):
    random = np.random.default_rng(seed)
    rows = pd.DataFrame(random.random((n, 2)), columns=["a", "b"])
    rows[["flag", "arm"]] = random.integers(0, 2, (n, 2))
    return rows.assign(y=1 * (random.random(n) < 0.1 + 0.1 * rows.arm * rows.flag))


def test_a_flag_ranks_above_noise_whose_intervals_hold_0():
    covered = []
    for seed in range(6):
        model = HonestSignificanceForest.recommended(n_estimators=24, adjust=None, random_state=0)
        model.fit(flag_and_noise(seed), "y", "arm")
        found = metrics.importance(model, flag_and_noise(seed + 100))
        assert (found.index[0], model._model.feature_facts()["evidence"].argmax()) == ("flag", 2)
        covered += ((found.lower < 0) & (found.upper > 0))[["a", "b"]].tolist()
    assert np.mean(covered) >= 0.75
    assert len(plots.plot_importances(found).patches) == 3


def test_importance_is_the_covariance_with_the_true_effect():
    tree = HonestSignificanceTree(1, random_state=0).fit(flag_and_noise(0), "y", "arm")
    assert tree.leaf_table().description.tolist() == ["flag is 0", "flag is 1"]
    found = metrics.importance(tree, rows := flag_and_noise(1))
    truth = np.cov(tree.predict(rows), rows.y * np.where(rows.arm, 2, -2))[0, 1]
    assert_allclose(found.value, [truth, 0, 0], atol=0.2 * found.se["flag"])


def gap(rows, amounts):
    return amounts[rows.arm == 1].mean() - amounts[rows.arm == 0].mean()


def test_costs_and_values_by_row_are_spent_and_measured_as_by_hand(forest):
    rows = mixed_table(4000, 1).assign(
        cost=lambda one: one.weight / 5, worth=lambda one: 1 + one.flag
    )
    policy = Policy("worth", "cost", 300)
    is_chosen = policy.assign(forest, rows, id_col="id").action == 1
    ratios = (rows.worth * forest.predict(rows) - rows.cost) / rows.cost
    assert ratios[is_chosen].min() >= ratios[~is_chosen].max()
    assert 300 - 0.6 < rows.cost[is_chosen].sum() <= 300

    found, chosen = policy.evaluate(forest, rows), rows[is_chosen]
    money = rows.worth * (rows.y - rows.y.mean())
    total = len(chosen) * gap(chosen, money[is_chosen]) - chosen.cost.sum()
    at_random = chosen.cost.sum() / rows.cost.sum() * (gap(rows, money) - rows.cost.mean())
    assert_allclose(found.total.iloc[0], total)
    assert_allclose(found.iloc[1][["rows", "cost"]], [len(chosen), chosen.cost.sum()])
    assert_allclose(found.over_random.iloc[1], total / 4000 - at_random)
    own = Policy("worth", "cost").evaluate(forest, rows.assign(mine=1 * is_chosen), action="mine")
    assert_allclose(own.gain, found.gain)
    with pytest.raises(DataError, match="0 or more, in every row of 'gappy'"):
        Policy(1, "gappy").assign(forest, rows)
    with pytest.raises(DataError, match="The action 'count' has"):
        policy.evaluate(forest, rows, action="count")


def test_one_outcome_can_be_targeted_and_another_measured(forest):
    rows, policy = mixed_table(4000, 1).assign(cents=lambda one: 100 * one.y), Policy(2, 1)
    with pytest.raises(ParameterError, match="pass outcome_value"):
        policy.evaluate(forest, rows, "cents")
    assert_allclose(
        policy.evaluate(forest, rows, "cents", outcome_value=0.02), policy.evaluate(forest, rows)
    )


def test_the_curve_meets_the_policy_at_its_budgets(forest):
    rows = mixed_table(4000, 1)
    curve = Policy(2, 0.5).curve(forest, rows)
    assert (curve.budget.is_monotonic_increasing, curve.budget[0], curve.gain[0]) == (True, 0, 0)
    for point in curve.iloc[[3, -1]].itertuples():
        found = Policy(2, 0.5, point.budget).evaluate(forest, rows)
        assert_allclose(point.gain, found.total.iloc[0])
        assert_allclose(point.gain - point.at_random, 4000 * found.over_random.iloc[1])
    assert plots.plot_budget(curve).lines[0].get_ydata().tolist() == curve.gain.tolist()


@pytest.mark.parametrize("dear", [5000, 1e12])
def test_a_cheap_arm_beside_a_dear_one_gets_the_whole_budget(dear):
    rows = mixed_table(arms=3).assign(y=lambda one: 1e15 * (one.arm == 2) + one.arm)
    model = fit(HonestSignificanceTree(0), rows)
    assert (Policy(1, {1: 0.0004, 2: dear}, 1).assign(model, rows).action == 1).sum() == 2500


@expects("one row or cluster", "terms have no interval")
def test_what_cannot_be_estimated_is_nan(forest):
    rows, policy = mixed_table(4000, 1), Policy(1, 0.1, 1)
    rows.loc[policy.assign(forest, rows, id_col="id").action == 1, "arm"] = 1
    with pytest.warns(RattusWarning, match="cannot be estimated"):
        assert policy.evaluate(forest, rows).gain.isna().all()
    for found in (
        metrics.evaluate_scores(rows.y, rows.x, rows.arm, cluster=rows.arm).summary,
        Policy().evaluate(forest, rows, cluster="arm"),
        metrics.effect_by(forest, rows, "flag", cluster="arm"),
        metrics.linear_projection(forest, rows, cluster="arm"),
    ):
        assert found.se.isna().all()


@pytest.mark.parametrize("ids", [[], ["--id-col", "id"]])
def test_train_holds_rows_out_and_reports_on_them(tmp_path, capsys, ids):
    rows = mixed_table(6000, binary=True)
    rows.to_csv(tmp_path / "rows.csv", index=False)
    features = FEATURES if ids else ["count", "flag"]  # Without ids, nearly all rows have equals.
    flags = ["train", tmp_path / "rows.csv", "--outcome", "y", "--treatment", "arm", *ids]
    flags += ["--features", ",".join(features), "--model", tmp_path / "model", "--preset", "paper"]
    flags += ["--report", tmp_path / "page", "--value", 5, "--cost", "weight", "--budget", 1000]
    assert "add --holdout" in cli(capsys, *flags)[2]
    with warnings.catch_warnings():
        warnings.simplefilter("error", RattusWarning)
        found = cli(capsys, *flags, "--holdout", 0.25, "--json")[1]
    held = found["evaluation"]
    assert (held["n_rows"] + load(tmp_path / "model").n_samples_, held["training_share"]) == (
        6000,
        0,
    )
    assert abs(held["n_rows"] - 1500) < 100
    assert found["policy"][1]["cost"] <= 1000 * held["n_rows"] / 6000
    assert "of 6,000 customers" in (tmp_path / "page").read_text()


def test_groups_keep_their_order_and_may_not_be_made_of_the_outcome(forest):
    rows = mixed_table(seed=1)
    found = metrics.effect_by(forest, rows, pd.qcut(rows.x, 3, ["low", "middle", "high"]))
    assert found.index.get_level_values("group").tolist() == ["low", "middle", "high"]
    for measure, by in ((metrics.effect_by, "y"), (metrics.linear_projection, ["x", "arm"])):
        with pytest.raises(ParameterError, match="known before the treatment"):
            measure(forest, rows, by)


@expects("There is no split")
def test_extreme_scales_are_right_or_refused(forest):
    rows = mixed_table(seed=1)
    usual = Policy().evaluate(forest, rows).gain
    for scale in (1e-50, 1e50):
        assert_allclose(
            Policy().evaluate(forest, rows.assign(y=rows.y * scale)).gain, usual * scale
        )
        assert fit(small_forest(), rows.assign(w=scale), sample_weight="w").n_samples_ == 3000
    for scale in (1e-90, 1e90):
        with pytest.raises(DataError, match="rescale them"):
            Policy().evaluate(forest, rows.assign(y=rows.y * scale))


@expects("There is no split")
def test_a_few_rows_of_distinct_values_give_nothing_away():
    assert fit(HonestSignificanceTree(), mixed_table(31)).n_samples_ == 31


def test_an_empty_block_as_dealing_can_leave_changes_nothing(monkeypatch):
    def with_empty(blocks):
        for block in sealed(blocks):
            yield from (block, replace(block.take(np.arange(0)), digest=np.zeros(1, np.uint64)))

    def measures():
        report = report_on(model, rows, Policy(1, 0.5, 100), {}).page
        return report, metrics.effect_by(model, own, "flag").to_dict()

    own, rows, sealed = mixed_table(), mixed_table(seed=1), encoding._sealed
    model = fit(small_forest(estimate_propensity=True), own, id_col="id")
    tree = fit(HonestSignificanceTree(1), own)
    monkeypatch.setattr("rattus_dist.reporting.report.find_segments", lambda *_, **__: tree)
    monkeypatch.setattr(pictures, "find_spec", lambda _: None)
    expected = measures()
    monkeypatch.setattr(encoding, "_sealed", with_empty)
    assert measures() == expected
