"""The bytes that a fit moves, counted and by formula.

Dask runs the tasks in this process, planned for a cluster of some cores. Whatever a task addresses
to another is pickled to count it, as a cluster would, wherever the two would lie.
"""

import pickle
import threading
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from math import prod
from typing import Any
from unittest import mock

import dask
import dask.array as da
import numpy as np

from benchmarks.designs.workload import CAMPAIGN
from benchmarks.harness import show
from rattus_dist import HonestSignificanceEnsemble, HonestSignificanceForest, configure
from rattus_dist.engines import passes, reduction
from rattus_dist.engines.layout import Work, replica_layout, task_count
from rattus_dist.ensemble.nuisances import WORK
from rattus_dist.kernels.packing import Sums

N_FEATURES, N_ROWS, N_TREES = 100, 1_600_000, 8
NODE_BYTES = N_FEATURES * 256 * 2 * 3 * 8
# The most of its 8 bytes that a packed sum took in these runs, rounded up.
PACKED = {"forest": 0.4, "ensemble": 0.6}
COUNTED: Counter[str] = Counter()
_LOCK = threading.Lock()
STAGES = {"sums": reduction.parts, "parents": reduction.from_cache, "copies": passes.deal}


@dataclass(frozen=True)
class Traffic:
    """In bytes, before packing."""

    tasks: int
    replicas: int
    sums: float
    parents: float = 0.0
    copies: float = 0.0


def of_forest(n_rows: int, n_trees: int, cores: int) -> Traffic:
    """The formula of docs/engines.md for `recommended()`: of 31 nodes, a tree sums 16."""
    table, sums = n_rows * (N_FEATURES + 17), 16 * n_trees * NODE_BYTES
    additions = n_trees * (1 + 3 * N_FEATURES / 2)  # Half the rows, at the root and half below.
    tasks, replicas = replica_layout(n_rows, table, cores, Work(sums, additions, n_trees))
    return Traffic(tasks, replicas, tasks * sums, 15 / 16 * sums, (replicas > 1) * replicas * table)


def of_ensemble(n_rows: int, cores: int) -> Traffic:
    """At most. It makes fewer passes when it finds little."""
    tasks = task_count(n_rows, n_rows * (N_FEATURES + 20), cores, WORK)
    return Traffic(tasks, 1, tasks * WORK.nbytes)


def _counted(kind: str, *arguments: Any) -> Iterator[Any]:
    for item in STAGES[kind](*arguments):
        size = len(pickle.dumps(item, protocol=5))
        with _LOCK:
            COUNTED["sent"] += size
            COUNTED[kind] += 8 * prod(item[-1].shape) if isinstance(item[-1], Sums) else size
        yield item


def measure(model: Any, cores: int, table: tuple[Any, ...], expected: Traffic) -> dict[str, Any]:
    COUNTED.clear()
    with (
        dask.config.set(scheduler="threads", num_workers=2),
        configure(cores=cores),
        mock.patch.object(reduction, "parts", partial(_counted, "sums")),
        mock.patch.object(reduction, "from_cache", partial(_counted, "parents")),
        mock.patch.object(passes, "deal", partial(_counted, "copies")),
    ):
        model.fit(*table[:3], id_col=table[3])
    packed = (COUNTED["sent"] - COUNTED["copies"]) / (COUNTED["sums"] + COUNTED["parents"])
    return {
        "Cores": cores,
        "Replicas x tasks": f"{expected.replicas} x {expected.tasks}",
        **{
            kind.title(): f"{COUNTED[kind] / 1e6:,.0f} ({getattr(expected, kind) / 1e6:,.0f})"
            for kind in STAGES
        },
        "Packed to": f"{packed:.2f}",
        "Sent": f"{COUNTED['sent'] / 1e6:,.0f}",
    }


def main() -> None:
    X, y, w = replace(CAMPAIGN, n_features=N_FEATURES).sample(N_ROWS, 0)
    X = da.from_array(X.astype(np.float32), (N_ROWS // 32, -1), name=False)
    table, rows = (X, y, w, np.arange(N_ROWS)), []
    forest = HonestSignificanceForest.recommended(
        n_estimators=N_TREES, schedule="levels", random_state=0
    )
    for name, model, formula in (
        ("Forest", forest, partial(of_forest, N_ROWS, N_TREES)),
        ("Ensemble", HonestSignificanceEnsemble(random_state=0), partial(of_ensemble, N_ROWS)),
    ):
        rows += [{"Model": name} | measure(model, n, table, formula(n)) for n in (2, 8, 32)]
    show(f"MB, counted (and by formula): {N_ROWS:,} rows, {N_TREES} trees", rows)

    projected = []
    for n_rows in (10**9, 10**10):
        for name, one in (
            ("forest", of_forest(n_rows, 200, 200)),
            ("ensemble", of_ensemble(n_rows, 200)),
        ):
            size = (one.sums + one.parents) / 1e9
            sizes = {"GB": round(size), "GB, packed": round(PACKED[name] * size)}
            projected.append({"Model": name, "Rows": f"{n_rows:,}", "Tasks": one.tasks} | sizes)
    show("By formula, for 200 cores and 200 trees", projected)
