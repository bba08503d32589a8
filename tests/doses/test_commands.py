"""A dose from the command line, in the report, and in the scheduled job."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

from rattus_dist import DataError, Policy, load, write_report
from rattus_dist.deciding.holdout import is_held_out
from tests.deciding.test_decide import text_of
from tests.doses.tables import FEATURES, dose_table, fitted, response
from tests.helpers import bits, cli, expects

ROLES = ["--outcome", "y", "--dose", "dose", "--features", ",".join(FEATURES), "--seed", 1]


@pytest.mark.parametrize(
    ("doses", "flags"),
    [
        ("mass at 0", ["--budget", 4000]),
        ("levels", ["--holdout", 0.3, "--sample-weight", "weight", "--cluster", "household"]),
        ("chosen", ["--estimate-propensity", "--budget", 9000, "--monotone", "increasing"]),
    ],
)
@expects("seldom or never given")
def test_the_decision_is_of_the_list(doses, flags, tmp_path, capsys):
    dose_table(8000, doses=doses).to_parquet(path := tmp_path / "rows.parquet")
    asked = ["decide", path, *ROLES, "--value", 10, "--cost", 0.1, "--output", tmp_path, "--json"]
    code, facts, said = cli(capsys, *asked, *flags, *["--score", path] * ("--cluster" in flags))
    assert code == 0, said
    listed, decision = pd.read_csv(tmp_path / "scores.csv"), facts["decision"]
    counts = {one["action"]: one["rows"] for one in decision["actions"] if one["rows"]}
    assert (decision["kind"], counts) == ("model", listed.action.value_counts().to_dict())
    cost = sum(one["cost"] for one in decision["actions"])
    assert cost == pytest.approx(0.1 * listed.action.sum())
    assert "--budget" not in flags or 0 <= flags[flags.index("--budget") + 1] - cost < 3
    pairs = np.column_stack([listed.get("supported_from", 0 * listed.x), listed.action])
    assert np.diff(pairs).min() >= 0
    gain, truth = decision["gain"], np.diff(10 * response(listed, pairs) - 0.1 * pairs).sum()
    assert abs(gain["value"] - truth) < gain["upper"] - gain["lower"] < truth
    page = text_of((tmp_path / "report.html").read_text())
    assert f"Give {(np.diff(pairs) > 0).sum():,} customers doses of" in page
    assert "What the dose does" in page
    assert "nan" not in page.split()


def test_a_dose_that_does_nothing_is_not_given(tmp_path, capsys):
    dose_table(shape="flat").to_parquet(path := tmp_path / "rows.parquet")
    asked = ["decide", path, *ROLES, "--value", 1, "--cost", 0.1, "--output", tmp_path]
    assert cli(capsys, *asked)[1].startswith("Give everyone a dose of 0.")
    assert not pd.read_csv(tmp_path / "scores.csv").action.any()


def test_train_score_evaluate_and_show(tmp_path, capsys):
    rows, new = dose_table(), dose_table(seed=1)
    data, others, path = (tmp_path / one for one in ("rows.csv", "new.parquet", "model"))
    rows.to_csv(data, index=False)
    new.to_parquet(others)
    prices = ["--value", "0=10", "--value", "30=7", "--cost", "30=3"]
    judged = ["--holdout", 0.3, "--report", tmp_path / "page.html", *prices]
    assert "Variance that" in cli(capsys, "train", data, *ROLES, "--model", path, *judged)[1]
    assert cli(capsys, "train", data, *ROLES, "--model", path)[0] == 0
    model = load(path)
    assert bits(model) == bits(fitted(rows))
    assert "Dose-response ensemble" in cli(capsys, "show", path)[1]
    assert "Dose-response ensemble" in model._repr_html_()
    policy, scored = Policy({0: 10, 30: 7}, 0.1), tmp_path / "scores.csv"
    assert cli(capsys, "score", others, "--model", path, "--output", scored, *prices)[0] == 0
    assert_allclose(pd.read_csv(scored).action, policy.assign(model, new).action)
    facts = cli(capsys, "evaluate", others, "--model", path, "--dose", "dose", *prices, "--json")[1]
    assert facts["policy"][0]["gain"] == pytest.approx(policy.evaluate(model, new).gain.iloc[0])
    for asked, message in (
        (["export", path, "--sql", tmp_path / "q.sql"], "SQL is for arms"),
        (
            ["score", others, "--model", path, "--output", scored, "--explain"],
            "explain is for arms",
        ),
        (["train", data, *ROLES, "--model", path, "--estimator", "tree"], "not by a tree"),
        (["train", data, *ROLES, "--model", path, "--control", 0], "no parameter 'control'"),
        (["train", data, *ROLES, "--model", path, "--treatment", "dose"], "one of --treatment"),
    ):
        code, _, said = cli(capsys, *asked)
        assert code
        assert message in said.splitlines()[-1]


@expects("by more than chance")
def test_a_report_says_if_the_doses_were_not_drawn_at_random(drawn, tmp_path):
    for doses, is_suspect in (("levels", False), ("chosen", True)):
        rows = dose_table(seed=3, doses=doses)
        write_report(drawn, rows, tmp_path / "page.html", estimate_propensity=False)
        assert (
            "The doses differ in z" in text_of((tmp_path / "page.html").read_text())
        ) == is_suspect
    with pytest.raises(DataError, match=r"doses differ with 'z'.*strata"):
        write_report(drawn, rows, tmp_path / "page.html")


def test_the_job_promotes_rejects_and_scores_as_the_doses_change(tmp_path, capsys):
    (tmp_path / "job.toml").write_text(
        'data = { path = "lake.parquet", outcome = "y", dose = "dose", id_col = "id", '
        f'features = {FEATURES} }}\nstore.path = "store"\n'
        "policy = { value = 10, costs = 0.2, budget = 9000 }\n"
        'score = { path = "lake.parquet", output = "out.csv" }'
    )

    def run(rows):
        rows.to_parquet(tmp_path / "lake.parquet")
        code, facts, said = cli(capsys, "retrain", tmp_path / "job.toml", "--json")
        assert code in (0, 3), said
        listed = pd.read_csv(tmp_path / "out.csv").action
        assert facts["decision"]["actions"] == facts["actions"]
        assert set(listed) <= set(load(tmp_path / "store").doses_)
        assert 8990 < 0.2 * listed.sum() <= 9000 + 1e-6
        return facts

    assert run(dose_table(10_000, 1, "levels"))["event"] == "promoted"
    rows = dose_table(10_000, 2)
    scrambled = run(rows.assign(y=rows.y.sample(frac=1, random_state=0).to_numpy()))
    assert (scrambled["current"], "scrambled" in scrambled["reason"]) == (1, True)
    is_held = is_held_out(pa.array(rows.id), "id", 0.2)
    misled = run(rows.assign(y=rows.y - ~is_held * rows.x * rows.dose / 10))
    assert (misled["current"], "worse than the current" in misled["reason"]) == (1, True)
    assert misled["decision"]["gain"]["lower"] > 0
    shifted = run(dose_table(40_000, 3, "mass at 0").query("dose == 0 or id % 3 == 0"))
    assert shifted["event"] == "promoted"
    assert any("doses have shifted" in one for one in shifted["cautions"])


@pytest.mark.parametrize("form", ["{:g}%", "${:.2f}"])
def test_a_dose_in_a_csv_is_read_as_other_numbers_are(tmp_path, capsys, form):
    rows = dose_table(1500).assign(dose=lambda one: (one.dose // 10 * 10).map(form.format))
    rows.to_csv(tmp_path / "a.csv", index=False)
    flags = ["--outcome", "y", "--dose", "dose", "--features", ",".join(FEATURES)]
    assert cli(capsys, "train", tmp_path / "a.csv", *flags, "--model", tmp_path / "m")[0] == 0
    assert load(tmp_path / "m").doses_ == ([0, 0.1, 0.2] if "%" in form else [0, 10, 20])
    assert cli(capsys, "evaluate", tmp_path / "a.csv", "--model", tmp_path / "m")[0] == 0
