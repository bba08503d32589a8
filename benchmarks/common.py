"""Timing, tables and clusters for the benchmarks."""

import os
import platform
import statistics
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import psutil
import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks.designs import CAMPAIGN
from rattus_dist import HonestSignificanceForest, configure

FEATURES = [f"x{j}" for j in range(CAMPAIGN.n_features)]


def begin() -> None:
    warnings.simplefilter("ignore")
    configure(progress=False)
    info = Path("/proc/cpuinfo")
    names = (
        [line for line in info.read_text().splitlines() if "model name" in line]
        if info.exists()
        else []
    )
    processor = names[0].partition(": ")[2] if names else platform.processor()
    memory = psutil.virtual_memory().total / 2**30
    print(
        f"{processor}, {os.cpu_count()} cores, {memory:.0f} GiB, "
        f"Python {platform.python_version()}\n"
    )


def show(title: str, rows: list[dict[str, Any]]) -> None:
    table = pd.DataFrame(rows).fillna("").to_markdown(index=False, disable_numparse=True)
    print(f"## {title}\n\n{table}\n", flush=True)


def forest(**params: Any) -> HonestSignificanceForest:
    """The workload: 50 trees of depth 6, sqrt features per node, pruning and Gram matrix on."""
    return HonestSignificanceForest(**({"max_depth": 6, "n_jobs": 2, "random_state": 0} | params))


def campaign(n_rows: int, seed: int = 0) -> tuple[Any, Any, Any]:
    X, y, w = CAMPAIGN.sample(n_rows, seed)
    return X.astype(np.float32), y.astype(np.int8), w.astype(np.int8)


def write_campaign(folder: Path, n_rows: int, per_file: int = 1_000_000) -> Path:
    folder.mkdir(parents=True)
    for number, first in enumerate(range(0, n_rows, per_file)):
        X, y, w = campaign(min(per_file, n_rows - first), number)
        columns = {**dict(zip(FEATURES, X.T)), "y": y, "w": w, "id": first + np.arange(len(y))}
        pq.write_table(
            pa.table(columns), folder / f"{number:04d}.parquet", 250_000, use_dictionary=False
        )
    return folder


def race(
    runs: Mapping[str, Callable[[], Any]], repeats: int
) -> tuple[dict[str, float], dict[str, Any]]:
    """Median seconds and last results. The runs take turns, so that noise hits all alike."""
    times: dict[str, list[float]] = {name: [] for name in runs}
    results = {}
    for _ in range(repeats):
        for name, run in runs.items():
            start = time.perf_counter()
            results[name] = run()
            times[name].append(time.perf_counter() - start)
    return {name: statistics.median(seconds) for name, seconds in times.items()}, results


def own_memory() -> int:
    return psutil.Process().memory_info().rss


@contextmanager
def peak_memory(
    resident: Callable[[], int] = own_memory, every: float = 0.01
) -> Iterator[list[int]]:
    """Gives [bytes at the start, most bytes since]."""
    found, stop = [resident()] * 2, threading.Event()

    def watch() -> None:
        while not stop.wait(every):
            found[1] = max(found[1], resident())

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        yield found
    finally:
        stop.set()
        watcher.join()


@contextmanager
def dask_cluster() -> Iterator[Any]:
    from distributed import Client, LocalCluster

    loopback = {"host": "127.0.0.1", "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    size = {"n_workers": 2, "threads_per_worker": 1, "processes": True, "memory_limit": "4GB"}
    with (
        LocalCluster(dashboard_address=None, **size, **loopback) as cluster,
        Client(cluster) as client,
    ):
        yield client


@contextmanager
def spark_session(master: str, **config: str) -> Iterator[Any]:
    import pyspark

    os.environ |= {"SPARK_LOCAL_IP": "127.0.0.1", "PYSPARK_PYTHON": sys.executable}
    os.environ["SPARK_HOME"] = os.path.dirname(pyspark.__file__)
    quiet = {
        "spark.ui.enabled": "false",
        "spark.ui.showConsoleProgress": "false",
        "spark.log.level": "ERROR",
    }
    builder = pyspark.sql.SparkSession.builder.master(master).config(map=quiet | config)
    session = builder.config("spark.driver.bindAddress", "127.0.0.1").getOrCreate()
    try:
        yield session
    finally:
        session.stop()
