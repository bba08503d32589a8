"""The driver's time to plan a fit of many Dask partitions.

The scheduler is replaced by one that answers at once, so only the building of graphs is timed. It
is the worst case: no ids, and a task for each partition, so that all take part in the shuffle.
"""

import time
from typing import Any

import dask
import dask.dataframe as dd
import pandas as pd

from benchmarks.harness import show
from rattus_dist.dask.table import dask_table

N_PASSES, CORES = 7, 200


def _partition(number: int) -> pd.DataFrame:
    return pd.DataFrame({"x": [float(number)]})


def plan(n_partitions: int) -> dict[str, Any]:
    sizes = []

    def schedule(graph: dict[Any, Any], keys: list[Any], **_: Any) -> list[list[Any]]:
        sizes.append(len(graph))
        return [[] for _ in keys]

    frame = dd.from_map(_partition, range(n_partitions), meta=_partition(0))
    begun = time.perf_counter()
    with (
        dask.config.set(scheduler=schedule, num_workers=CORES),
        dask_table(frame).scan(["x"]) as batches,
    ):
        batches.bunched().map(iter).reduce(list, 2**25, "Profiling")
        blocks = batches.map(iter).exchange(n_partitions).map(iter).keep("Binning")
        blocks.map(iter).reduce(list, 2**17, "Binning")
        for _ in range(N_PASSES):
            blocks.coalesce(CORES).map(iter).merged(CORES, iter, 2**20).collect("Growing")
    seconds = time.perf_counter() - begun
    return {
        "Partitions": f"{n_partitions:,}",
        "Seconds": round(seconds, 2),
        "Tasks": f"{sum(sizes):,}",
    }


def main() -> None:
    show(f"Planning for {CORES} cores", [plan(count) for count in (2500, 5000, 10_000, 20_000)])
