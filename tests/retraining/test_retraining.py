"""The scheduled job and its store."""

import errno
import os
import re
import shutil
import signal
import subprocess
import sys

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from deltalake import write_deltalake
from numpy.testing import assert_allclose, assert_array_equal

from rattus_dist import ModelFileError, RattusWarning, load, make_campaign, read_table
from rattus_dist.deciding import holdout
from rattus_dist.deciding.holdout import is_held_out
from rattus_dist.demo import FEATURES
from rattus_dist.engines.local import FileTable
from rattus_dist.files import storage
from rattus_dist.files.storage import Location
from rattus_dist.kernels.draws import Stream, seeds
from rattus_dist.kernels.hashing import chained
from rattus_dist.models.store import Store
from rattus_dist.reading.columns import labels
from rattus_dist.retraining import job
from tests.helpers import FIXTURES, bits, cli, expects, free_port, service, small_forest
from tests.spark_support import ROOT, spark_submit

NIGHT = 30_000


def night(number, scrambled=False, n_rows=NIGHT):
    rows = make_campaign(n_rows, number, number * 10**6).drop(columns="true_uplift")
    return (
        rows.assign(bought=rows.bought.sample(frac=1, random_state=0).to_numpy())
        if scrambled
        else rows
    )


def write_config(folder, data="lake", store="store", extra="", name="retrain.toml", seed=0):
    (folder / name).write_text(f"""
        [data]
        path = "{data}"
        outcome = "bought"
        treatment = "group"
        control = "control"
        id_col = "customer_id"
        features = {FEATURES}
        [model]
        preset = "paper"
        seed = {seed}
        parameters = {{ n_estimators = 20, max_depth = 3, max_features = "none" }}
        [store]
        path = "{store}"
        {extra}
    """)
    return folder / name


def files_in(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_an_ensemble_succeeds_a_forest(tmp_path, capsys):
    night(1).to_parquet(tmp_path / "lake.parquet")
    config = write_config(tmp_path, "lake.parquet")
    assert cli(capsys, "retrain", config)[0] == 0
    settings = re.compile(r'preset = "paper".*?}', re.S)
    config.write_text(settings.sub('estimator = "ensemble"', config.read_text()))
    code, found, _ = cli(capsys, "retrain", config, "--json")
    assert (code, found["current"], load(tmp_path / "store").stages_.t2["terms"] > 30) == (
        0,
        2,
        True,
    )


def test_three_nights_on_a_growing_delta_table(tmp_path, capsys):
    scoring = (
        '[policy]\nvalue = 40\ncosts = 0.5\nbudget = 100\n[score]\npath = "lake"\noutput = "scores"'
    )
    config, lake, store = (
        write_config(tmp_path, extra=scoring),
        tmp_path / "lake",
        tmp_path / "store",
    )

    def run(expected_code):
        code, found, err = cli(capsys, "retrain", config, "--json")
        assert code == expected_code, err
        return found["version"], found["event"], found["current"], found["is_new"]

    write_deltalake(lake, night(1))
    assert run(0) == (1, "promoted", 1, True)
    first = bits(load(store))
    training = night(1)[~is_held_out(pa.array(night(1).customer_id), "id", 0.2)]
    by_hand = small_forest(n_estimators=20, max_features=None, control="control", random_state=0)
    roles = {"y": "bought", "treatment": "group", "features": FEATURES, "id_col": "customer_id"}
    assert first == bits(by_hand.fit(night(1), **roles))
    stand_in = load(next(store.glob("versions/*/stand-in.rattus")))
    assert bits(stand_in) == bits(by_hand.fit(training, **roles))

    write_deltalake(lake, night(2, scrambled=True, n_rows=3 * NIGHT), mode="append")
    assert run(3) == (2, "rejected", 1, True)
    assert bits(load(store)) == first
    before = files_in(store)
    assert run(3) == (2, "rejected", 1, False)
    assert files_in(store) == before

    write_deltalake(
        lake,
        pd.concat([night(2), night(3)], ignore_index=True),
        mode="overwrite",
        predicate="customer_id >= 2000000",
    )
    assert run(0) == (3, "promoted", 3, True)
    scores = pd.read_parquet(tmp_path / "scores").sort_values("customer_id")
    assert scores.columns.tolist() == ["customer_id", "uplift", "action", "expected_gain"]
    assert_array_equal(scores.uplift, load(store).predict(pd.concat(map(night, (1, 2, 3)))))
    assert (scores.action == "email").sum() == 200

    assert cli(capsys, "rollback", store)[1] == "Current version: 1\n"
    assert bits(load(store)) == first
    assert run(0) == (3, "superseded", 1, False)
    assert "none to go back to" in cli(capsys, "rollback", store)[2]
    assert "no version 4" in cli(capsys, "rollback", store, "--to", 4)[2]
    listed = cli(capsys, "versions", store, "--json")[1]["log"]
    assert [one["event"] for one in listed] == [
        "promoted",
        "rejected",
        "promoted",
        "rolled back",
        "decided",
    ]
    assert [one["run"]["data"]["version"] for one in listed[:3]] == [0, 1, 2]
    assert cli(capsys, "versions", store)[1].startswith("*    1")
    assert "Rejected" in next(store.glob("versions/000002-*/report.html")).read_text()


def test_the_holdout_depends_on_the_ids_value_alone():
    ids = pa.array(np.arange(-50_000, 50_000))
    held = is_held_out(ids, "id", 0.2)
    assert held.mean() == pytest.approx(0.2, abs=0.005)
    for kind in (pa.int32(), pa.float64(), pa.string(), pa.decimal128(22, 2)):
        assert_array_equal(is_held_out(ids.cast(kind), "id", 0.2), held)
    assert held[is_held_out(ids, "id", 0.1)].all()


@pytest.fixture
def lake(tmp_path, capsys):
    """A store with one model, and a table that has grown since."""
    (tmp_path / "lake").mkdir()
    night(1).to_parquet(tmp_path / "lake" / "1.parquet")
    assert cli(capsys, "retrain", write_config(tmp_path))[0] == 0
    night(2).to_parquet(tmp_path / "lake" / "2.parquet")
    return tmp_path


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        ("[holdout]\nfraction = 0.3", "has trained on rows"),
        ("[holdout]\nfracton = 0.1", "holdout.fracton is not a known key (did you mean fraction?)"),
        ("[engin]", "engin is not a known key (did you mean engine?)"),
        ('[holdout]\nfraction = "0.1"', "holdout.fraction: Expected `float`, got `str`"),
        ("[score]", "score.path is missing"),
        ('[score]\npath = "lake"\noutput = "store"', "would change the input"),
        ('[score]\npath = "lake"\noutput = "retrain.toml"\noutput_format = "csv"', "would change"),
        ("[policy]\nvalue = 1\nbudget = -1", "budget must be"),
        ("not toml", "not valid TOML"),
    ],
)
def test_a_bad_configuration_fails_and_changes_nothing(lake, capsys, extra, message):
    before = files_in(lake / "store")
    code, _, err = cli(capsys, "retrain", write_config(lake, extra=extra))
    assert (code, message in err) == (1, True), err
    assert files_in(lake / "store") == before


def test_a_store_needs_no_hard_links_and_outlives_a_stale_claim(lake, capsys, monkeypatch):
    def link(*_):
        raise OSError(errno.ENOSYS, "Function not implemented")

    monkeypatch.setattr(os, "link", link)
    monkeypatch.setattr(storage, "CLAIM_SECONDS", 0.1)
    (lake / "store/log/.000002.json.claim").touch()
    rival = write_config(lake, name="rival.toml", seed=1)
    assert race(capsys, monkeypatch, lake / "retrain.toml", rival)["version"] == 3
    assert sorted(os.listdir(lake / "store/log")) == [f"00000{k}.json" for k in (1, 2, 3)]


def test_a_store_that_cannot_commit_says_so_before_reading(lake, capsys, monkeypatch):
    def replace(*_):
        raise OSError(errno.EROFS, "Read-only file system")

    monkeypatch.setattr(os, "replace", replace)
    monkeypatch.setattr(os, "link", replace)
    before = files_in(lake / "store")
    code, _, err = cli(capsys, "retrain", lake / "retrain.toml")
    assert (code, "Cannot commit to the store" in err, "Reading" in err) == (1, True, False)
    assert files_in(lake / "store") == before


@pytest.mark.parametrize(("rows_for_segments", "n_scans"), [(10**9, 4), (1, 3)])
def test_a_run_scans_its_table_at_most_four_times(
    lake, capsys, monkeypatch, rows_for_segments, n_scans
):
    scans, scan = [], FileTable.scan
    monkeypatch.setattr(FileTable, "scan", lambda *args: scans.append(1) or scan(*args))
    monkeypatch.setattr(holdout, "_ROWS_FOR_SEGMENTS", rows_for_segments)
    config = write_config(lake, extra="[policy]\nvalue = 40\ncosts = 0.5\nbudget = 100")
    assert cli(capsys, "retrain", config)[0] == 0
    assert len(scans) == n_scans


def test_an_id_with_a_point_stays_on_the_side_that_its_store_gave_it(tmp_path, capsys, monkeypatch):
    rules, split = [], job.split
    monkeypatch.setattr(job, "split", lambda *args: rules.append(args[2]) or split(*args))
    night(1).to_parquet(tmp_path / "lake")
    shutil.copytree(FIXTURES / "store-v1", tmp_path / "old")
    for store in ("new", "old"):
        cli(capsys, "retrain", write_config(tmp_path, store=store))
    whole, pointed = (
        pa.table({"customer_id": [f"{i}{end}" for i in range(200)]}).to_batches()[0]
        for end in ("", ".0")
    )
    assert_array_equal(rules[0].holds(pointed), rules[1].holds(whole))
    with pytest.warns(RattusWarning, match="end in .0"):
        as_text = chained(chained(0, labels(pointed[0]).words()), seeds(0, Stream.HOLDOUT))
        assert_array_equal(rules[1].holds(pointed), as_text < rules[1].fraction * 2.0**64)


KILLER = """
import os, signal, sys
from importlib import import_module
from rattus_dist.cli.main import main

module, name, fatal_call = import_module(sys.argv[1]), sys.argv[2], int(sys.argv[3])
real, calls = getattr(module, name), []
def strike(*args, **kwargs):
    result = real(*args, **kwargs)
    calls.append(1)
    if len(calls) == fatal_call:
        os.kill(os.getpid(), signal.SIGKILL)
    return result
setattr(module, name, strike)
main(sys.argv[4:])
"""
STEPS = {
    "read": ("rattus_dist.deciding.holdout", "merged_profiles", 1, False),
    "fit": ("rattus_dist.retraining.job", "held_out_trial", 1, False),
    "evaluate": ("rattus_dist.retraining.job", "compare", 1, False),
    # The store is first tried with two writes.
    "model drafted": ("os", "fsync", 3, False),
    "stand-in drafted": ("os", "fsync", 4, False),
    "report drafted": ("os", "fsync", 5, False),
    "entry drafted": ("os", "fsync", 6, False),
    "committed": ("os", "link", 2, True),
    "scores drafted": ("os", "fsync", 7, True),
}


@pytest.mark.parametrize("step", STEPS)
def test_a_kill_at_any_step_leaves_a_whole_store_and_a_rerun_finishes(lake, capsys, step):
    *target, is_committed = STEPS[step]
    first, scores = bits(load(lake / "store")), lake / "scores.parquet"
    config = write_config(lake, extra='[score]\npath = "lake"\noutput = "scores.parquet"')
    killed = subprocess.run([sys.executable, "-c", KILLER, *map(str, target), "retrain", config])
    assert killed.returncode == -signal.SIGKILL
    assert (bits(load(lake / "store")) != first, scores.exists()) == (is_committed, False)
    code, found, _ = cli(capsys, "retrain", config, "--json")
    assert (code, found["version"], found["is_new"]) == (0, 2, not is_committed)
    assert (len(list(lake.glob("store/versions/*"))), len(pd.read_parquet(scores))) == (
        2,
        2 * NIGHT,
    )


@pytest.mark.parametrize("failing_call", [1, 2, 3, 4, 5, 6])
def test_a_failing_write_leaves_the_store_as_it_was(lake, capsys, monkeypatch, failing_call):
    before, calls = files_in(lake / "store"), []

    def fsync(_):
        calls.append(1)
        if len(calls) == failing_call:
            raise OSError("No space left on device")

    monkeypatch.setattr(os, "fsync", fsync)
    assert cli(capsys, "retrain", lake / "retrain.toml")[0] == 1
    assert files_in(lake / "store") == before


def race(capsys, monkeypatch, config, rival):
    """Run `config`, letting `rival` commit between its comparison and its own commit."""
    commit = Store._commit

    def outrun(store, entry):
        monkeypatch.setattr(Store, "_commit", commit)
        assert cli(capsys, "retrain", rival)[0] == 0
        commit(store, entry)

    monkeypatch.setattr(Store, "_commit", outrun)
    return cli(capsys, "retrain", config, "--json")[1]


@pytest.mark.parametrize("seed", [0, 1])
def test_a_run_that_is_outrun_decides_again(lake, capsys, monkeypatch, seed):
    found = race(
        capsys, monkeypatch, lake / "retrain.toml", write_config(lake, name="rival.toml", seed=seed)
    )
    log = Store(Location.from_url(lake / "store")).log()
    assert (found["version"], found["is_new"]) == (len(log), seed == 1) == (2 + seed, seed == 1)
    assert len(list(lake.glob("store/versions/*"))) == len(log)
    if seed == 1:
        rival, compared = (log[j].run["metrics"]["overall"][j - 1]["value"] for j in (1, 2))
        assert compared == rival


def test_two_processes_at_once_both_land(lake):
    configs = [write_config(lake, name=f"{seed}.toml", seed=seed) for seed in (1, 2)]
    runs = [
        subprocess.Popen([sys.executable, "-m", "rattus_dist", "retrain", one]) for one in configs
    ]
    assert {run.wait(300) for run in runs} <= {0, 3}
    store = Store(Location.from_url(lake / "store"))
    assert sorted(entry.run["parameters"]["random_state"] for entry in store.log()) == [0, 1, 2]
    assert all(store.model_bytes(version) for version in (1, 2, 3))


def test_a_damaged_store_is_reported(lake):
    model = next(lake.glob("store/versions/*/model.rattus"))
    model.write_bytes((FIXTURES / "tree-v1.rattus").read_bytes())
    with pytest.raises(ModelFileError, match="not the model that was stored"):
        load(lake / "store")
    for content, message in (('{"format": 4}', "newer"), ("{", "damaged")):
        (lake / "store" / "log" / "000001.json").write_text(content)
        with pytest.raises(ModelFileError, match=message):
            load(lake / "store")


def test_a_store_of_format_1_opens_and_goes_on(tmp_path, capsys):
    """The fixture is never rewritten. Its metrics pin which rows are held out."""
    shutil.copytree(FIXTURES / "store-v1", tmp_path / "store")
    recorded = cli(capsys, "versions", tmp_path / "store", "--json")[1]["log"][0]["run"]["metrics"]
    assert load(tmp_path / "store").arms_ == ["control", "email"]
    pd.read_csv(FIXTURES / "campaign-v1.csv.gz").to_parquet(tmp_path / "lake")
    found = cli(capsys, "retrain", write_config(tmp_path, seed=9), "--json")[1]
    assert (found["version"], found["metrics"]["n_rows"]) == (2, recorded["n_rows"])
    assert_allclose(found["metrics"]["overall"][1]["value"], recorded["overall"][0]["value"])


def test_a_store_of_format_2_opens_on_hold(tmp_path, capsys):
    shutil.copytree(FIXTURES / "store-v1", tmp_path / "store")
    shutil.copy(FIXTURES / "store-v2-entry.json", tmp_path / "store/log/000002.json")
    assert cli(capsys, "versions", tmp_path / "store", "--json")[1]["log"][1]["on_hold"]
    assert cli(capsys, "release", tmp_path / "store")[1] == "Current version: 1\n"


def test_a_store_of_format_3_opens_with_its_decision_and_goes_on(tmp_path, capsys):
    shutil.copytree(FIXTURES / "store-v3", tmp_path / "store")
    (rows := pd.read_csv(FIXTURES / "campaign-v1.csv.gz")).to_parquet(tmp_path / "lake")
    assert set(load(tmp_path / "store").assign(rows).action) == {"email"}
    assert cli(capsys, "retrain", write_config(tmp_path, seed=9), "--json")[1]["version"] == 2


@pytest.fixture
def s3(monkeypatch):
    import fsspec

    port = free_port()
    settings = {
        "ACCESS_KEY_ID": "test",
        "SECRET_ACCESS_KEY": "test",
        "REGION": "us-east-1",
        "ALLOW_HTTP": "true",
    }
    for name, value in (settings | {"ENDPOINT_URL": f"http://127.0.0.1:{port}"}).items():
        monkeypatch.setenv(f"AWS_{name}", value)
    monkeypatch.setitem(fsspec.config.conf, "s3", {"endpoint_url": f"http://127.0.0.1:{port}"})
    with service([sys.executable, "-m", "moto.server", "-H", "127.0.0.1", "-p", str(port)], port):
        filesystem = fsspec.filesystem("s3")
        filesystem.mkdir("bucket")
        yield filesystem


def test_the_job_runs_against_s3(s3, tmp_path, capsys, monkeypatch):
    s3.pipe("bucket/people/day=1/part.parquet", night(3).to_parquet())
    scoring = '[score]\npath = "s3://bucket/people"\noutput = "s3://bucket/scores"'
    places = {"data": "s3://bucket/lake", "store": "s3://bucket/store", "extra": scoring}
    write_deltalake("s3://bucket/lake", night(1))
    assert cli(capsys, "retrain", write_config(tmp_path, **places))[0] == 0
    write_deltalake("s3://bucket/lake", night(2), mode="append")
    found = race(
        capsys,
        monkeypatch,
        tmp_path / "retrain.toml",
        write_config(tmp_path, **places, name="rival.toml", seed=1),
    )
    assert (found["version"], len(s3.ls("bucket/store/versions", refresh=True))) == (3, 3)
    scores = read_table("s3://bucket/scores").to_arrow()
    assert_array_equal(scores["uplift"], load("s3://bucket/store").predict(night(3)))
    assert cli(capsys, "rollback", "s3://bucket/store", "--to", 1)[1] == "Current version: 1\n"
    assert sorted(s3.ls("bucket", refresh=True)) == [
        f"bucket/{name}" for name in ("lake", "people", "scores", "store")
    ]


@pytest.mark.spark
def test_spark_submit_stores_the_local_model(tmp_path, capsys):
    night(1).to_parquet(tmp_path / "lake", partition_cols=["channel"])
    assert cli(capsys, "retrain", write_config(tmp_path, store="local"))[0] == 0
    spark_submit(tmp_path, f"{ROOT}/jobs/spark_job.py", write_config(tmp_path))
    assert bits(load(tmp_path / "store")) == bits(load(tmp_path / "local"))
    assert cli(capsys, "retrain", tmp_path / "retrain.toml", "--json")[1]["is_new"] is False


@expects("is a forest")
def test_a_store_of_forests_carries_on_under_the_new_default(lake, capsys):
    scoring = '[score]\npath = "lake"\noutput = "scores.parquet"\ninterval = 0.9'
    config = write_config(lake, extra=scoring)
    assert "name its kind" in cli(capsys, "retrain", config)[2]
    config.write_text(re.sub(r'(?s)preset = "paper".*?}', "", config.read_text()))
    for kind, command in (("ensemble", []), ("forest", ["rollback", lake / "store"])):
        assert not command or cli(capsys, *command)[0] == 0
        assert cli(capsys, "retrain", config)[0] == 0
        has_bounds = "uplift_lower" in pd.read_parquet(lake / "scores.parquet")
        assert (load(lake / "store")._model.kind, has_bounds) == (kind, kind == "ensemble")
