"""The flavor and the job, against a sqlite registry and MLflow's own server."""

import json
import os
import re
import shutil
import sys
import tomllib
import urllib.request
from importlib import metadata
from pathlib import Path

import mlflow
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import rattus_dist.mlflow
from rattus_dist import DataError, HonestSignificanceTree, ParameterError, load
from tests.doses.tables import dose_table, fitted
from tests.helpers import (
    FEATURES,
    FIXTURES,
    bits,
    cli,
    ensemble,
    expects,
    fit,
    free_port,
    mixed_table,
    service,
    small_forest,
    succeed,
)
from tests.retraining.test_decisions import Job, week
from tests.serving.test_same_scores import as_json, served


def typed_table():
    """Integers with nulls, categories and times."""
    frame = mixed_table(arms=3)
    return frame.assign(
        count=frame["count"].astype("Int64").where(frame.x < 1),
        colour=frame.colour.astype("category"),
        seen=pd.Timestamp("2026-01-01", tz="UTC") + pd.to_timedelta((frame.x * 9).round(), "h"),
    )


@pytest.fixture(scope="module")
def registry(tmp_path_factory):
    folder = tmp_path_factory.mktemp("mlflow")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("MLFLOW_TRACKING_URI", f"sqlite:///{folder}/mlflow.db")
        patch.chdir(folder)
        yield mlflow.MlflowClient()


@pytest.mark.parametrize("estimator", [HonestSignificanceTree(3), small_forest(), ensemble()])
def test_a_registered_model_loads_by_alias_and_gives_the_native_scores(registry, estimator):
    frame = typed_table()
    model = fit(estimator, frame)
    with mlflow.start_run():
        info = rattus_dist.mlflow.log_model(model, name="uplift", registered_model_name="mail")
    registry.set_registered_model_alias("mail", "champion", info.registered_model_version)
    assert bits(rattus_dist.mlflow.load_model("models:/mail@champion")) == bits(model)
    found = mlflow.pyfunc.load_model("models:/mail@champion").predict(frame)
    assert found.equals(model.predict_frame(frame)[["uplift_1", "uplift_2"]])


@expects("seldom or never given")
def test_a_model_of_a_dose_gives_its_curves_and_their_support(tmp_path):
    model = fitted(frame := dose_table(doses="chosen"), chosen=True)
    rattus_dist.mlflow.save_model(model, tmp_path / "model", interval=0.9)
    found = mlflow.pyfunc.load_model(tmp_path / "model").predict(frame)
    assert found.equals(model.predict_frame(frame, 0.9).drop(columns=list(frame)))
    assert found.columns[-1] == "supported_to"


def test_the_server_gives_the_native_scores_from_a_folder_with_no_pickle(tmp_path):
    frame, folder, port = typed_table(), tmp_path / "model", free_port()
    model = fit(small_forest(trees_per_bag=2), frame, features=[*FEATURES, "seen"])
    rattus_dist.mlflow.save_model(model, folder, interval=0.9, kind="little_bags")
    suffixes = {path.suffix for path in folder.rglob("*")}
    assert suffixes <= {"", ".py", ".html", ".rattus", ".txt", ".yaml"}
    assert "rattus" not in (folder / "requirements.txt").read_text()

    command = [
        sys.executable,
        "-m",
        "mlflow",
        "models",
        "serve",
        "-m",
        folder,
        "--env-manager",
        "local",
    ]
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    rows = frame[:200].to_json(orient="records", date_format="iso", double_precision=15)
    with service(
        [*command, "-h", "127.0.0.1", "-p", str(port)],
        port,
        env=os.environ | {"PATH": path},
        cwd=tmp_path,
    ):
        request = urllib.request.Request(
            f"http://127.0.0.1:{port}/invocations",
            json.dumps({"dataframe_records": json.loads(rows)}).encode(),
            {"Content-Type": "application/json"},
        )
        found = json.load(
            urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request)
        )
    expected = model.predict_frame(frame[:200], 0.9, kind="little_bags").filter(like="uplift")
    assert pd.DataFrame(found["predictions"]).equals(expected)


def test_what_it_cannot_hold_is_refused(tmp_path):
    frame = mixed_table()
    pipeline = make_pipeline(StandardScaler(), small_forest())
    pipeline.fit(frame[["x"]], frame.y, honestsignificanceforest__treatment=frame.arm)
    with pytest.raises(ParameterError, match="would need a pickle"):
        rattus_dist.mlflow.save_model(pipeline, tmp_path / "model")
    rattus_dist.mlflow.save_model(pipeline[-1], tmp_path / "model")
    X = np.ones((3, 1))
    assert_array_equal(
        mlflow.pyfunc.load_model(str(tmp_path / "model")).predict(X).uplift, pipeline[-1].predict(X)
    )
    with pytest.raises(ParameterError, match="exists already"):
        rattus_dist.mlflow.save_model(pipeline[-1], tmp_path / "model")


def test_the_job_moves_the_alias_or_fails(registry, tmp_path, capsys):
    job, up = Job(tmp_path, capsys), 'mlflow.name = "nightly"'
    down = f'{up}\nmlflow.tracking_uri = "http://127.0.0.1:{free_port()}"'

    def champion():
        return bits(rattus_dist.mlflow.load_model("models:/nightly@champion"))

    assert job.run(week(1), store=up, depth=0)["cautions"] == []
    first = champion()
    code, _, said = cli(capsys, "retrain", job.write(week(2), store=down, depth=1))
    assert (code, "Cannot set MLflow's alias" in said, champion()) == (1, True, first)
    assert bits(load(job.store)) != first
    code, _, said = cli(capsys, "rollback", job.store)
    assert (code, "Nothing was rolled back" in said, bits(load(job.store)) != first) == (
        1,
        True,
        True,
    )
    for _ in range(2):
        assert job.run(week(3), store=up, depth=0)["event"] == "rejected"
        assert champion() == bits(load(job.store)) != first
    runs = registry.search_runs([registry.get_experiment_by_name("nightly").experiment_id])
    assert sorted(run.data.tags["event"] for run in runs) == ["promoted", "promoted", "rejected"]
    assert {"qini", "net_gain_per_row"} <= set(runs[0].data.metrics)
    assert "report.html" in [one.path for one in registry.list_artifacts(runs[0].info.run_id)]
    assert cli(capsys, "rollback", job.store)[0] == 0
    assert (champion(), len(registry.search_model_versions("name = 'nightly'"))) == (first, 2)


@pytest.mark.parametrize("version", [1, 2])
def test_an_mlflow_model_of_each_format_opens(version):
    """The fixtures lack their copies of the source, so this release's code reads them."""
    folder, rows = str(FIXTURES / f"mlflow-v{version}"), pd.read_json(FIXTURES / "scored-v1.json")
    model = rattus_dist.mlflow.load_model(folder)
    assert bits(model) == bits(load(FIXTURES / "tree-v1.rattus"))
    found = mlflow.pyfunc.load_model(folder).predict(rows[list(model.feature_names_in_)])
    assert_allclose(found.filter(regex="_(lower|upper)$"), rows["tree_bounds"].tolist(), 1e-9)


@expects("have no estimate")
def test_the_answer_is_json_and_a_time_needs_its_zone(tmp_path):
    frame = typed_table().query("arm < 2")
    model = HonestSignificanceTree(8, 3, use_honest_cv=False, random_state=0)
    rattus_dist.mlflow.save_model(fit(model, frame, features=["x", "seen"]), tmp_path)
    found = served(tmp_path, as_json(frame), "application/json")
    assert None in found
    assert_array_equal(np.array(found, float), model.predict(frame))
    with pytest.raises(DataError, match="end its text in Z"):
        mlflow.pyfunc.load_model(str(tmp_path)).predict(frame.assign(seen="2026-01-01T05:00"))


def test_requirements_take_a_file_and_need_no_install(tmp_path, monkeypatch):
    project = tomllib.loads((FIXTURES.parents[1] / "pyproject.toml").read_text())["project"]
    names = [re.split("[<=>]", one)[0] for one in project["dependencies"]]
    assert list(rattus_dist.mlflow.DEPENDENCIES) == names
    (extra := tmp_path / "extra.txt").write_text("six==1.16.0\n")
    real = metadata.distribution
    monkeypatch.setattr(metadata, "distribution", lambda one: real(one.replace("rattus", "none")))
    model = load(FIXTURES / "tree-v1.rattus")
    rattus_dist.mlflow.save_model(model, tmp_path / "m", extra_pip_requirements=str(extra))
    lines = (tmp_path / "m" / "requirements.txt").read_text().split()
    assert {"six==1.16.0", f"numpy=={np.__version__}"} <= set(lines)


def test_a_model_of_format_1_leaves_no_source_on_the_path(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", before := list(sys.path))
    shutil.copytree(FIXTURES / "mlflow-v1", tmp_path / "m")
    (tmp_path / "m" / "code" / "rattus_dist").mkdir(parents=True)
    mlflow.pyfunc.load_model(str(tmp_path / "m"))
    assert sys.path == before


WITHOUT_THE_PACKAGE = """
import sys, mlflow, pandas
sys.modules["rattus_dist"] = None
old, new = (mlflow.pyfunc.load_model(one) for one in ("old", "new"))
print(new.predict(pandas.DataFrame({"x": [1.0]})).uplift[0])
del sys.modules["rattus_dist"]
import rattus_dist
print(rattus_dist.__file__)
"""


def test_two_builds_serve_side_by_side_where_none_is_installed(tmp_path):
    model = fit(HonestSignificanceTree(1, random_state=0), mixed_table(), features=["x"])
    for name in ("old", "new"):
        rattus_dist.mlflow.save_model(model, tmp_path / name)
    (source,) = (tmp_path / "new").rglob("model_file.py")
    source.write_text(source.read_text() + "_HEADERS[9] = ForestHeader\nFORMAT_VERSION = 9\n")
    (file,) = (tmp_path / "new").rglob("*.rattus")
    file.write_bytes(file.read_bytes().replace(b" 3 ", b" 9 ", 1))
    score, package = succeed([sys.executable, "-c", WITHOUT_THE_PACKAGE], tmp_path).split()
    assert (float(score), package) == (model.predict(np.ones((1, 1)))[0], rattus_dist.__file__)


def test_a_forest_from_before_intervals_had_kinds_keeps_its_own(tmp_path):
    frame = mixed_table(600)
    model = fit(small_forest(trees_per_bag=2), frame)
    rattus_dist.mlflow.save_model(model, tmp_path / "model", interval=0.9, kind="monte_carlo")
    description = tmp_path / "model/MLmodel"
    description.write_text(description.read_text().replace("kind: monte_carlo", ""))
    found = mlflow.pyfunc.load_model(str(tmp_path / "model")).predict(frame)
    assert_array_equal(found.iloc[:, 1:], model.predict_interval(frame, kind="little_bags"))


def test_rollback_finds_the_registry_from_another_folder(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    job, settings = (
        Job(tmp_path, capsys),
        'mlflow.name = "n"\nmlflow.tracking_uri = "sqlite:///own.db"',
    )
    for number in (1, 2):
        job.run(week(number), store=settings, depth=number - 1)
    monkeypatch.chdir(tmp_path / "store")
    client = mlflow.MlflowClient(*[f"sqlite:///{tmp_path}/own.db"] * 2)
    for flags, version in ((["--no-mlflow"], 2), (["--to", 1], 1), (["--to", 2], 2)):
        assert cli(capsys, "rollback", job.store, *flags)[0] == 0
        assert int(client.get_model_version_by_alias("n", "champion").version) == version
