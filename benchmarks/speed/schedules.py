"""The measurements behind schedule="auto". This is a part of `speed.forest`."""

import tempfile
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

from benchmarks.clusters import dask_cluster, spark_session
from benchmarks.designs.workload import FEATURES, campaign, forest, write_campaign
from benchmarks.harness import race, show
from rattus_dist import read_table
from rattus_dist.engines.passes import Blocks


def _compared(engine: str, n_rows: int, repeats: int, *data: Any, **columns: Any) -> dict[str, str]:
    runs = {one: partial(forest(schedule=one).fit, *data, **columns) for one in ("trees", "levels")}
    with mock.patch.object(Blocks, "each", autospec=True, side_effect=Blocks.each) as by_trees:
        forest().fit(*data, **columns)
    times = {name: f"{seconds:.3g}" for name, seconds in race(runs, repeats)[0].items()}
    chosen = "trees" if by_trees.called else "levels"
    return {"Engine": engine, "Rows": f"{n_rows:,}", **times, "auto takes": chosen}


def schedules(repeats: int) -> None:
    rows = [
        _compared("Local", n, max(repeats, min(15, 5 * 10**6 // n)), *campaign(n))
        for n in (5000, 50_000, 200_000, 10**6, 4 * 10**6)
    ]
    clusters = {
        "Dask": dask_cluster,
        "Spark": partial(spark_session, "local[2]", **{"spark.driver.memory": "8g"}),
    }
    with tempfile.TemporaryDirectory() as folder:
        paths = {n: write_campaign(Path(folder, str(n)), n) for n in (2 * 10**6, 10**7)}
        for engine, cluster in clusters.items():
            with cluster():
                for n, path in paths.items():
                    table = read_table(path, engine.lower())
                    rows.append(_compared(engine, n, repeats, table, "y", "w", features=FEATURES))
    show("Seconds by schedule", rows)
