"""What the job decides as the world and the table change."""

import re
import subprocess
import sys
from datetime import date
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from rattus_dist import ParameterError, load, read_table
from rattus_dist.deciding.holdout import is_held_out
from rattus_dist.files import conditions, filters
from rattus_dist.reporting import pictures
from rattus_dist.retraining import comparison
from rattus_dist.retraining.config import Promotion
from rattus_dist.retraining.promotion import Lead, Measure, promotes
from tests.helpers import bits, cli, expects

pytestmark = expects("There is no split")

DAY = pd.Timedelta(days=1)


def week(seed, inside=0.2, outside=0.0, slope=0.3, n=20_000):
    random = np.random.default_rng(seed)
    rows = pd.DataFrame({"id": np.arange(n) + seed * 10**6, "arm": random.integers(0, 2, n)})
    rows[["x", "z"]] = random.random((n, 2))
    rows["shop"] = random.choice(["a", "b"], n)
    chance = 0.15 + slope * rows.z + rows.arm * np.where(rows.x > 0.5, inside, outside)
    return rows.assign(y=1 * (random.random(n) < chance))


class Job:
    def __init__(self, folder, capsys):
        self.folder, self.capsys, self.store = folder, capsys, folder / "store"

    def write(self, rows, features=("x", "z", "shop"), outcome="y", store="", depth=2):
        rows.to_parquet(self.folder / "lake.parquet")
        (self.folder / "job.toml").write_text(
            f'data = {{ path = "lake.parquet", outcome = "{outcome}", treatment = "arm", '
            f'id_col = "id", features = {list(features)} }}\nstore.path = "store"\n{store}\n'
            f'model.estimator = "tree"\nmodel.parameters.max_depth = {depth}\n'
            'model.parameters.adjust = "none"\npolicy = { value = 10, costs = 1 }\n'
            'score = { path = "lake.parquet", output = "out.csv" }'
        )
        return self.folder / "job.toml"

    def run(self, rows, **options):
        code, found, err = cli(self.capsys, "retrain", self.write(rows, **options), "--json")
        return (found or {}) | {"code": code, "err": err}

    @property
    def treated(self):
        return pd.read_csv(self.folder / "out.csv").action.mean()


@pytest.fixture
def job(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(pictures, "find_spec", lambda _: None)
    return Job(tmp_path, capsys)


@pytest.mark.parametrize(
    ("accuracy", "gain", "passes"),
    [
        (0, 0, True),
        (-2, 0, False),
        (-2, None, False),
        (3, -2, False),
        (-2, 3, True),
        (np.nan, 0, True),
    ],
)
def test_a_model_passes_unless_it_is_clearly_worse(accuracy, gain, passes):
    lead = Lead(Measure(accuracy, 1), None if gain is None else Measure(gain, 1))
    assert promotes(Promotion(), {"it": lead}, None)[0] == passes


@pytest.mark.parametrize("slope", [0.3, 0])
@pytest.mark.parametrize("effects", [(-0.1, -0.1), (0.02, 0), (0, 0)])
def test_a_treatment_that_harms_or_fades_is_dropped_within_two_runs(job, effects, slope):
    job.run(week(1, slope=slope))
    assert 0.45 < job.treated < 0.55
    first, _ = (job.run(week(seed, *effects, slope)) for seed in (2, 3))
    assert (job.treated, "LOSING MONEY" in first["err"]) == (0, True)
    assert first["event"] == "promoted" or not slope


@pytest.mark.parametrize("scrambled", [["y"], ["x", "z"]])
def test_scrambled_rows_are_refused_for_as_long_as_they_last(job, scrambled):
    job.run(week(1))
    for seed in (2, 3):
        rows = week(seed)
        rows[scrambled] = rows[scrambled].to_numpy()[::-1]
        found = job.run(rows)
        assert (found["code"], found["current"], "scrambled" in found["reason"]) == (3, 1, True)
    assert "scrambled" not in job.run(week(4))["reason"]


def test_small_losses_cannot_add_up(job, monkeypatch):
    def lead(_, version, over):
        return Lead(Measure(over - version if over else 9, 1), None)

    monkeypatch.setattr(comparison._Standing, "lead", lead)
    found = [job.run(week(seed, n=4000)) for seed in (1, 2, 3)]
    assert [one["current"] for one in found] == [1, 2, 2]
    assert "worse than version 1, the best so far" in found[2]["reason"]


def test_the_lead_is_the_paired_r_loss(job):
    job.run(rows := week(1), depth=0)
    found = job.run(rows)
    old, new = map(load, sorted(job.store.glob("versions/*/stand-in.rattus")))
    held = rows[is_held_out(pa.array(rows.id), "id", 0.2)]
    centred, left = held.arm - held.arm.mean(), held.y - held.y.mean()
    before, after = ((left - centred * one.predict(held)) ** 2 for one in (old, new))
    lead, scale = found["metrics"]["leads"]["the current model"]["accuracy"], (centred**2).mean()
    assert lead["value"] == pytest.approx((before - after).mean() / scale)
    assert lead["se"] == pytest.approx((before - after).sem() / scale, rel=0.2)


@expects("were not seen")
def test_drift_is_named(job):
    assert job.run(week(1))["cautions"] == job.run(week(2))["cautions"] == []
    rows = week(3).query("arm == 1 or id % 2 == 0")
    rows = rows.assign(
        z=100 * rows.z, x=rows.x.where(rows.id % 3 > 0), shop=rows.shop.replace("b", "c")
    )
    text = " ".join(job.run(rows)["cautions"])
    for change in ("'x' is missing in 33%", "'z' has shifted", "unseen levels in 5", "arm 1 has 6"):
        assert change in text


def test_renumbered_ids_a_retired_feature_and_a_changed_outcome(job):
    job.run(rows := week(1))
    assert "renumbered" in job.run(rows.assign(id=rows.id + 7))["cautions"][0]
    assert job.run(week(2), features=["x", "z"])["cautions"] == []
    found = job.run(week(3).drop(columns="z"), features=["x"])
    assert (found["event"], "it needs 'z'" in found["cautions"][0]) == ("promoted", True)
    found = job.run(week(4).assign(spend=1.5), outcome="spend")
    assert (found["code"], "predicts the outcome 'y'" in found["err"]) == (1, True)


def test_a_hold_lasts_until_it_is_released(job, capsys):
    job.run(week(1), depth=0)
    first = bits(load(job.store))
    job.run(week(2))
    assert cli(capsys, "rollback", job.store, "--hold")[1] == "Current version: 1, on hold\n"
    for seed, code in ((2, 0), (3, 3), (3, 3)):
        found = cli(capsys, "retrain", job.write(week(seed)))
        assert (found[0], "Promoted" in found[1], bits(load(job.store))) == (code, False, first)
    assert cli(capsys, "release", job.store)[1] == "Current version: 1\n"
    assert job.run(week(3))["current"] == 6
    log = cli(capsys, "versions", job.store, "--json")[1]["log"]
    assert [one["format"] for one in log] == [3] * 6


def test_retention_keeps_the_newest_the_current_and_its_predecessor(job, capsys):
    for seed, depth in enumerate((0, 0, 1, 1, 0)):
        found = job.run(week(seed), store="store.keep = 1", depth=depth)
    kept = sorted(int(path.name[:6]) for path in (job.store / "versions").iterdir())
    assert (found["current"], kept) == (4, [3, 4, 5])
    assert "no longer kept" in cli(capsys, "rollback", job.store, "--to", 1)[2]
    assert cli(capsys, "rollback", job.store)[1] == "Current version: 3\n"


def test_a_log_in_a_file_has_times_and_no_bars(job):
    script = (
        "from rattus_dist import progress; progress.QUIET_SECONDS = 0\n"
        "from rattus_dist.cli.main import main; main()"
    )
    with open(job.folder / "log", "wb") as log:
        subprocess.run([sys.executable, "-c", script, "retrain", job.write(week(1))], stderr=log)
    lines = (job.folder / "log").read_bytes().split(b"\n")[:-1]
    assert any(b"tasks" in line for line in lines)
    assert all(re.fullmatch(rb"\d{4}-\d\d-\d\dT[\d:+-]+ [^\r]+", line) for line in lines)


def advice(found):
    return re.search(r'class="do">(.*?)</p>', Path(found["report"]).read_text())[1]


def test_the_list_is_the_reports_whichever_version_writes_it(job, capsys):
    def check(found, kind, version):
        n_treated = round(20_000 * job.treated)
        assert (found["decision"]["kind"], found["decision"]["version"]) == (kind, version)
        assert found["decision"]["actions"] == found["actions"]
        assert found["actions"][1] == {"action": 1, "rows": n_treated, "cost": n_treated}
        assert (f" {n_treated:,} customers" if n_treated else "Treat no one.") in advice(found)

    check(job.run(week(1)), "model", 1)
    check(found := job.run(week(2).assign(y=week(3).y)), "model", 1)
    assert (found["event"], found["decision"]["gain"]["value"]) == ("rejected", None)
    cli(capsys, "rollback", job.store, "--to", 1, "--hold")
    for is_new in (True, False):
        check(found := job.run(week(4, -0.1, -0.1)), "no one", 1)
        assert (found["event"], found["is_new"]) == ("held", is_new)


def test_other_prices_make_another_decision(job, capsys):
    first, path = job.run(week(1)), job.folder / "job.toml"
    path.write_text(path.read_text().replace("costs = 1", "costs = 9") + '\nreport.currency = "€"')
    found = cli(capsys, "retrain", path, "--json")[1]
    assert (first["decision"]["kind"], found["version"], job.treated) == ("model", 2, 0)
    assert "costs €9." in Path(found["report"]).read_text()


def test_a_window_rolls_and_its_date_is_recorded(job, capsys, monkeypatch):
    rows = week(1).assign(day=lambda one: (pd.Timestamp("2026-03-01") + one.id % 10 * DAY).dt.date)
    path = job.write(rows)
    path.write_text(path.read_text().replace("outcome", 'filters = ["day >= today - 3"], outcome'))
    for day, first, n_rows in ((10, "2026-03-07", 8000), (11, "2026-03-08", 6000)):
        monkeypatch.setattr(conditions, "today", partial(date, 2026, 3, day))
        report = cli(capsys, "retrain", path, "--json")[1]["report"]
        run = cli(capsys, "versions", job.store, "--json")[1]["log"][-1]["run"]
        assert (run["data"]["filters"], run["rows"]["count"]) == ([f"day >= {first}"], n_rows)
        assert first in Path(report).read_text()
        assert (
            len(read_table(job.folder / "lake.parquet", filters="day>=TODAY-3").to_arrow())
            == n_rows
        )
    assert filters.parse_filters(["status = 'today'"])[0].texts == ("today",)
    with pytest.raises(ParameterError, match="today - 30"):
        filters.parse_filters("day > today - 2 weeks")


def test_a_log_of_sends_gives_a_list_of_their_customers(job):
    sends = week(0, n=4000).assign(customer=np.arange(4000) // 2)
    sends[::2].drop(columns="id").to_parquet(job.folder / "people.parquet")
    text = (path := job.write(sends)).read_text().replace("id_col", 'cluster = "customer", id_col')
    path.write_text(text.replace('"lake.parquet", output', '"people.parquet", output'))
    assert cli(job.capsys, "retrain", path)[0] == 0
    assert pd.read_csv(job.folder / "out.csv").customer.tolist() == list(range(2000))


def test_pairs_are_held_out_whole_or_not_at_all(job):
    path = job.write(week(0, n=4000).assign(pair=np.arange(4000) // 2, arm=np.arange(4000) % 2))
    path.write_text(path.read_text().replace("id_col", 'strata = ["pair"], id_col'))
    assert "as the cluster too" in cli(job.capsys, "retrain", path)[2]
    path.write_text(path.read_text().replace("id_col", 'cluster = "pair", id_col'))
    assert cli(job.capsys, "retrain", path)[0] == 0
