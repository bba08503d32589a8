"""A driver and three workers on separate hosts, with only the table's folder in common."""

import json
import re
import socket
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import redirect_stdout
from io import StringIO
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from rattus_dist import configure, load, metrics, read_table
from rattus_dist.cli.main import run
from rattus_dist.engines import base, passes
from tests.engines.shared import once_on_a_worker
from tests.helpers import (
    FEATURES,
    as_if_large,
    bits,
    ensemble,
    fit,
    is_listening,
    mixed_table,
    small_forest,
    wait_until,
    with_many_tasks,
)
from tests.hosts import ADDRESSES, Unavailable, separate_hosts
from tests.spark_support import CONFIG, ROOT, program

DRIVER, *WORKERS = ADDRESSES
HEAD, PORT = ADDRESSES[DRIVER], 7077
# A silent worker is given up after so many seconds. The defaults are minutes.
PATIENCE = 15
SETTINGS = {
    "DASK_DISTRIBUTED__SCHEDULER__WORKER_TTL": f"{PATIENCE}s",
    # On two busy cores a worker looks slow, and others would take over its tasks and blocks.
    "DASK_DISTRIBUTED__SCHEDULER__WORK_STEALING": "False",
    "DASK_DISTRIBUTED__COMM__TIMEOUTS__TCP": f"{PATIENCE}s",
    "DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT": f"{PATIENCE}s",
    "SPARK_MASTER_OPTS": f"-Dspark.master.rest.enabled=false -Dspark.worker.timeout={PATIENCE}",
    "SPARK_WORKER_OPTS": f"-Dspark.worker.timeout={PATIENCE}",
}
SPARK = {key: value for key, value in CONFIG.items() if key != "spark.locality.wait"} | {
    "spark.driver.bindAddress": HEAD,
    "spark.driver.host": HEAD,
    "spark.network.timeout": f"{PATIENCE}s",
    "spark.network.timeoutInterval": "2s",
    "spark.executor.heartbeatInterval": "2s",
    "spark.shuffle.io.maxRetries": "0",
}
COLUMNS = {"id_col": "id", "sample_weight": "weight", "cluster": "household"}
JOB = """
[data]
path = "{table}"
outcome = "y"
treatment = "arm"
id_col = "id"
features = {features}
[model]
estimator = "ensemble"
[store]
path = "{store}"
"""
_held = []


def commands_of(engine):
    """The head's, and a function that gives a worker's."""
    if engine == "dask":
        dask, quiet = [sys.executable, "-m", "dask"], ["--no-dashboard", "--dashboard-address"]
        return [*dask, "scheduler", "--host", HEAD, "--port", PORT, *quiet, f"{HEAD}:0"], (
            lambda at: [
                *(*dask, "worker", f"{HEAD}:{PORT}", "--host", at, *quiet, f"{at}:0"),
                *("--nthreads", 1, "--no-nanny"),
            ]
        )
    spark, package = program("spark-class"), "org.apache.spark.deploy"
    return [spark, f"{package}.master.Master", "--host", HEAD, "--port", PORT], (
        lambda at: [
            *(spark, f"{package}.worker.Worker", "--host", at, "--cores", 1, "--memory", "1g"),
            *("--work-dir", "/tmp/work", f"spark://{HEAD}:{PORT}"),
        ]
    )


def join(engine):
    configure(progress=False)
    wait_until(lambda: is_listening(PORT, HEAD))
    if engine == "dask":
        from distributed import Client

        _held.append(client := Client(f"{HEAD}:{PORT}"))
        client.wait_for_workers(len(WORKERS), 120)
        return
    from pyspark.sql import SparkSession

    session = SparkSession.builder.master(f"spark://{HEAD}:{PORT}").config(map=SPARK).getOrCreate()
    wait_until(lambda: session.sparkContext.defaultParallelism == len(WORKERS))


class Cluster:
    def __init__(self, engine, hosts):
        self.engine, self.hosts, (head, worker) = engine, hosts, commands_of(engine)
        hosts.start(DRIVER, head, SETTINGS)
        self.on_driver = hosts.python_on(DRIVER, SETTINGS)
        for name in WORKERS:
            hosts.start(name, worker(ADDRESSES[name]), SETTINGS)
        self.on_driver(join, engine)

    def written(self, frame, name):
        (folder := self.hosts.common / name).mkdir()
        for part, rows in enumerate(np.array_split(np.arange(len(frame)), 6)):
            frame.iloc[rows].to_parquet(folder / f"{part}.parquet", index=False)
        return folder


@pytest.fixture(
    scope="module",
    params=[
        pytest.param("dask", marks=pytest.mark.dask),
        pytest.param("spark", marks=pytest.mark.spark),
    ],
)
def cluster(request, tmp_path_factory):
    try:
        with separate_hosts(tmp_path_factory.mktemp("hosts")) as hosts:
            yield Cluster(request.param, hosts)
    except Unavailable as reason:
        pytest.skip(f"No separate hosts: {reason}")


def fitted_as_if_large(estimator, path, engine, columns, action=None):
    """With the paths of a large cluster. A worker runs `action` in a search for the effect."""
    sums, relay = [], passes.Blocks.relay

    def watched(blocks, summations, label, *others, **named):
        if blocks.fingerprint.n_rows > 1000:
            if action is not None and label == "Searching for the effect":
                summations = [once_on_a_worker(path.with_name("struck"), action)(*summations)]
            sums.append(blocks.n_tasks * sum(one.nbytes for one in summations))
        return relay(blocks, summations, label, *others, **named)

    with pytest.MonkeyPatch.context() as patch:
        as_if_large(patch)
        with_many_tasks(patch)
        patch.setattr(base, "DRIVER_BYTES", 2**22)
        patch.setattr(passes.Blocks, "relay", watched)
        return fit(estimator, read_table(path, engine), **columns), sum(sums)


def command(*arguments):
    """What it printed as JSON."""
    with redirect_stdout(StringIO()) as printed:
        assert run([*map(str, arguments), "--json"]) == 0
    return json.loads(printed.getvalue())


def retrained(path, engine, folder):
    job = Path(folder, "job.toml")
    job.write_text(JOB.format(table=path, features=json.dumps(FEATURES), store=f"{folder}/store"))
    command("retrain", job, "--engine", engine)
    return bits(load(f"{folder}/store"))


def test_scoring_evaluating_and_retraining_give_the_local_results(cluster, tmp_path):
    frame, engine = mixed_table(arms=3), cluster.engine
    path, scores = cluster.written(frame, "mixed"), cluster.hosts.common / "scores"
    assert cluster.on_driver(retrained, path, engine, "/tmp/home") == retrained(
        path, "local", tmp_path
    )
    assert not cluster.on_driver(Path.exists, tmp_path)

    model, held = load(tmp_path / "store"), mixed_table(seed=1, arms=3).assign(id=np.arange(3000))
    flags = [cluster.written(held, "held"), "--model", "/tmp/home/store", "--engine", engine]
    cluster.on_driver(command, "score", *flags, "--output", scores)
    found = pd.read_parquet(scores).sort_values("id").filter(like="uplift")
    assert_array_equal(found, model.predict_frame(held, 0.9).filter(like="uplift"))
    expected = json.loads(json.dumps(metrics.evaluate(model, held).to_dict()))
    assert cluster.on_driver(command, "evaluate", *flags) == expected


@pytest.mark.parametrize("model", ["forest", "ensemble"])
def test_the_links_carry_the_sums_and_not_the_rows(cluster, model):
    random, n = np.random.default_rng(0), 600_000
    X, arm = random.random((n, 12), np.float32), random.integers(0, 2, n)
    y = 1 * (random.random(n) < 0.2 + 0.3 * X[:, 0] + 0.2 * arm * (X[:, 1] > 0.5))
    frame = pd.DataFrame(X).add_prefix("x").assign(y=y, arm=arm, id=np.arange(n))
    path, columns = cluster.written(frame, model), {"features": list(frame)[:12], "id_col": "id"}
    estimator = ensemble() if model == "ensemble" else small_forest(schedule="levels")
    before = cluster.hosts.bytes_sent()
    _, sums = cluster.on_driver(fitted_as_if_large, estimator, path, cluster.engine, columns)
    sent = cluster.hosts.bytes_sent() - before
    stated = re.search(r"(\d+) MB for 12 features", Path(ROOT, "docs/engines.md").read_text())
    samples, blocks = len(WORKERS) * int(stated[1]) * 1e6, n * (12 + 13)
    # The blocks may be evened out, once. Packing leaves at least a quarter of the sums.
    assert samples / 2 + sums / 4 < sent < samples + sums + blocks


class FallSilent:
    """Tells the test which host this is, and waits to be cut off."""

    def __init__(self, note):
        self._note = note

    def __call__(self):
        self._note.write_text(socket.gethostname())
        time.sleep(600)


def test_a_worker_that_is_cut_off_in_a_pass_changes_nothing(cluster):
    frame, note = mixed_table(8000, arms=3), cluster.hosts.common / "silent"
    path = cluster.written(frame, "disturbed")
    expected = bits(fitted_as_if_large(ensemble(), path, "local", COLUMNS)[0])
    with ThreadPoolExecutor(1) as pool:
        arguments = ensemble(), path, cluster.engine, COLUMNS, FallSilent(note)
        fitting = pool.submit(cluster.on_driver, fitted_as_if_large, *arguments)
        wait_until(lambda: fitting.done() or (note.exists() and note.read_text()), 400)
        if not fitting.done():
            cluster.hosts.cut_off(note.read_text())
        assert bits(fitting.result()[0]) == expected
    assert note.read_text() in WORKERS
