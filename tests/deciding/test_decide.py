"""`decide`, and that a page, a list and their totals say the same."""

import json
import re
import warnings
from html import unescape

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

from benchmarks.decisions.deciding import agrees
from benchmarks.designs.offers import Offers
from rattus_dist import (
    HonestSignificanceTree,
    ParameterError,
    Policy,
    PolicyTree,
    load,
    write_report,
)
from rattus_dist.deciding import trial
from rattus_dist.evaluation.folds import FOLD
from rattus_dist.files import csv_source
from rattus_dist.reporting import pictures
from tests.helpers import (
    FEATURES,
    bits,
    cli,
    ensemble,
    expects,
    fit,
    mixed_table,
    stores_table,
    succeed,
)

ROLES = ["--outcome", "y", "--treatment", "arm", "--seed", 1]


@pytest.fixture(autouse=True)
def without_charts(monkeypatch, request):
    if "charts" not in request.node.name:
        monkeypatch.setattr(pictures, "find_spec", lambda _: None)


@pytest.fixture
def decide(tmp_path, capsys):
    def decide(rows, *flags):
        rows.to_parquet(tmp_path / "rows.parquet")
        command = ["decide", tmp_path / "rows.parquet", "--output", tmp_path / "out", "--json"]
        code, facts, said = cli(capsys, *command, *flags)
        assert code == 0, said
        page = (tmp_path / "out" / "report.html").read_text()
        return facts, page, pd.read_csv(tmp_path / "out" / "scores.csv")

    return decide


def text_of(page):
    return " ".join(unescape(re.sub(r"<style>.*?</style>|<[^>]+>", " ", page, flags=re.S)).split())


@pytest.mark.parametrize("holdout", [[], ["--holdout", 0.2]])
@pytest.mark.parametrize(
    ("world", "n_arms", "complication"),
    [("none", 6, "none"), ("constant", 2, "budget"), ("varied", 2, "all three")],
)
def test_the_headline_is_of_the_list(decide, world, n_arms, complication, holdout):
    design = Offers(world, n_arms, complication, 0, 6000)
    facts, page, listed = decide(design.table(), *design.flags(), *holdout)
    gain, counts = facts["decision"]["gain"], np.bincount(listed.action, minlength=n_arms)
    assert agrees(page, listed.action.to_numpy())
    assert [one["rows"] for one in facts["decision"]["actions"]] == counts.tolist()
    missed = design.true_gain(listed, listed.action.to_numpy()) - gain["value"]
    assert abs(missed) <= gain["upper"] - gain["lower"]
    assert 0.5 * counts[1:].sum() <= (design.budget or np.inf)


def test_the_model_is_fitted_on_all_rows_and_judged_on_all_by_others(decide, tmp_path):
    rows = mixed_table()[[*FEATURES, "arm", "y"]]
    facts, page, listed = decide(rows, *ROLES, "--value", 1, "--cost", 0.5, "--currency", "$")
    model = load(tmp_path / "out" / "model.rattus")
    assert bits(model) == bits(fit(ensemble(), rows))
    assert (facts["evaluation"]["n_rows"], facts["evaluation"]["training_share"]) == (3000, 0)
    assert listed.action.tolist() == Policy(1, 0.5).assign(model, rows).action.tolist()
    text = text_of(page)
    assert re.search(r"Gain after costs \$[\d,]+ \$", text) and " rows " not in text
    assert f"y is {rows.y[rows.arm == 0].mean():.3g} on average" in text


def cross_fitted(rows, **roles):
    given = {"outcome": "y", "treatment": "arm"} | roles
    experiment = trial.Experiment.for_estimator(model := ensemble(), rows, FEATURES, given)
    with trial.trial_of(model, experiment, []) as made:
        return made


@pytest.mark.parametrize("roles", [{}, {"id_col": "id"}, {"cluster": "household"}])
def test_a_stand_in_never_sees_who_was_treated_in_its_fold(roles):
    rows = mixed_table(15_000)
    table = cross_fitted(rows, **roles).table
    with table.scan(["x", FOLD]) as batches:
        folds = pa.Table.from_batches(batches.collect("Reading"))[FOLD].to_numpy()
    swapped = rows.assign(arm=np.where(folds == 2, 1 - rows.arm, rows.arm))
    before, after = (cross_fitted(table, **roles).stand_ins for table in (rows, swapped))
    codes = before[0].binning.encode(pa.RecordBatch.from_pandas(rows), FEATURES)
    kept = [new.predict(codes).std() / old.predict(codes).std() for old, new in zip(before, after)]
    assert kept.pop(2) == pytest.approx(1, abs=0.03) and max(kept) < 0.6


def test_the_gain_is_that_of_cross_fitting_by_hand(decide):
    rows = mixed_table(6000)
    facts = decide(rows, *ROLES, "--features", ",".join(FEATURES), "--id", "id", "--value", 1)[0]
    folds, given = np.random.default_rng(0).integers(5, size=len(rows)), np.zeros(len(rows), bool)
    for fold in range(5):
        model = fit(ensemble(), rows[folds != fold], id_col="id")
        given[folds == fold] = model.predict(rows[folds == fold]) > 0
    by_hand = given.sum() * rows[given].groupby("arm").y.mean().diff()[1]
    gain = facts["decision"]["gain"]
    assert gain["value"] == pytest.approx(by_hand, abs=(gain["upper"] - gain["lower"]) / 3)


def test_noise_is_not_taken_for_skill_nor_listed_as_a_trait(decide):
    rows = mixed_table().assign(y=mixed_table(seed=1).y)
    facts, page, _ = decide(rows, *ROLES, "--features", ",".join(FEATURES))
    assert facts["evaluation"]["heterogeneity"][0]["p_value"] > 0.05
    assert "of the rest</span>" not in page and 'id="segments"' not in page


def test_other_customers_with_their_own_prices_get_the_whole_budget(decide, tmp_path):
    others = stores_table(900, 1, 3).drop(columns=["y", "arm", "household"])
    others.to_csv(tmp_path / "others.csv", index=False)
    flags = ["--features", "store,debt,income", "--cluster", "household", "--id", "id"]
    flags += ["--value", 2, "--cost", "1=0.5", "--cost", "2=weight", "--budget", 150]
    flags += ["--score", tmp_path / "others.csv", "--keep", "weight,truth", "--filter", "id >= 10"]
    facts, page, listed = decide(stores_table(6000, 0, 3), *ROLES, *flags)
    costs = np.choose(listed.action, [0, 0.5, listed.weight])
    assert (len(listed), 147 < costs.sum() <= 150, "of 900 customers" in page) == (900, True, True)
    assert_allclose(sum(one["cost"] for one in facts["decision"]["actions"]), costs.sum())
    gain = facts["decision"]["gain"]
    truth = (2 * listed.action * listed.truth - costs).sum()
    assert abs(gain["value"] - truth) < gain["upper"] - gain["lower"]


def test_the_range_is_in_the_lists_own_values_and_unlike_customers_are_named(decide, tmp_path):
    def gain(value, others):
        others.to_parquet(tmp_path / "others.parquet")
        flags = ["--features", ",".join(FEATURES), "--score", tmp_path / "others.parquet"]
        facts, page, _ = decide(mixed_table().assign(worth=2), *ROLES, *flags, "--value", value)
        return list(facts["decision"]["gain"].values()), "rests on the model alone" in page

    others = mixed_table(seed=1).assign(worth=200)
    (by_column, is_unlike), (by_number, _) = gain("worth", others), gain(200, others)
    assert_allclose(by_column, by_number, rtol=1e-3)
    (claimed, lower, _), is_named = gain(1, others.assign(colour="rare"))
    assert (is_unlike, is_named, lower < 0.05 * claimed) == (False, True, True)


def test_a_large_table_is_judged_on_a_holdout(decide, monkeypatch):
    monkeypatch.setattr(trial, "MOST_CROSS_FITTED_ROWS", 1000)
    facts, page, _ = decide(mixed_table(), *ROLES, "--features", ",".join(FEATURES))
    assert (facts["model"]["n_rows"], abs(facts["evaluation"]["n_rows"] - 600) < 70) == (3000, True)
    assert "20% held out" in page


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--score", "nowhere.csv"], "nowhere.csv"),
        (["--keep", "nope"], "--keep names 'nope'"),
        (["--value", "nope"], "no column 'nope'"),
        (["--budget", 5], "need --value"),
        (["--holdout", 1], "not in the range"),
        (["--max-depth", 3], "No such option"),
    ],
)
def test_a_mistake_gives_one_line_and_no_file(tmp_path, capsys, flags, message):
    mixed_table(500).to_parquet(data := tmp_path / "rows.parquet")
    code, out, err = cli(capsys, "decide", data, *ROLES, "--output", tmp_path / "out", *flags)
    assert (code > 0, out, err.count("\n"), message in err) == (True, "", 1, True)
    assert list(tmp_path.iterdir()) == [data]


@pytest.mark.parametrize(
    ("engine", "more"),
    [
        pytest.param("dask", [], marks=pytest.mark.dask),
        pytest.param("dask", ["--holdout", 0.3, "--id", "id"], marks=pytest.mark.dask),
        pytest.param("spark", ["--id", "id"], marks=pytest.mark.spark),
    ],
)
def test_every_engine_makes_the_same_decision(decide, tmp_path, engine, more):
    flags = [*ROLES, "--features", ",".join(FEATURES), "--sample-weight", "weight", *more]
    flags += ["--value", 1, "--cost", 0.5, "--budget", 300]
    facts, _, listed = decide(mixed_table(arms=3), *flags)
    model = (tmp_path / "out" / "model.rattus").read_bytes()
    command = ["rattus-dist", "decide", "rows.parquet", "--output", "out", "--engine", engine]
    printed = succeed([*command, *flags, "--json"], tmp_path)
    assert json.loads(printed)["decision"] == facts["decision"]
    assert (tmp_path / "out" / "model.rattus").read_bytes() == model
    found = pd.read_parquet(tmp_path / "out" / "scores.parquet").sort_values("id")
    assert found.action.tolist() == listed.action.tolist()
    assert not (tmp_path / "out" / "scores.csv").exists()


@pytest.mark.parametrize("role", ["sample_weight", "propensity"])
@expects("chance of some arm", "that a line treats")
def test_totals_are_of_the_list_whatever_is_weighted_or_trimmed(role):
    def campaign(seed):
        random = np.random.default_rng(seed)
        rows = pd.DataFrame(
            {"id": np.arange(6000), "x": np.arange(6000) % 3, "z": random.random(6000)}
        )
        rows["given"] = np.where(rows.z < 0.2, 0, 0.2 + 0.3 * rows.x)
        rows["arm"] = 1 * (random.random(6000) < (rows.given if role == "propensity" else 0.5))
        return rows.assign(y=rows.arm * rows.x + random.normal(size=6000) / 100)

    columns = {"features": ["x"], "id_col": "id", role: "given"}
    model = fit(ensemble(), campaign(0), **columns)
    rows, policy = campaign(1), Policy(1, 0.5, 1500)
    listed, found = policy.assign(model, rows, id_col="id"), policy.evaluate(model, rows)
    assert (found.rows.tolist(), found.cost.sum()) == ([3000, 3000], 1500)
    assert_allclose(found.total.iloc[0], (listed.action * (listed.x - 0.5)).sum(), rtol=0.005)
    assert_allclose(found.total.iloc[1], 3500 - 3000, rtol=0.01)
    last = policy.curve(model, rows).iloc[-1]
    assert_allclose(last[["budget", "share", "gain"]], [2000, 2 / 3, 4000], rtol=0.005)


def test_a_model_that_has_turned_harmful_is_not_followed(tmp_path):
    rows = mixed_table().assign(y=lambda one: one.arm + one.x)
    model, later = fit(ensemble(), rows), mixed_table(seed=1).assign(y=lambda one: one.x - one.arm)
    write_report(model, later, tmp_path / "page", policy=Policy(1, 0.5), noun="patients")
    text = text_of((tmp_path / "page").read_text())
    assert "Treat no one. Treated 0 0% of 3,000 patients" in text and "which are not these" in text


def test_another_outcome_is_not_compared_with_the_predictions(tmp_path):
    model = fit(HonestSignificanceTree(2, random_state=0), mixed_table())
    rows = mixed_table(seed=1).assign(cents=lambda one: 100 * one.y)
    found = write_report(model, rows, tmp_path / "page", "cents")
    page = (tmp_path / "page").read_text()
    assert "Predicted" not in page + repr(found)
    effects = re.findall(
        r'<td class="n(?: harm)?">\s*([-+][\d.]+) ', page.split('id="segments"')[1]
    )
    assert max(map(float, effects)) > 50


def test_the_charts_of_many_arms_show_a_few(tmp_path):
    rows = mixed_table(8000, arms=16).assign(arm=lambda one: "a long name, " * 4 + one.arm.map(str))
    model = fit(HonestSignificanceTree(1, control=min(rows.arm), random_state=0), rows[:4000])
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "constrained_layout")
        write_report(model, rows[4000:], tmp_path / "page")
    assert "The chart shows 4 of the 15 treatments" in (tmp_path / "page").read_text()


def test_score_prints_each_actions_count_and_cost(tmp_path, capsys):
    (rows := mixed_table(arms=3)).to_parquet(tmp_path / "rows.parquet")
    fit(HonestSignificanceTree(2, random_state=0), rows).save(tmp_path / "model")
    flags = ["score", tmp_path / "rows.parquet", "--model", tmp_path / "model", "--keep", "id"]
    flags += [
        "--output",
        tmp_path / "out.csv",
        "--value",
        1,
        "--cost",
        "1=0.2",
        "--cost",
        "2=weight",
    ]
    found = pd.DataFrame(cli(capsys, *flags, "--json")[1]["actions"])
    action = pd.read_csv(tmp_path / "out.csv").action
    assert found.rows.tolist() == np.bincount(action).tolist()
    assert_allclose(found.cost, [0, 0.2 * found.rows[1], rows.weight[action == 2].sum()])
    assert re.search(rf"\n  2 +{found.rows[2]:,} ", cli(capsys, *flags)[1])


def test_a_rule_is_offered_only_if_it_has_a_split_and_a_clear_gain(decide, tmp_path):
    rows, path = mixed_table(4000), tmp_path / "out" / "rule.rattus"
    flags = (*ROLES, "--features", "x,flag", "--cost", 0.6, "--budget", 1000)
    facts, page, _ = decide(rows, *flags, "--value", 1)  # Its best split has no clear gain.
    assert facts["rule"] is None and "No rule of one or two" in page
    facts, page, _ = decide(rows, *(flags := (*flags, "--value", 2)))
    leaves = pd.DataFrame(facts["rule"]["leaves"])
    n_treated = leaves.rows[leaves.action == 1].sum()
    assert load(path).assign(rows).action.sum() == n_treated <= 1000 / 0.6
    assert all(one in text_of(page) for one in leaves.description)
    facts, page, _ = decide(rows.eval("y = weight"), *flags)
    assert facts["rule"] is None and not path.exists() and "No rule of one or two" in page


def churn(n=8000):
    random = np.random.default_rng(0)
    rows = pd.DataFrame({"x": random.random(n), "arm": random.integers(0, 2, n)})
    return rows.assign(y=1 * (random.random(n) < 0.4 - 0.2 * rows.arm * (rows.x > 0.5)))


@pytest.mark.parametrize("prices", [(), ("--value", 300, "--cost", 5)])
def test_less_churn_is_ranked_and_worded_as_more_staying_is(decide, prices):
    facts, page, listed = decide(rows := churn(), *ROLES, "--minimise", *prices)
    assert listed.action[rows.x > 0.55].all()
    top = re.search(r"ranks highest, the effect is (\S+) points", text_of(page))
    assert float(top[1]) == pytest.approx(-20, abs=6) and "Less y" in text_of(page)
    mirrored = decide(rows.assign(y=1 - rows.y), *ROLES, *prices)[0]
    qinis = [run["evaluation"]["overall"][0]["value"] for run in (facts, mirrored)]
    assert qinis[0] == pytest.approx(qinis[1], rel=0.1) and qinis[0] > 0


def test_the_first_screen_gives_the_outcomes_and_the_return(decide):
    prices = ("--minimise", "--value", 300, "--cost", 5, "--currency", "$")
    facts, page, _ = decide(churn(), *ROLES, *prices, "--budget", 10_000)
    brought, text = facts["decision"]["gain"]["value"] + 10_000, text_of(page)
    assert f"Less y {brought / 300:,.0f} at ${10_000 * 300 / brought:.2f} each" in text
    assert f"Return ${brought / 10_000:.2f} for each $1 spent" in text
    assert "More budget would pay" in text
    page = decide(churn(), *ROLES, *prices, "--budget", 1e6)[1]
    assert "More budget would not pay" in text_of(page) and "budget of $1,000,000" in page


def test_a_row_that_the_budget_cannot_buy_does_not_sway_the_decision(decide):
    rows = mixed_table().assign(v=1.0, c=0.3)
    dear = (rows.x > 1) & (rows.colour == "red")
    rows.loc[dear.idxmax(), ["v", "c"]] = 1e5, 500
    flags = ("--features", "x,colour", "--value", "v", "--cost", "c", "--budget", 300)
    facts, _, listed = decide(rows, *ROLES, *flags)
    assert facts["decision"]["kind"] == "model" and not listed.action[dear.idxmax()]


@pytest.mark.parametrize("role", ["--id-col", "--cluster"])
def test_no_customer_is_listed_twice(tmp_path, capsys, role):
    mixed_table().to_parquet(path := tmp_path / "rows.parquet")
    flags = (*ROLES, "--features", "x", role, "household", "--output", tmp_path / "out")
    code, _, said = cli(capsys, "decide", path, *flags)
    assert code == 1 and "--score" in said and not (tmp_path / "out").exists()


def test_a_csv_is_parsed_twice_and_listed_as_it_was_written(tmp_path, capsys, monkeypatch):
    rows = mixed_table(binary=True).assign(y=lambda rows: np.where(rows.y, "Yes", "No"), note="007")
    rows.to_csv(path := tmp_path / "rows.csv", index=False)
    reads, cells = [], csv_source.cells_of
    monkeypatch.setattr(csv_source, "cells_of", lambda *a, **k: reads.append(1) or cells(*a, **k))
    flags = (*ROLES, "--features", "x,colour", "--value", 5, "--cost", 1, "--budget", 500)
    assert cli(capsys, "decide", path, *flags, "--output", tmp_path / "out")[0] == 0
    listed = pd.read_csv(tmp_path / "out" / "scores.csv", dtype=str)
    assert len(reads) == 2 and listed[["y", "note"]].equals(rows[["y", "note"]].astype(str))


def test_a_rule_names_only_the_features_that_it_may():
    model = fit(ensemble(), rows := mixed_table())
    rule = PolicyTree(Policy(1, 0.7)).fit(model, rows, features=["colour"])
    assert rule.assign(rows[["colour"]]).action.nunique() == 2
    with pytest.raises(ParameterError, match="some of the model's"):
        PolicyTree().fit(model, rows, features=["weight"])


def test_a_rule_with_no_cluster_left_to_measure_it_is_unmeasured():
    model = fit(ensemble(), rows := mixed_table())
    tables = (rows.assign(store=first + rows.household % 3) for first in range(0, 30, 3))
    gains = [PolicyTree().fit(model, table, cluster="store").gains_.value.model for table in tables]
    assert 0 < np.isnan(gains).sum() < len(gains)
