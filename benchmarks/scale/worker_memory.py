"""The peak memory of Spark's Python workers, with `worker_bytes` and without.

As on a serverless platform, the blocks are staged, the JVM reads the table, and each session's
workers compile their kernels.
"""

import argparse
import os
import re
import tempfile
import time
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import psutil

from benchmarks.clusters import spark_session
from benchmarks.designs.campaigns import REPORTED
from benchmarks.designs.wide import write_wide
from benchmarks.harness import peak_memory, show
from rattus_dist import HonestSignificanceEnsemble, HonestSignificanceForest, configure

DESIGN, N_ROWS = "A random tree of 16 leaves", 2_000_000
MODELS = {
    "Ensemble": HonestSignificanceEnsemble,
    "recommended(), 32 trees": partial(HonestSignificanceForest.recommended, n_estimators=32),
}


def largest_worker() -> int:
    """The kernel's own high-water mark, which misses no peak between two looks."""
    sizes = [0]
    for one in psutil.Process().children(recursive=True):
        with suppress(psutil.Error, OSError):
            if "pyspark.daemon" in one.cmdline():
                status = Path(f"/proc/{one.pid}/status").read_text()
                sizes += (1024 * int(size) for size in re.findall(r"VmHWM:\s*(\d+)", status))
    return max(sizes)


def measure(path: Path, model: str, worker_bytes: int | None) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as folder:
        config = {"spark.driver.memory": "4g", "spark.executorEnv.NUMBA_CACHE_DIR": folder}
        config["spark.python.unix.domain.socket.enabled"] = "true"  # See docs/engines.md.
        with (
            spark_session("local[2]", **config) as session,
            configure(staging_dir=os.path.join(folder, "staged"), worker_bytes=worker_bytes),
            peak_memory(largest_worker, 0.5) as peak,
        ):
            begun, table = time.perf_counter(), session.read.parquet(str(path)).drop("id")
            MODELS[model](random_state=0).fit(table, "y", "arm")
    return {
        "Model": model,
        "worker_bytes": f"{worker_bytes or ''}",
        "Peak MB": round(peak[1] / 1e6),
        "Seconds": round(time.perf_counter() - begun),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", type=Path, help="keep the table in this folder")
    parser.add_argument("--limits", nargs="+", type=int, default=[10**9, 0], help="0 is none")
    asked = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        folder = (asked.tables or Path(scratch)) / f"{DESIGN}-{N_ROWS}"
        path = write_wide(folder, REPORTED[DESIGN], N_ROWS)
        rows = [measure(path, model, limit or None) for limit in asked.limits for model in MODELS]
    show("2M x 100, without ids", rows)
