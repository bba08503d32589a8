"""Large tables on each engine, with two workers of 4 GB: python -m benchmarks.scale [ENGINE ...]

It writes 8 GB of Parquet to a temporary folder. Each engine runs in a process of its own, so that
the driver's memory is its own.
"""

import argparse
import hashlib
import json
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks.common import (
    FEATURES,
    begin,
    dask_cluster,
    forest,
    peak_memory,
    show,
    spark_session,
    write_campaign,
)
from benchmarks.designs import CAMPAIGN
from rattus_dist import configure, read_table
from rattus_dist.engine.passes import Blocks

ENGINES = ("local", "dask", "spark")
WIDE = [f"x{j}" for j in range(500)]
TABLES = {
    "10M x 12": FEATURES,
    "100M x 12": FEATURES,
    "1M x 500": WIDE,
    "10M x 12, 2,000 files": FEATURES,
    "10M x 12, 95% equal": FEATURES,
}


def write_tables(folder: Path) -> None:
    write_campaign(folder / "10M x 12", 10**7)
    write_campaign(folder / "100M x 12", 10**8)
    write_campaign(folder / "10M x 12, 2,000 files", 10**7, 5000)
    write_campaign(folder / "warm-up", 200_000, 100_000)
    for name in ("1M x 500", "10M x 12, 95% equal"):
        (folder / name).mkdir()
    for number in range(20):
        X, y, w = replace(CAMPAIGN, n_features=500).sample(50_000, number)
        columns = {**dict(zip(WIDE, X.astype(np.float32).T)), "y": y, "w": w}
        pq.write_table(
            pa.table(columns), folder / "1M x 500" / f"{number}.parquet", use_dictionary=False
        )
        X, y, w = CAMPAIGN.sample(500_000, number)
        X[np.arange(len(X)) % 20 > 0] = 0.25
        columns = {**dict(zip(FEATURES, X.astype(np.float32).T)), "y": y, "w": w}
        pq.write_table(pa.table(columns), folder / "10M x 12, 95% equal" / f"{number}.parquet")


def opened(path: Path, engine: str) -> Any:
    """`read_table` would join small files, so those are read a partition each."""
    if "files" not in path.name or engine == "local":
        return read_table(path, engine)
    if engine == "dask":
        import dask.dataframe as dd

        return dd.from_map(pd.read_parquet, sorted(path.iterdir()))
    from pyspark.sql import SparkSession

    session = SparkSession.active().newSession()
    session.conf.set("spark.sql.files.openCostInBytes", "128m")
    return session.read.parquet(str(path))


def measure(engine: str, folder: Path, names: list[str]) -> list[dict[str, Any]]:
    rows, passes, run = [], [], Blocks.run

    def counted(blocks: Blocks, summations: Any, label: str) -> Any:
        passes.append((blocks.nbytes, blocks.n_tasks, sum(one.nbytes for one in summations)))
        return run(blocks, summations, label)

    with ExitStack() as stack:
        if engine == "dask":
            stack.enter_context(dask_cluster())
        elif engine == "spark":  # Of each worker's 4 GB, 1 is left for Python.
            stack.enter_context(
                spark_session("local-cluster[2,1,3072]", **{"spark.executor.memory": "3g"})
            )
        else:  # Here the driver is the worker, so the blocks go to disk.
            stack.enter_context(configure(staging_dir=folder / "staging"))
        stack.enter_context(mock.patch.object(Blocks, "run", counted))
        forest().fit(read_table(folder / "warm-up", engine), "y", "w", features=FEATURES)
        for name in names:
            features = TABLES[name]
            passes.clear()
            with peak_memory() as driver, peak_memory(children=True) as workers:
                begun = time.perf_counter()
                model = forest(schedule="levels").fit(
                    opened(folder / name, engine), "y", "w", features=features
                )
                seconds = time.perf_counter() - begun
            rows.append(
                {
                    "Engine": engine,
                    "Table": name,
                    "Seconds": f"{seconds:.0f}" if seconds > 20 else f"{seconds:.1f}",
                    "Driver, MB": driver[1] // 10**6,
                    "Largest worker, MB": workers[1] // 10**6 if engine != "local" else "",
                    "Passes": len(passes),
                    "Tasks": passes[0][1],
                    "Blocks, MB": passes[0][0] // 10**6,
                    "Sums per task, MB": sum(one[2] for one in passes) // 10**6,
                    "Model": hashlib.sha256(model._to_bytes()).hexdigest()[:6],
                }
            )
            print(rows[-1], file=sys.stderr, flush=True)
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("engines", nargs="*", metavar="ENGINE", default=ENGINES)
    parser.add_argument(
        "--tables", type=Path, help="keep the tables in this folder, for the next run"
    )
    parser.add_argument("--only", nargs="+", choices=TABLES, default=list(TABLES))
    parser.add_argument("--child", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    begin()
    if arguments.child:
        print(json.dumps(measure(arguments.engines[0], arguments.tables, arguments.only)))
        return
    with tempfile.TemporaryDirectory() as scratch:
        folder, rows = arguments.tables or Path(scratch), []
        if not (folder / "warm-up").exists():
            write_tables(folder)
        for engine in arguments.engines:
            child = [
                sys.executable,
                "-m",
                "benchmarks.scale",
                engine,
                "--child",
                "--tables",
                str(folder),
            ]
            child += ["--only", *arguments.only]
            rows += json.loads(subprocess.check_output(child, text=True).splitlines()[-1])
    show('50 trees of depth 6, without ids, schedule="levels"', rows)


if __name__ == "__main__":
    main()
