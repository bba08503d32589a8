"""Tables and comparisons that several test files use."""

import json
import os
import socket
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pyarrow as pa
import pytest

from rattus_dist import HonestSignificanceEnsemble, HonestSignificanceForest, tuning
from rattus_dist.cli.main import run
from rattus_dist.engines import layout
from rattus_dist.kernels.cells import Scale, add_magnitudes, add_rows, no_magnitudes
from rattus_dist.models.forest import implied_interval_kind
from rattus_dist.models.model_file import serialise

FEATURES = ["x", "count", "gappy", "colour", "flag"]
STORE_FEATURES = ["store", "debt", "income"]
FIXTURES = Path(__file__).parent / "fixtures"


def expects(*phrases):
    """Lets a test draw the warnings that say these. Any other `RattusWarning` fails it."""
    return pytest.mark.filterwarnings(*(f"ignore:.*{phrase}" for phrase in phrases))


def mixed_table(n=3000, seed=0, arms=2, binary=False):
    """Every kind of feature, each with a say in the effect."""
    random = np.random.default_rng(seed)
    colours = ["red", "green", "blue", "grey", "rare", None]
    frame = pd.DataFrame(
        {
            "id": np.arange(n) + 2**53,
            "x": random.normal(size=n),
            "count": random.poisson(2, n),
            "gappy": np.where(random.random(n) < 0.2, np.nan, random.random(n)),
            "colour": random.choice(colours, n, p=[0.3, 0.25, 0.2, 0.14, 0.01, 0.1]),
            "flag": random.random(n) < 0.4,
            "arm": random.integers(0, arms, n),
            "weight": random.uniform(0.5, 3, n),
            "household": np.arange(n) // 4,
        }
    )
    effect = (frame.x > 0) + frame.colour.isin(["red", "blue"]) - 1.0 * ~(frame.gappy > 0.4)
    y = frame.x / 2 + frame.arm * (effect + frame.flag / 2) + random.normal(size=n)
    return frame.assign(y=(y > 0.5).astype(int) if binary else y)


def simple(n, seed=0):
    random = np.random.default_rng(seed)
    return random, random.normal(size=(n, 4)), random.integers(0, 2, n)


def rmse(found, truth):
    return np.sqrt(np.mean((np.reshape(found, np.shape(truth)) - truth) ** 2))


def stores_table(n=8000, seed=0, arms=2, n_stores=400):
    """The outcome and the effect follow a long category, and the effect a ratio too."""
    random, of_stores = (
        np.random.default_rng(seed),
        np.random.default_rng(0).normal(size=(2, n_stores)),
    )
    store, (debt, income) = random.integers(0, n_stores, n), random.lognormal(0, 0.7, (2, n))
    frame = pd.DataFrame(
        {
            "id": np.arange(n),
            "store": [f"s{k}" for k in store],
            "debt": debt,
            "income": income,
            "arm": random.integers(0, arms, n),
            "weight": random.uniform(0.5, 3, n),
            "household": np.arange(n) // 4,
            "truth": of_stores[0, store] + 2.0 * (debt > income),
        }
    )
    return frame.assign(y=of_stores[1, store] + frame.arm * frame.truth + random.normal(size=n))


def repetitive_table(n=4000, seed=0):
    """Nearly every row has equals, and most share one set of feature values."""
    random = np.random.default_rng(seed)
    a, b = (random.integers(0, 3, n) * (random.random(n) < 0.3) for _ in range(2))
    arm = random.integers(0, 2, n)
    y = (random.random(n) < 0.2 + 0.3 * arm * (a > 0)).astype(int)
    return pd.DataFrame({"a": a, "b": b, "arm": arm, "y": y})


def iceberg_table(folder, frame):
    """lake.shop.mail in a new sqlite catalog, in three files; and the catalog's properties."""
    from pyiceberg.catalog import load_catalog

    properties = {"uri": f"sqlite:///{folder}/catalog.db", "warehouse": f"file://{folder}"}
    catalog, rows = load_catalog("lake", **properties), pa.Table.from_pandas(frame)
    catalog.create_namespace("shop")
    table = catalog.create_table("shop.mail", rows.schema)
    for part in range(3):
        table.append(rows.slice(part * len(rows) // 3, len(rows) // 3))
    return table, properties


def small_forest(**params):
    return HonestSignificanceForest(
        **({"n_estimators": 6, "max_depth": 3, "random_state": 1} | params)
    )


def ensemble(**params):
    return HonestSignificanceEnsemble(**({"random_state": 1} | params))


def with_many_tasks(monkeypatch):
    """Small tables then take the paths of large ones."""
    monkeypatch.setattr(layout, "ROWS_WORTH_A_TASK", 100)
    monkeypatch.setattr(layout, "ADDITIONS_WORTH_A_BYTE", 0)


def as_if_large(monkeypatch):
    """A small table then takes the ensemble's path for tables that the driver cannot hold."""
    monkeypatch.setattr(tuning, "SAMPLE_ROWS", 1000)
    monkeypatch.setattr(tuning, "ROWS_FOR_GRAM", 1400)


def fit(estimator, data, **columns):
    return estimator.fit(data, "y", "arm", **({"features": FEATURES} | columns))


def bits(estimator):
    """All that was learnt, without the settings that led to it."""
    return serialise(replace(estimator._model, decision=None), {})


def interval_kind(estimator):
    return implied_interval_kind(estimator._model)


def bounds_of(estimator, rows):
    """For a forest, of the kind that its bags allow."""
    kind = interval_kind(estimator)
    return estimator.predict_interval(rows, **({"kind": kind} if kind else {}))


def shuffled(frame, seed=0):
    return frame.sample(frac=1, random_state=seed).reset_index(drop=True)


def cli(capsys, *arguments):
    """The exit code, standard output (parsed under --json) and standard error."""
    code = run([str(one) for one in arguments])
    out, err = capsys.readouterr()
    return code, json.loads(out) if "--json" in arguments and out else out, err


def succeed(arguments, folder, **env):
    """Runs a program with this Python's commands on its path, and gives what it printed."""
    env = (
        os.environ
        | env
        | {"PATH": os.path.dirname(sys.executable) + os.pathsep + os.environ["PATH"]}
    )
    ran = subprocess.run(
        list(map(str, arguments)), cwd=folder, env=env, capture_output=True, text=True, timeout=550
    )
    assert ran.returncode == 0, (ran.stdout + ran.stderr)[-3000:]
    return ran.stdout


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def wait_until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.1)


def is_listening(port, host="127.0.0.1"):
    with socket.socket() as probe:
        return probe.connect_ex((host, port)) == 0


@contextmanager
def service(arguments, port=None, **options):
    """A server that ends, with its children, when the context does."""
    process = psutil.Popen(
        arguments, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL, **options
    )
    try:
        if port is not None:
            wait_until(lambda: process.poll() is not None or is_listening(port))
            assert process.poll() is None, f"{arguments} ended"
        yield process
    finally:
        family = [process, *process.children(recursive=True)] if process.poll() is None else []
        for member in family:
            with suppress(psutil.NoSuchProcess):
                member.kill()
        process.wait(30)


def cells_of(y, cell_of, n_cells, precise=True):
    magnitudes = no_magnitudes()
    add_magnitudes(y, np.empty(0), magnitudes)
    units = Scale.from_magnitudes(magnitudes, len(y), False, False).units(precise)
    cells = np.zeros((n_cells, len(units)), np.int64)
    add_rows(y, np.empty(0), cell_of, units, cells.reshape(-1))
    return cells, units


def drawn_arms(chances, seed=1):
    """From (rows, arms)."""
    draws = np.random.default_rng(seed).random((len(chances), 1))
    return (draws > np.cumsum(chances, axis=1)[:, :-1]).sum(axis=1)
