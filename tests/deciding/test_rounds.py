"""A list explores, logs its chances, and is the next round's experiment."""

import json
from functools import cache

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

from rattus_dist import (
    DataError,
    DoseResponseEnsemble,
    ParameterError,
    Policy,
    decide,
    load,
    metrics,
)
from tests.databases import on_duckdb
from tests.doses.tables import FEATURES as DOSE_FEATURES
from tests.doses.tables import curves, dose_table, response
from tests.helpers import bits, cli, ensemble, expects, small_forest

ARMS, COSTS = ["none", "mail", "call"], {"mail": 0.3, "call": 0.6}
CHANCES = [f"chance_{arm}" for arm in ("none", "call", "mail")]
ROLES = {"features": ["x", "z"], "id_col": "id"}


def customers(n=12_000, seed=0):
    x, z = np.random.default_rng(seed).normal(size=(2, n))
    return pd.DataFrame({"id": np.arange(n), "x": x, "z": z})


def effects(rows, arm):
    return np.select([arm == "mail", arm == "call"], [0.3 + 0.4 * rows.x, 0.4 + 0.4 * rows.z], 0)


def with_outcomes(rows, arm, seed=0, level=0.0):
    noise = np.random.default_rng([seed, 1]).normal(size=len(rows))
    return rows.assign(arm=arm, y=level + rows.x + effects(rows, arm) + noise)


def random_round(n=12_000, seed=0, shares=None):
    arm = np.random.default_rng([seed, 2]).choice(ARMS, n, p=shares)
    return with_outcomes(customers(n, seed), arm, seed)


@cache
def first_model():
    return ensemble(control="none").fit(random_round(), "y", "arm", **ROLES)


def logged_round(policy, seed=1, level=0.0, n=12_000):
    listed = policy.assign(first_model(), customers(n, seed))
    return with_outcomes(listed, listed.action, seed, level)


def cost_of(listed):
    return listed.action.map(COSTS).sum()


@pytest.mark.parametrize("budget", [None, 1500, 3000])
def test_the_share_is_explored_within_the_budget_and_most_where_it_is_cheap(budget):
    rows, model = customers(30_000, 1), first_model()
    best = Policy(1, COSTS, budget).assign(model, rows)
    listed = Policy(1, COSTS, budget, explore=0.1).assign(model, rows)
    assert (listed.action != best.action).mean() == pytest.approx(0.1, abs=0.01)
    assert budget is None or budget - 0.6 <= cost_of(listed) <= budget + 1e-9
    assert_allclose(listed[CHANCES].sum(axis=1), 1)
    assert listed[CHANCES].min(axis=None) > 0.001
    if budget is None:
        gains = np.column_stack([0 * rows.x, listed.uplift_mail - 0.3, listed.uplift_call - 0.6])
        at_random = 0.1 * (3 * gains.max(axis=1) - gains.sum(axis=1)).sum() / 2
        assert (best.expected_gain - listed.expected_gain).sum() < at_random / 3


@pytest.mark.parametrize("budget", [None, 150])
def test_each_rows_chances_are_its_frequencies_over_seeds(budget):
    rows = customers(1000, 1)
    lists = [
        Policy(1, COSTS, budget, explore=0.2, seed=seed).assign(first_model(), rows)
        for seed in range(120)
    ]
    assert budget is None or max(map(cost_of, lists)) <= budget + 1e-9
    for arm in ARMS:
        chances = np.array([listed[f"chance_{arm}"] for listed in lists])
        surprises = np.array([listed.action == arm for listed in lists]) - chances
        variances = chances * (1 - chances)
        z = surprises.sum(axis=0) / np.sqrt(variances.sum(axis=0))
        assert np.mean(z**2) == pytest.approx(1, abs=0.2)
        for band in (chances < 0.05, (chances > 0.05) & (chances < 0.6), chances > 0.6):
            assert abs(surprises[band].sum()) < 3.5 * np.sqrt(variances[band].sum())


def test_the_control_group_is_the_same_in_every_list_and_its_chance_is_logged():
    rows, other = (
        customers(),
        ensemble(control="none").fit(random_round(seed=5), "y", "arm", **ROLES),
    )
    lists = [
        Policy(1, 0, control_group=0.2, explore=explore, seed=seed).assign(model, rows.assign(x=2))
        for model, explore, seed in ((first_model(), 0, 0), (other, 0.3, 4))
    ]
    is_held_back = lists[0].action == "none"
    assert is_held_back.mean() == pytest.approx(0.2, abs=0.015)
    assert (lists[1].action[is_held_back] == "none").all()
    assert_allclose(lists[0].chance_none, 0.2)


def test_a_retrained_model_or_another_seed_draws_anew():
    rows, policy = customers(), Policy(1, COSTS, explore=0.2)
    other = ensemble(control="none").fit(random_round()[1:], "y", "arm", **ROLES)
    lists = [policy.assign(model, rows) for model in (first_model(), first_model(), other)]
    lists.append(Policy(1, COSTS, explore=0.2, seed=1).assign(first_model(), rows))
    assert lists[0].equals(lists[1]) and len({listed.list_id[0] for listed in lists}) == 3
    assert all((lists[0].action != listed.action).mean() > 0.15 for listed in lists[2:])


@pytest.mark.parametrize(
    "asked", [{"explore": 0.6}, {"explore": -0.1}, {"control_group": True}, {"seed": 1.5}]
)
def test_impossible_draws_are_refused(asked):
    with pytest.raises(ParameterError, match=next(iter(asked))):
        Policy(**asked)


def test_drawing_needs_an_id():
    with pytest.raises(ParameterError, match="draw by each row's id"):
        Policy(explore=0.1).assign(first_model(), customers().drop(columns="id"))


def pooled(**first):
    policy = Policy(1, COSTS, explore=0.3)
    later = [logged_round(policy, 1, 2.0), logged_round(Policy(1, 0.1, explore=0.3, seed=1), 2, -1)]
    return pd.concat([random_round(**first), *later], ignore_index=True)


@pytest.mark.parametrize("estimator", [ensemble, small_forest])
def test_pooled_rounds_are_fitted_with_their_chances_and_none_of_the_lists_columns(estimator):
    rows = pooled(shares=[0.6, 0.3, 0.1])
    model = estimator(control="none").fit(rows, "y", "arm", id_col="id")
    assert model.feature_names_in_.tolist() == ["x", "z"]
    shares = rows.arm[:12_000].value_counts(normalize=True).add_prefix("chance_")
    by_hand = rows.fillna(shares.to_dict())
    explicit = estimator(control="none").fit(
        by_hand, "y", "arm", propensity={arm: f"chance_{arm}" for arm in ARMS}, **ROLES
    )
    average = model.average_effect()
    assert_allclose(average.effect, explicit.average_effect().effect, atol=0.02)
    assert (abs(average.effect - [0.4, 0.3]) < 3 * average.se).all()
    assert metrics.evaluate(model, random_round(seed=9)).overall.lower.qini > 0


@pytest.mark.parametrize("ending", ["csv", "parquet"])
def test_a_folder_of_rounds_gives_the_model_of_their_rows(tmp_path, ending):
    rounds = [random_round(3000).round(3), logged_round(Policy(1, COSTS, explore=0.3), n=3000)]
    rounds[1] = rounds[1].round({"x": 3, "z": 3, "y": 3} | dict.fromkeys(CHANCES, 5))
    for number, rows in enumerate(rounds):
        getattr(rows, f"to_{ending}")(tmp_path / f"{number}.{ending}", index=False)
    fits = [
        ensemble(control="none").fit(rows, "y", "arm", **ROLES)
        for rows in (tmp_path, pd.concat(rounds))
    ]
    assert bits(fits[0]) == bits(fits[1]) and fits[0]._model.roles.logged


def test_random_waves_without_chances_need_their_strata():
    waves = [random_round(6000, 3, [0.8, 0.1, 0.1]), random_round(6000, 4, [0.1, 0.45, 0.45])]
    waves[1].y += 3
    rounds = [*waves, logged_round(Policy(1, COSTS, explore=0.3))]
    rows = pd.concat(rows.assign(wave=number) for number, rows in enumerate(rounds))
    with pytest.raises(DataError, match="strata='wave'"):
        ensemble(control="none").fit(rows, "y", "arm", **ROLES)
    average = (
        ensemble(control="none").fit(rows, "y", "arm", strata="wave", **ROLES).average_effect()
    )
    assert (abs(average.effect - [0.4, 0.3]) < 3 * average.se).all()


def test_a_stale_treatment_is_refused_and_other_chances_stay_features():
    rows = logged_round(Policy(1, COSTS, explore=0.1))
    with pytest.raises(DataError, match="chances are those of 'action', from which 'arm' differs"):
        ensemble(control="none").fit(rows.assign(arm=random_round().arm), "y", "arm", **ROLES)
    rows = random_round(2000)
    rows[["chance_of_rain", "chance_mail"]] = np.random.default_rng(0).random((2000, 2))
    assert ensemble(control="none").fit(rows, "y", "arm", id_col="id").n_features_in_ == 4


@pytest.mark.parametrize("weighted", [False, True])
def test_what_a_list_earned_is_the_slow_formula(weighted):
    policy, model = Policy(2, COSTS, explore=0.2), first_model()
    rows = logged_round(policy).assign(w=lambda rows: 1 + weighted * (rows.id % 3))
    line = policy.earned(model, rows, sample_weight="w").iloc[0]
    expected, is_sent = model.predict_outcomes(rows), rows.arm != "none"
    odds = (rows.w * (1 / rows.chance_none - 1))[~is_sent]
    missed = np.average((rows.y - expected[:, 0])[~is_sent], weights=odds)
    own = pd.DataFrame(expected, columns=model.arms_).to_numpy()[
        rows.id, rows.arm.map(model.arms_.index)
    ]
    of_sent = np.average((rows.y - own)[is_sent], weights=rows.w[is_sent])
    gains = 2 * (own - expected[:, 0] + of_sent - missed) - rows.arm.map(COSTS)
    assert line.gain == pytest.approx(gains.sum(), rel=1e-3)
    assert (line.treated, line.cost) == pytest.approx((is_sent.sum(), cost_of(rows)))
    assert (line.rows, line.expected_gain) == pytest.approx((12_000, rows.expected_gain.sum()))
    assert line.simple in ("everyone: mail", "everyone: call") and line.over_simple_lower > 0


def test_the_range_holds_what_was_earned_and_is_as_wide_as_planned():
    policy, lines, truths = Policy(1, COSTS, 600, explore=0.2, control_group=0.02), [], []
    for seed in range(40):
        rows = logged_round(policy, seed, level=seed % 3, n=4000)
        lines.append(policy.earned(first_model(), rows).iloc[0])
        truths.append(effects(rows, rows.arm).sum() - cost_of(rows))
    lines = pd.DataFrame(lines)
    assert np.mean((lines.lower <= truths) & (truths <= lines.upper)) >= 0.8
    plan = policy.plan(first_model(), customers(4000)).set_index("explore")
    assert plan.width[0.2] == pytest.approx((lines.upper - lines.lower).mean(), rel=0.2)
    assert plan.expected_gain[0.2] == pytest.approx(lines.expected_gain.mean(), rel=0.05)
    assert plan.cost[0] == pytest.approx(0, abs=1e-6) and plan.cost.is_monotonic_increasing
    assert Policy(1, COSTS).plan(first_model(), customers(4000)).width[0] == np.inf


def test_a_simple_choice_that_many_had_no_chance_of_is_not_compared():
    policy = Policy(1, COSTS, control_group=0.1)
    line = policy.earned(first_model(), logged_round(policy)).iloc[0]
    assert line.simple == "no one" and line.over_simple == line.gain


def test_a_lists_rows_need_no_stratum():
    rows = pd.concat(
        [
            random_round().assign(wave=lambda rows: rows.id % 2),
            logged_round(Policy(1, COSTS, explore=0.2)),
        ]
    )
    effect, se, *_ = (
        ensemble(control="none")
        .fit(rows, "y", "arm", strata="wave", **ROLES)
        .average_effect()
        .loc["mail"]
    )
    assert abs(effect - 0.3) < 3 * se


def test_a_lists_many_untreated_rows_give_a_smooth_dose_no_jump():
    random, first = np.random.default_rng(3), customers(8000)

    def sent(rows, dose):
        return rows.assign(
            dose=dose,
            y=(1 + rows.x.clip(-1, 1)) * dose - 0.2 * dose**2 + random.normal(size=len(rows)),
        )

    first, model = sent(first, random.uniform(0, 3, 8000)), DoseResponseEnsemble(random_state=0)
    listed = Policy(1, 0.5, explore=0.1).assign(
        model.fit(first, "y", "dose", **ROLES), customers(10_000, 1)
    )
    model.fit(pd.concat([first, sent(listed, listed.action)]), "y", "dose", **ROLES)
    truth = 2 * (1 + listed.x.clip(-1, 1)) - 0.8
    assert np.sqrt(np.mean((model.effect(listed, 0, 2) - truth) ** 2)) < 0.15


def test_a_report_on_a_round_has_the_prices_of_the_models_decision(tmp_path, capsys):
    policy = Policy(1, COSTS, explore=0.2)
    model = decide(
        ensemble(control="none"), random_round(), "y", "arm", policy=policy, **ROLES
    ).model
    model.save(tmp_path / "model")
    listed = model.assign(customers(12_000, 1))
    with_outcomes(listed, listed.action, 1).to_csv(tmp_path / "sent.csv", index=False)
    asked = ("--model", tmp_path / "model", "--report", tmp_path / "report.html", "--json")
    gain = cli(capsys, "evaluate", tmp_path / "sent.csv", *asked)[1]["earned"][0]["gain"]
    assert f"+{gain:,.0f}" in (tmp_path / "report.html").read_text()


def test_a_round_without_chances_cannot_say_what_it_earned():
    with pytest.raises(DataError, match="lacks a column chance_"):
        Policy().earned(first_model(), random_round(seed=3))


@expects("seldom or never given")
@pytest.mark.parametrize("doses", ["levels", "even"])
def test_doses_explore_and_their_rounds_pool(doses):
    first, policy = dose_table(6000, doses=doses), Policy(1, 0.04, 5000, explore=0.3)
    roles = {"features": DOSE_FEATURES, "id_col": "id"}
    model = DoseResponseEnsemble(random_state=0).fit(first, "y", "dose", **roles)
    listed = policy.assign(model, dose_table(20_000, 1).drop(columns=["dose", "y"]))
    chances = listed.filter(like="chance_")
    assert 0.04 * listed.action.sum() <= 5000 and chances.shape[1] == len(model.doses_)
    counts = listed.action.value_counts().reindex(model.doses_, fill_value=0)
    assert (abs(counts - chances.sum().to_numpy()) < 4 * np.sqrt(counts + 1)).all()

    given, noise = listed[["action"]], np.random.default_rng(0).normal(size=len(listed))
    sent = listed.assign(dose=listed.action, y=2 + response(listed, given)[:, 0] + noise)
    line = policy.earned(model, sent).iloc[0]
    truth = curves(listed, given, least=model.doses_[0]).sum() - line.cost
    assert abs(line.gain - truth) < line.upper - line.lower
    again = DoseResponseEnsemble(random_state=0).fit(pd.concat([first, sent]), "y", "dose", **roles)
    average = again.average_curve([30], T0=5).iloc[0]
    assert abs(average.effect - curves(sent, [30], least=5).mean()) < 3 * average.se


@pytest.mark.parametrize("value", [1, 0.01])
def test_a_decision_draws_the_same_list_everywhere_and_is_measured_beside_its_claim(
    tmp_path, capsys, value
):
    from mlflow import pyfunc

    from rattus_dist.mlflow import save_model

    rows, policy = customers(seed=1), Policy(value, COSTS, 2000, explore=0.1, control_group=0.02)
    decided = decide(
        model := ensemble(control="none"),
        random_round(),
        "y",
        "arm",
        policy=policy,
        score=rows,
        **ROLES,
    )
    listed, facts = model.assign(rows), decided.to_dict()
    assert facts["kind"] == ("model" if value == 1 else "no one")
    assert {line["action"]: line["rows"] for line in facts["actions"]} == dict(
        listed.action.value_counts()
    )
    assert "10% of the actions are drawn otherwise, and 2% of" in repr(decided)
    model.save(path := tmp_path / "model.rattus")
    save_model(model, tmp_path / "served")
    served = pyfunc.load_model(str(tmp_path / "served")).predict(rows[:500])
    queried = on_duckdb(pa.Table.from_pandas(rows), model.to_sql("my rows", "duckdb"))
    for other in (load(path).assign(rows[:500]), served, queried.sort_values("id")):
        assert other.action.tolist() == listed.action[: len(other)].tolist()
        assert_allclose(other[CHANCES], listed[CHANCES][: len(other)], atol=1e-6)

    rows.to_parquet(data := tmp_path / "rows.parquet")
    assert (
        cli(capsys, "score", data, "--model", path, "--seed", 3, "--output", tmp_path / "b.csv")[0]
        == 0
    )
    anew = pd.read_csv(tmp_path / "b.csv")
    assert (
        anew.action.tolist() == model.assign(rows, seed=3).action.tolist() != listed.action.tolist()
    )
    assert cost_of(anew) <= 2000 + 1e-9

    with_outcomes(listed, listed.action, 1).drop(columns="arm").to_csv(
        sent := tmp_path / "sent.csv", index=False
    )
    command = ("evaluate", sent, "--model", path)
    (line,) = cli(capsys, *command, "--json", "--report", tmp_path / "r.html")[1]["earned"]
    assert line["claimed"] == pytest.approx(decided.gain.value)
    assert abs(line["gain"] - line["claimed"]) < line["upper"] - line["lower"]
    assert cli(capsys, *command)[1].startswith("What the lists earned")
    assert 'id="earned"' in (tmp_path / "r.html").read_text()


def test_a_report_says_what_exploring_would_cost(tmp_path):
    decided = decide(
        ensemble(control="none"), random_round(3000), "y", "arm", policy=Policy(1, COSTS), **ROLES
    )
    decided.write_report(tmp_path / "r.html")
    assert "Nothing is explored, so the next round cannot tell" in (tmp_path / "r.html").read_text()


def test_the_job_draws_each_run_anew_and_reports_its_rounds(tmp_path, capsys):
    (tmp_path / "lake").mkdir()
    random_round(5000).to_parquet(tmp_path / "lake/0.parquet")
    customers(5000, 1).to_parquet(tmp_path / "customers.parquet")
    (job := tmp_path / "job.toml").write_text(
        'data = { path = "lake", outcome = "y", treatment = "arm", control = "none", '
        'id_col = "id", features = ["x", "z"] }\nstore.path = "store"\n'
        "policy = { value = 1, costs = 0.3, budget = 600, explore = 0.2 }\n"
        'score = { path = "customers.parquet", output = "list.csv", keep = ["x", "z"] }'
    )

    def run():
        code, facts, said = cli(capsys, "retrain", job, "--json")
        assert code in (0, 3), said
        return facts, pd.read_csv(tmp_path / "list.csv")

    ids, claims = [], []
    for number in range(1, 4):
        facts, listed = run()
        ids, claims = [*ids, listed.list_id[0]], [*claims, facts["decision"]["gain"]["value"]]
        sent = with_outcomes(listed, listed.action, number)
        if number < 3:
            sent.to_parquet(tmp_path / f"lake/{number}.parquet")
        if number == 2:
            (tmp_path / "lake/1.parquet").unlink()
    assert len(set(ids)) == 3 and [line["list_id"] for line in facts["earned"]] == ids[1:2]
    assert facts["earned"][0]["claimed"] == pytest.approx(claims[1])
    with open(facts["report"]) as report:
        assert 0 < (page := report.read()).index("Run 1,") < page.index("Run 2,")
    assert run()[1].equals(listed)
    assert load(tmp_path / "store").assign(customers(5000, 1)).action.equals(listed.action)
    customers(5000, 2).to_parquet(tmp_path / "customers.parquet")
    assert run()[1].list_id[0] not in ids
    assert json.loads((tmp_path / "store/log/000004.json").read_text())["event"] == "decided"
