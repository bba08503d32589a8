"""Installs, read-only homes, and the commands of the compose files, run outside a container."""

import os
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml
from numpy.testing import assert_array_equal

from rattus_dist import HonestSignificanceTree, load
from rattus_dist.kernels import caching
from tests import reference
from tests.helpers import bits, fit, free_port, mixed_table, service, succeed
from tests.spark_support import ROOT, environment, spark_submit


def compose(engine):
    return yaml.safe_load(Path(ROOT, "docker", f"compose.{engine}.yaml").read_text())["services"]


@pytest.mark.parametrize(
    "engine",
    [pytest.param("dask", marks=pytest.mark.dask), pytest.param("spark", marks=pytest.mark.spark)],
)
def test_the_compose_files_commands_train_on_their_cluster(engine, tmp_path):
    ports = {port: free_port() for port in ("8786", "8787", "7077", "8080")}
    places = {"/data": tmp_path / "data", "/app": ROOT, "/tmp/spark-work": tmp_path / "work"}

    def outside(word):
        """Only host names, ports and folders differ from the container's."""
        word = re.sub(
            r"^(scheduler|master)$|\b(scheduler|master)(?=:)|(?<==)job\b", "127.0.0.1", word
        )
        word = re.sub("|".join(ports), lambda found: str(ports[found[0]]), word)
        return re.sub("|".join(places), lambda found: str(places[found[0]]), word)

    services = compose(engine)
    env = environment() | {
        "PATH": os.path.dirname(sys.executable) + os.pathsep + os.environ["PATH"]
    }
    with ExitStack() as stack:
        head, worker, job = services.values()
        arguments = shlex.split(head["command"])
        arguments[2:] = map(outside, arguments[2:])
        port = ports["8786" if engine == "dask" else "7077"]
        stack.enter_context(
            service(arguments, port, env=env | head.get("environment", {}), cwd=tmp_path)
        )
        for number in range(worker["deploy"]["replicas"]):
            places["/tmp/spark-work"] = tmp_path / f"work-{number}"
            stack.enter_context(
                service(list(map(outside, shlex.split(worker["command"]))), env=env, cwd=tmp_path)
            )
        succeed(list(map(outside, job["command"])), tmp_path, **env)
    assert f'"engine": "{engine}"' in (tmp_path / "data/store/log/000001.json").read_text()
    assert load(tmp_path / "data" / "store").arms_ == ["control", "email"]
    assert (tmp_path / "data" / "whom-to-treat.parquet").exists()


def test_containers_publish_on_loopback_and_do_not_run_as_root():
    ports = [
        port
        for engine in ("dask", "spark")
        for one in compose(engine).values()
        for port in one.get("ports", [])
    ]
    assert {port.split(":")[0] for port in ports} == {"127.0.0.1"}
    assert re.findall(r"^USER (\w+)", Path(ROOT, "docker", "Dockerfile").read_text(), re.M) == [
        "rattus"
    ]


def copy_of_the_package(folder):
    shutil.copytree(
        Path(ROOT, "rattus_dist"),
        folder / "rattus_dist",
        ignore=shutil.ignore_patterns("__pycache__"),
    )
    return folder


HASH_ONCE = """
import rattus_dist.kernels.hashing as h
print(h.__file__, h.chained(0, 0)[0], len(h.chain_words.stats.cache_misses))
"""


@pytest.mark.parametrize("place", ["read-only folder", "zip"])
def test_of_several_processes_one_compiles(place, tmp_path):
    home = copy_of_the_package(tmp_path / "source")
    if place == "zip":
        home = shutil.make_archive(tmp_path / "package", "zip", home)
    # Root may write anywhere, so files stand where the cache folders would have to be.
    for module in tmp_path.rglob("__init__.py"):
        (module.parent / "__pycache__").touch()
    blocked = f"{tmp_path}/source/rattus_dist/py.typed/home"
    env = os.environ | dict.fromkeys(("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), blocked)
    env |= {"TMPDIR": str(tmp_path), "PYTHONPATH": str(home)}
    options = {"cwd": tmp_path, "env": env, "stdout": subprocess.PIPE, "text": True}
    processes = [subprocess.Popen([sys.executable, "-c", HASH_ONCE], **options) for _ in range(3)]
    expected = [f"{home}/rattus_dist/kernels/hashing.py", str(reference.chain(0, 0))]
    assert sorted(one.communicate()[0].split() for one in processes) == [
        [*expected, n_compiled] for n_compiled in "001"
    ]


def test_compiled_code_is_not_read_from_a_folder_that_others_can_write(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    (folder := tmp_path / f"rattus-dist-kernels-{os.getuid()}").mkdir()
    folder.chmod(0o777)
    with pytest.raises(PermissionError):
        caching._private_folder.__wrapped__()


FROM_A_ZIP = """
import sys
from pyspark.sql import SparkSession
import rattus_dist

def home(batches):
    import pyarrow, rattus_dist
    yield pyarrow.record_batch({"file": [rattus_dist.__file__] * sum(map(len, batches))})

spark = SparkSession.builder.getOrCreate()
assert ".zip" in rattus_dist.__file__
assert ".zip" in spark.range(1, numPartitions=1).mapInArrow(home, "file string").first().file
tree = rattus_dist.HonestSignificanceTree(2, random_state=0)
tree.fit(spark.read.parquet("data.parquet"), "y", "arm", features=["x"], id_col="id").save("model")
"""


@pytest.mark.spark
def test_kernels_load_from_a_zip_given_to_py_files(tmp_path):
    archive = shutil.make_archive(
        tmp_path / "package", "zip", copy_of_the_package(tmp_path / "source")
    )
    mixed_table().to_parquet(tmp_path / "data.parquet")
    (tmp_path / "job.py").write_text(FROM_A_ZIP)
    spark_submit(tmp_path, "--py-files", archive, "job.py")
    expected = fit(
        HonestSignificanceTree(2, random_state=0), mixed_table(), features=["x"], id_col="id"
    )
    assert bits(load(tmp_path / "model")) == bits(expected)


@pytest.mark.spark
def test_the_stack_of_databricks_15_4_gives_the_same_tree_and_forest(tmp_path):
    from tests import old_stack

    if not (python := os.environ.get("OLD_PYTHON")):
        pytest.skip("`make test` installs that stack and names it in OLD_PYTHON")
    frame = mixed_table(30_000)
    frame.to_parquet(tmp_path / "people.parquet")
    conf = {"master": "local[1]", "driver.bindAddress": "127.0.0.1", "ui.enabled": "false"}
    options = "".join(f"--conf spark.{name}={value} " for name, value in conf.items())
    (home,) = Path(python).parents[1].glob("lib/*/site-packages/pyspark")
    env = {
        "SPARK_HOME": str(home),
        "PYSPARK_PYTHON": python,
        "PYSPARK_SUBMIT_ARGS": options + "pyspark-shell",
    }
    succeed([python, "-m", "tests.old_stack", tmp_path], ROOT, **env)

    newest = {name: fit(model, frame) for name, model in old_stack.MODELS.items()}
    for name in ("tree", "forest"):
        assert bits(load(tmp_path / name)) == bits(newest[name])
    scores = pd.read_parquet(tmp_path / "scores").sort_values("id")
    assert_array_equal(scores["uplift"], newest["forest"].predict(frame))
    # The ensemble solves equations, whose last digits differ between builds of LAPACK.
    difference = load(tmp_path / "ensemble").predict(frame) - newest["ensemble"].predict(frame)
    assert np.abs(difference).mean() < 0.02


FIT_AND_COUNT = """
import gc, numba
from rattus_dist.cli.main import run
assert run(["demo", "--rows", "5000"]) == 0
kernels = [one for one in gc.get_objects() if isinstance(one, numba.core.dispatcher.Dispatcher)]
print("Compiled:", [one.py_func.__name__ for one in kernels if one.stats.cache_misses])
"""


def test_after_the_compile_command_a_run_compiles_nothing(tmp_path):
    assert "The kernels are compiled" in succeed(["rattus-dist", "compile"], tmp_path)
    assert not list(tmp_path.iterdir())
    assert (
        succeed([sys.executable, "-c", FIT_AND_COUNT], tmp_path).splitlines()[-1] == "Compiled: []"
    )
