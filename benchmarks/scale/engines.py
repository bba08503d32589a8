"""Large tables on each engine, with two workers.

It writes up to 6 GB of Parquet to a temporary folder. Each engine runs in its own process, so that
the driver's memory is its own.
"""

import argparse
import hashlib
import json
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd
import psutil
import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks.clusters import dask_cluster, spark_session
from benchmarks.designs.workload import CAMPAIGN, FEATURES, forest, write_campaign
from benchmarks.harness import peak_memory, show
from rattus_dist import configure, read_table
from rattus_dist.engines.passes import Blocks
from rattus_dist.models.holder import file_of

ENGINES = ("local", "dask", "spark")
WIDE = [f"x{j}" for j in range(500)]
BASE, LARGE = "10M x 12", "40M x 12"
TABLES = {
    BASE: FEATURES,
    LARGE: FEATURES,
    "1M x 500": WIDE,
    "1M x 500, as a DataFrame": WIDE,
    "10M x 12, as a DataFrame": FEATURES,
    "10M x 12, 2,000 files": FEATURES,
    "10M x 12, 95% equal": FEATURES,
}
# Rows, and rows in a file.
_CAMPAIGNS = {
    BASE: (10**7,),
    LARGE: (4 * 10**7,),
    "10M x 12, 2,000 files": (10**7, 5000),
    "warm-up": (200_000, 100_000),
}


def write_table(path: Path) -> None:
    if path.name in _CAMPAIGNS:
        write_campaign(path, *_CAMPAIGNS[path.name])
        return
    path.mkdir(parents=True)
    for number in range(20):
        if TABLES[path.name] is WIDE:
            X, y, w = replace(CAMPAIGN, n_features=500).sample(50_000, number)
        else:
            X, y, w = CAMPAIGN.sample(500_000, number)
            X[np.arange(len(X)) % 20 > 0] = 0.25
        columns = {**dict(zip(TABLES[path.name], X.astype(np.float32).T)), "y": y, "w": w}
        is_narrow = TABLES[path.name] is FEATURES
        pq.write_table(pa.table(columns), path / f"{number}.parquet", use_dictionary=is_narrow)


def opened(path: Path, engine: str, files: str = "") -> Any:
    """`read_table` would join small files, so those are read a partition each."""
    if "DataFrame" in path.name:
        return read_table(path.with_name(path.name.partition(",")[0]) / files, engine).select("*")
    if "files" not in path.name or engine == "local":
        return read_table(path / files, engine)
    if engine == "dask":
        import dask.dataframe as dd

        return dd.from_map(pd.read_parquet, sorted(path.iterdir()))
    from pyspark.sql import SparkSession

    session = SparkSession.active().newSession()
    session.conf.set("spark.sql.files.openCostInBytes", "128m")
    return session.read.parquet(str(path))


def worker_memory() -> int:
    """Of the largest Dask worker, or Spark executor with its Python processes."""
    sizes = [0]
    for one in psutil.Process().children(recursive=True):
        with suppress(psutil.Error):
            if re.search("multiprocessing-fork|CoarseGrainedExecutorBackend", str(one.cmdline())):
                family = [one, *one.children(recursive=True)]
                sizes.append(sum(member.memory_info().rss for member in family))
    return max(sizes)


@contextmanager
def started(engine: str, folder: Path) -> Iterator[Callable[[], int]]:
    """Gives a count of the bytes that Dask workers have sent each other, or Spark has shuffled."""
    if engine == "dask":
        with dask_cluster() as client:
            yield lambda: sum(
                client.run(lambda dask_worker: dask_worker.transfer_outgoing_bytes_total).values()
            )
    elif engine == "spark":  # The rest is for Python and the JVM itself.
        with spark_session(
            "local-cluster[2,1,1024]", **{"spark.executor.memory": "1024m"}
        ) as session:
            store = session.sparkContext._jsc.sc().statusStore()
            yield lambda: sum(store.executorSummary(one).totalShuffleWrite() for one in "01")
    else:  # Here the driver is the worker, so the blocks go to disk.
        with configure(staging_dir=folder / "staging"):
            yield int


def measure(engine: str, path: Path, moved: Callable[[], int]) -> dict[str, Any]:
    passes, relay, moved_before = [], Blocks.relay, moved()

    def counted(blocks: Blocks, summations: Any, *others: Any, **named: Any) -> Any:
        sums = sum(one.nbytes for one in summations)
        passes.append((blocks.nbytes, blocks.n_tasks, sums, moved() - moved_before))
        return relay(blocks, summations, *others, **named)

    with (
        mock.patch.object(Blocks, "relay", counted),
        peak_memory() as driver,
        peak_memory(worker_memory, 0.5) as workers,
    ):
        begun, model = time.perf_counter(), forest(schedule="levels")
        model.fit(opened(path, engine), "y", "w", features=TABLES[path.name])
        seconds = time.perf_counter() - begun
    nbytes, n_tasks, _, shuffled = passes[0]
    megabytes = {
        "Blocks": nbytes,
        "Largest level": max(one[2] for one in passes),
        "Moved in binning": shuffled,
        "Moved in passes": moved() - moved_before - shuffled,
        "Driver": driver[1],
        "Worker": workers[1],
    }
    return {
        "Table": path.name,
        "Engine": engine,
        "Seconds": round(seconds, 1),
        "Passes": len(passes),
        "Tasks": n_tasks,
        **{name: f"{size / 10**6:,.0f}" if size else "" for name, size in megabytes.items()},
        "Model": hashlib.sha256(file_of(model)).hexdigest()[:6],
    }


def measure_all(engine: str, folder: Path, names: list[str]) -> list[dict[str, Any]]:
    rows = []
    with started(engine, folder) as moved:
        forest(schedule="levels").fit(
            opened(folder / "warm-up", engine), "y", "w", features=FEATURES
        )
        for name in (name for name in names if engine == "spark" or "DataFrame" not in name):
            if "500" in name:  # The JVM compiles code for each new plan, which takes half a minute.
                forest(max_depth=1, schedule="levels").fit(
                    opened(folder / name, engine, "[01].parquet"), "y", "w", features=WIDE
                )
            # The smallest is the base of several ratios, so its time is the median of three.
            runs = [measure(engine, folder / name, moved) for _ in range(3 if name == BASE else 1)]
            rows.append(sorted(runs, key=lambda run: run["Seconds"])[len(runs) // 2])
            print(rows[-1], file=sys.stderr, flush=True)
    return rows


def growth(rows: list[dict[str, Any]]) -> list[dict[str, Any]]:
    seconds = {(row["Engine"], row["Table"]): row["Seconds"] for row in rows}
    return [
        {"Engine": engine, "Ratio": f"{large / seconds[engine, BASE]:.1f}"}
        for (engine, table), large in seconds.items()
        if table == LARGE and (engine, BASE) in seconds
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("engines", nargs="*", metavar="ENGINE", default=ENGINES)
    parser.add_argument(
        "--tables", type=Path, help="keep the tables in this folder, for the next run"
    )
    parser.add_argument("--only", nargs="+", choices=TABLES, default=list(TABLES))
    parser.add_argument("--child", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.child:
        print(json.dumps(measure_all(arguments.engines[0], arguments.tables, arguments.only)))
        return
    with tempfile.TemporaryDirectory() as scratch:
        folder, rows = arguments.tables or Path(scratch), []
        for name in ("warm-up", *arguments.only):
            if not (path := folder / name.removesuffix(", as a DataFrame")).exists():
                write_table(path)
        for engine in arguments.engines:
            child = [
                sys.executable,
                "-m",
                "benchmarks",
                "scale.engines",
                engine,
                "--child",
                "--tables",
                str(folder),
            ]
            child += ["--only", *arguments.only]
            rows += json.loads(subprocess.check_output(child, text=True).splitlines()[-1])
    show('50 trees of depth 6, without ids, schedule="levels"; sizes in MB', rows)
    show("Time for 40M rows over that for 10M", growth(rows))
