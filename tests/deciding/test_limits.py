"""Lists under a budget that counts every cost, and under limits."""

import json

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.optimize import linprog

from rattus_dist import (
    DataError,
    DoseResponseEnsemble,
    Limit,
    ParameterError,
    Policy,
    PolicyTree,
    decide,
    load,
)
from rattus_dist.evaluation import shadow_prices
from tests.campaigns import (
    COSTS,
    OUTCOMES,
    ROLES,
    WORTH,
    campaign,
    campaign_model,
    customers,
    rises,
)
from tests.databases import assert_same_actions, on_duckdb, postgres
from tests.doses.tables import FEATURES as DOSE_FEATURES
from tests.doses.tables import dose_table
from tests.helpers import cli, ensemble, expects, shuffled, small_forest

ARMS = ["call", "mail"]


def limited(n, **more):
    limits = [Limit(0.006 * n, outcome="left"), Limit(n // 40, arm="call", by="region")]
    return Policy(**{"worth": WORTH, "costs": COSTS, "budget": 0.15 * n, "limits": limits} | more)


def program(policy, listed):
    """Each offer's gain, and each limit's use by it, as (rows, arms); and the bounds."""
    spend, refund, left = (
        listed[[f"uplift_{name}_{arm}" for arm in ARMS]].to_numpy() for name in OUTCOMES
    )
    fixed = np.array([COSTS[arm] for arm in ARMS])
    uses, bounds = [fixed + refund.clip(0), left], [policy.budget, policy.limits[0].most]
    for region in sorted(set(listed.region)):
        uses.append(np.outer(listed.region == region, [1, 0]))
        bounds.append(policy.limits[1].most)
    return 0.5 * spend - refund - fixed, np.array(uses), np.array(bounds)


def assert_kept(policy, listed):
    _, uses, bounds = program(policy, listed)
    assert (
        (uses * (listed.action.to_numpy()[:, None] == ARMS)).sum(axis=(1, 2)) <= bounds + 1e-9
    ).all()


@pytest.mark.parametrize(("n", "digits"), [(1500, 9), (20_000, 9), (20_000, 0)])
def test_the_list_keeps_every_limit_and_earns_what_a_linear_program_does(n, digits):
    rows, policy = customers(n, 1).round(digits), limited(n)
    assert_kept(policy, listed := policy.assign(campaign_model(), rows))
    gains, uses, bounds = program(policy, listed)
    one_each = sparse.kron(sparse.eye(n), np.ones((1, 2)))
    matrix = sparse.vstack([sparse.csr_array(uses.reshape(len(uses), -1)), one_each])
    best = linprog(-gains.ravel(), matrix, np.append(bounds, np.ones(n)), method="highs-ipm")
    assert 0.995 * -best.fun < listed.expected_gain.sum() <= -best.fun + 1e-6
    prices = policy.limit_prices(campaign_model(), rows)
    assert_allclose(prices.most, bounds)
    assert_allclose(prices.price, -best.ineqlin.marginals[: len(bounds)], rtol=0.1, atol=0.05)
    again = policy.assign(campaign_model(), shuffled(rows)).sort_values("id")
    assert again.action.tolist() == listed.action.tolist()


@pytest.mark.parametrize("seed", range(4))
def test_a_sample_that_is_far_too_small_still_finds_prices_that_keep_the_limits(seed, monkeypatch):
    monkeypatch.setattr(shadow_prices, "_LEAST_ROWS", 100)
    monkeypatch.setattr(shadow_prices, "_ROWS_PER_CELL", 10)
    rows = customers(30_000, seed).round(1).assign(shop=lambda t: np.sqrt(t.id % 900).astype(int))
    policy = limited(30_000, limits=[Limit(180, outcome="left"), Limit(150, arm="call", by="shop")])
    listed = policy.assign(campaign_model(), rows)
    assert 140 < (listed.action == "call").groupby(rows.shop).sum().max() <= 150


def test_each_group_may_have_its_own_and_all_must_be_named():
    rows, most = customers(4000, 1).assign(big=lambda t: t.tier > 0), {0: 0, 1: 7, 2: 90}
    limits = [Limit(most, arm="call", by="tier"), Limit({True: 300, False: 20}, by="big")]
    policy = Policy(worth=WORTH, costs=COSTS, limits=limits)
    listed = policy.assign(campaign_model(), rows)
    assert (listed.action == "call").groupby(rows.tier).sum().to_dict() == most
    assert (listed.action != "none").groupby(rows.big).sum().to_dict() == {True: 300, False: 20}
    assert_same_actions(on_duckdb, "duckdb", policy, campaign_model(True), rows)
    with pytest.raises(DataError, match="no number for '2' in 'tier'"):
        Policy(limits=[Limit({0: 1, 1: 1}, by="tier")]).assign(campaign_model(), rows)
    with pytest.raises(DataError, match="null in some rows"):
        Policy(limits=[Limit(5, by="shop")]).assign(campaign_model(), rows.assign(shop=None))


@pytest.mark.parametrize("kind", ["times", "moments", "fractions"])
def test_a_query_knows_groups_that_databases_spell_otherwise(kind):
    rows = customers(600, 1)
    days = pd.Timestamp("2026-01-01") + pd.to_timedelta(rows.tier, "D")
    groups = {
        "times": days.astype("datetime64[us]"),
        "moments": days.astype("datetime64[us]").dt.tz_localize("UTC"),
        "fractions": (rows.tier / 10).astype(np.float32),
    }
    rows, policy = rows.assign(group=groups[kind]), Policy(1, limits=[Limit(9, by="group")])
    with postgres() as on_postgres:
        for run, dialect in ((on_duckdb, "duckdb"), (on_postgres, "postgres")):
            assert_same_actions(run, dialect, policy, campaign_model(True), rows)


def test_a_simple_choice_under_a_limit_on_an_outcome_is_a_random_share():
    rows = campaign()
    policy = Policy(0.5, COSTS, limits=[Limit(120, outcome="left")])
    decided = decide(
        ensemble(control="none"), rows, ["spend", "left"], "arm", policy=policy, **ROLES
    )
    mail = next(line for line in decided.to_dict()["others"] if line["arm"] == "mail")
    n_treated = len(rows) - mail["actions"][0]["rows"]
    assert abs(n_treated - 120 / decided.model.predict(rows)[:, 1, 1].mean()) < 1
    assert mail["gain"]["value"] == pytest.approx(n_treated * (0.5 * 2 - COSTS["mail"]), rel=0.15)


def test_a_list_under_limits_is_compared_with_the_simple_choices_that_they_leave():
    rows, model = customers(12_000, 1), campaign_model()
    sent = Policy(0.5, COSTS, explore=0.5).assign(model, rows)
    noise = np.random.default_rng(0).normal(size=len(rows))
    sent = sent.assign(
        spend=20 + 2 * rows.x + rises(rows, sent.action)["spend"] + noise, refund=0, left=0
    )

    def simple(*limits):
        line = Policy(0.5, COSTS, limits=limits).earned(model, sent).iloc[0]
        return line.simple, line.gain - line.over_simple

    name, gain = simple(Limit(10, arm="call"))
    assert name == "everyone: mail" and gain == pytest.approx(0.9 * len(rows), rel=0.1)
    assert simple(Limit(10, arm="call"), Limit(3000)) == (
        "at random: mail",
        pytest.approx(gain / 4),
    )


def test_a_forced_loss_and_a_limit_that_will_not_hold_are_said_at_the_top(tmp_path):
    rows = campaign().assign(stays=lambda t: -t.left)
    policy = Policy(0.01, 1, limits=[Limit(-100, outcome="stays")])
    model = ensemble(control="none")
    decided = decide(model, rows, ["spend", "stays"], "arm", policy=policy, **ROLES)
    assert "a loss, which the limits force" in str(decided) and "not hold" not in str(decided)
    line = decided.decision.consequences.limits[0]
    line["most"] = round(line["measured"]["lower"]) - 1
    decided.write_report(tmp_path / "report.html")
    for text in (str(decided), (tmp_path / "report.html").read_text()):
        assert f"The rise in stays will probably not hold at {line['most']}" in text


@pytest.mark.parametrize("n", [1500, 20_000])
def test_limits_that_cannot_all_be_met_are_named(n):
    model = ensemble(control="none").fit(
        campaign().assign(loss=lambda t: -t.spend), ["loss", "left"], "arm", **ROLES
    )
    rows, fall = customers(n, 1), Limit(-2 * n, outcome="loss")
    listed = Policy(0, 1, limits=[fall]).assign(model, rows)
    fallen = sum(listed[f"uplift_loss_{arm}"][listed.action == arm].sum() for arm in ARMS)
    assert -2.01 * n < fallen <= -2 * n
    with pytest.raises(DataError, match=r"on: the budget; the rise in loss\. Loosen one"):
        Policy(0, 1, n / 20, limits=[fall, Limit(n, arm="mail")]).assign(model, rows)


@pytest.mark.parametrize("drawn", [{}, {"explore": 0.1, "control_group": 0.05}])
def test_a_query_gives_the_list_or_stops_where_it_would_break_a_limit(drawn):
    rows, policy = customers(3000, 1), limited(3000, **drawn)
    with postgres() as on_postgres:
        for run, dialect in ((on_duckdb, "duckdb"), (on_postgres, "postgres")):
            assert_same_actions(run, dialect, policy, campaign_model(True), rows)
            query = policy.to_sql(campaign_model(True), "my rows", dialect, data=rows)
            with pytest.raises(Exception, match="would break a limit"):
                run(pa.Table.from_pandas(customers(6000, 2)), query)
    with pytest.raises(ParameterError, match="as data="):
        policy.to_sql(campaign_model(True), "rows")


def test_an_exploring_list_keeps_the_limits_and_logs_its_chances():
    rows = customers(10_000, 1)
    lists = [
        limited(10_000, explore=0.1, seed=seed).assign(campaign_model(), rows) for seed in range(8)
    ]
    for listed in lists:
        assert_kept(limited(10_000), listed)
    best, pooled = limited(10_000).assign(campaign_model(), rows), pd.concat(lists)
    assert 0.06 < (lists[0].action != best.action).mean() < 0.12
    for arm in ARMS:
        chance = pooled[f"chance_{arm}"]
        assert chance.min() > 0
        for some in (chance < 0.05, chance.between(0.05, 0.6), chance > 0.6):
            assert abs((pooled.action == arm)[some].sum() - chance[some].sum()) < 4 * np.sqrt(
                (chance * (1 - chance))[some].sum()
            )


def test_the_measured_gain_outcomes_and_cost_are_the_slow_formula():
    rows, policy, model = campaign(20_000, 1), limited(20_000), campaign_model()
    action, measured = policy.assign(model, rows).action.to_numpy(), policy.outcomes(model, rows)
    totals = {}
    for name in OUTCOMES:
        expected = pd.DataFrame(model.for_outcome(name).predict_outcomes(rows), columns=model.arms_)
        effects, totals[name] = (
            pd.DataFrame(model.for_outcome(name).predict(rows), columns=ARMS),
            0.0,
        )
        for arm in ARMS:
            own = rows[action == arm]
            left = (
                own[name] - expected["none"][own.index] - effects[arm][own.index] * (own.arm == arm)
            )
            totals[name] += effects[arm][own.index].sum() + len(own) * (
                left[own.arm == arm].mean() - left[own.arm == "none"].mean()
            )
        assert measured.value[name] == pytest.approx(totals[name], rel=2e-3)
        assert abs(measured.value[name] - rises(rows, action)[name].sum()) < 3 * measured.se[name]
    cost = pd.Series(action).map(COSTS).sum() + totals["refund"]
    assert measured.value["the cost"] == pytest.approx(cost, rel=2e-3)
    assert policy.evaluate(model, rows).total.iloc[0] == pytest.approx(
        0.5 * totals["spend"] - cost, rel=2e-3
    )
    curve = policy.curve(model, rows)
    assert curve.budget.is_monotonic_increasing and curve.gain.iloc[-1] > curve.gain.iloc[1] > 0


def test_a_discount_counts_against_the_budget(tmp_path):
    """A coupon of 8 on a purchase that is worth 40."""
    random, rows = np.random.default_rng(0), customers(30_000, 0)
    rate, lift = 0.1 + 0.1 * rows.tier, 0.2 * (rows.x > 0)
    rows = rows.assign(
        arm=(arm := random.integers(0, 2, len(rows))),
        y=1 * (random.random(len(rows)) < rate + arm * lift),
    )
    policy = Policy({0: 40, 1: 32}, 0.05, 5000)
    decided = decide(ensemble(), rows, "y", "arm", policy=policy, **ROLES)
    paid = (decided.model.assign(rows).action * (0.05 + 8 * (rate + lift))).sum()
    facts = decided.to_dict()
    assert facts["actions"][1]["cost"] == pytest.approx(5000, abs=5) and paid == pytest.approx(
        5000, rel=0.1
    )
    assert abs(facts["cost"]["value"] - paid) < 3 * facts["cost"]["se"]
    decided.write_report(tmp_path / "report.html")
    assert "what the lower value gives away" in (tmp_path / "report.html").read_text()
    assert_same_actions(on_duckdb, "duckdb", policy, decided.model, rows[:3000])


def test_an_outcome_that_the_treatment_lowers_frees_no_money():
    rows = campaign().assign(gone=lambda t: -t.spend)
    model = ensemble(control="none").fit(rows, ["refund", "gone"], "arm", **ROLES)
    listed = Policy(worth={"gone": -1}, costs=0.5, budget=100).assign(model, rows)
    assert (listed.action != "none").sum() == 200


@expects("seldom or never")
def test_doses_and_forests_keep_limits_too():
    rows = dose_table(6000).assign(id=np.arange(6000), shop=np.arange(6000) % 3)
    model = DoseResponseEnsemble(random_state=0).fit(
        rows, "y", "dose", features=DOSE_FEATURES, id_col="id"
    )
    free = Policy(1).assign(model, rows).expected_gain.sum()
    listed = Policy(1, limits=[Limit(300, by="shop"), Limit(free / 20, outcome="y")]).assign(
        model, rows
    )
    assert (listed.action > model.doses_[0]).groupby(rows.shop).sum().max() <= 300
    assert 0.99 * free / 20 < listed.expected_gain.sum() <= free / 20 + 1e-9
    forest = small_forest(control="none").fit(campaign(), "spend", "arm", **ROLES)
    policy = Policy(1, COSTS, limits=[Limit(10, arm="call", by="region")])
    assert (policy.assign(forest, campaign()).action == "call").sum() == 40


def test_what_is_wrong_is_named():
    model, rows = campaign_model(), campaign(500)
    for make, words in (
        (lambda: Limit(-1, arm="call"), "0 or more for a count"),
        (lambda: Limit({"n": 1}), "needs by"),
        (lambda: Policy(2, worth=WORTH), "takes the place of value"),
        (lambda: Policy(limits=[400]), "list of Limit"),
        (lambda: Policy(worth={"visit": 1}).assign(model, rows), "no outcome 'visit'"),
        (lambda: Policy(limits=[Limit(1, arm="none")]).assign(model, rows), "is the control"),
        (lambda: PolicyTree(limited(500)).fit(model, rows), "cannot keep limits"),
    ):
        with pytest.raises(ParameterError, match=words):
            make()
    with pytest.raises(DataError, match="need all of 'spend', 'refund', 'left'"):
        limited(500).evaluate(model, rows.drop(columns="refund"))


@pytest.mark.parametrize("drawn", [(), ("--explore", 0.1)])
def test_a_decision_under_limits_travels(tmp_path, capsys, drawn):
    from mlflow import pyfunc

    from rattus_dist.mlflow import save_model

    (rows := campaign()).to_csv(data := tmp_path / "rows.csv", index=False)
    flags = (
        "--outcome spend --outcome refund --outcome left --treatment arm --control none "
        "--id-col id --worth spend=0.5 --worth refund=-1 --cost mail=0.1 --cost call=0.5 "
        "--budget 1800 --limit 72,outcome=left --limit 300,arm=call,by=region --json"
    )
    code, facts, said = cli(
        capsys, "decide", data, *flags.split(), *drawn, "--output", tmp_path / "out"
    )
    assert code == 0, said
    assert_kept(limited(12_000), listed := pd.read_csv(tmp_path / "out/scores.csv"))
    decision, true = facts["decision"], rises(rows, listed.action)
    for line in decision["outcomes"]:
        assert abs(line["value"] - true[line["outcome"]].sum()) < 3.5 * line["se"]
    assert 0 < decision["limits"][1]["chance"] < 1 and decision["limits"][2]["price"] > 0
    assert "Chance that it holds" in (tmp_path / "out/report.html").read_text()

    model, actions = load(tmp_path / "out/model.rattus"), listed.action.tolist()
    assert model.assign(rows).action.tolist() == actions
    assert model.assign(rows[:99]).action.tolist() == actions[:99]
    assert_kept(limited(12_000), model.assign(customers(20_000, 3)))
    queried = on_duckdb(pa.Table.from_pandas(rows), model.to_sql("my rows", "duckdb"))
    assert queried.sort_values("id").action.tolist() == actions
    save_model(model, tmp_path / "served")
    assert (
        pyfunc.load_model(str(tmp_path / "served")).predict(rows[:500]).action.tolist()
        == actions[:500]
    )
    assert (
        cli(
            capsys,
            "score",
            data,
            "--model",
            tmp_path / "out/model.rattus",
            "--output",
            tmp_path / "again.csv",
        )[0]
        == 0
    )
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "again.csv"), listed)
    if drawn:
        sent = campaign(seed=0).assign(arm=listed.action, **listed.filter(regex="chance_|list_id"))
        sent = sent.assign(
            **{name: rows[name] - rises(rows, rows.arm)[name] + true[name] for name in OUTCOMES}
        )
        earned = limited(12_000).earned(model, sent, alpha=0.01).iloc[0]
        gain = 0.5 * true["spend"].sum() - true["refund"].sum() - listed.action.map(COSTS).sum()
        assert earned.lower < gain < earned.upper


def test_the_job_takes_them(tmp_path, capsys):
    campaign().to_parquet(tmp_path / "rows.parquet")
    customers(4000, 1).to_parquet(tmp_path / "to.parquet")
    for seed, n_entries in ((0, 1), (0, 1), (1, 2)):
        (tmp_path / "job.toml").write_text(
            f'data = {{path = "rows.parquet", outcome = {json.dumps(OUTCOMES)}, treatment = "arm", '
            f'control = "none", id_col = "id", features = {json.dumps(ROLES["features"])}}}\n'
            f'model = {{seed = {seed}}}\nstore = {{path = "store"}}\n'
            'score = {path = "to.parquet", output = "list.csv", keep = ["region"]}\n'
            "[policy]\nworth = {spend = 0.5, refund = -1}\ncosts = {mail = 0.1, call = 0.5}\n"
            'budget = 600\nlimits = [{most = 24, outcome = "left"}, '
            '{most = 100, arm = "call", by = "region"}]'
        )
        code, _, said = cli(capsys, "retrain", tmp_path / "job.toml")
        assert code == 0 and len(list(tmp_path.glob("store/log/*"))) == n_entries, said
        assert_kept(limited(4000), listed := pd.read_csv(tmp_path / "list.csv"))
        assert (
            load(tmp_path / "store").assign(customers(4000, 1)).action.tolist()
            == listed.action.tolist()
        )
