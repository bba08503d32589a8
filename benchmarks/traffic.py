"""The bytes that a fit moves, counted and by formula: python -m benchmarks.traffic

Dask runs the tasks in this process, planned for a cluster of some cores. Whatever a task addresses
to another is pickled to count it, as a cluster would, wherever the two would lie.
"""

import pickle
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any
from unittest import mock

import dask
import dask.array as da
import numpy as np

from benchmarks.common import begin, show
from benchmarks.designs import CAMPAIGN
from rattus_dist import HonestSignificanceEnsemble, HonestSignificanceForest, configure
from rattus_dist.engines import passes, reduction
from rattus_dist.engines.layout import Work, task_count, team_layout
from rattus_dist.ensemble.fitting import WORK
from rattus_dist.kernels.packing import Sums

N_FEATURES, N_ROWS, N_TREES = 100, 1_600_000, 8
NODE_BYTES = N_FEATURES * 256 * 2 * 3 * 8
# Of 8 bytes, what a packed sum takes.
PACKED = 0.6
COUNTED: Counter[str] = Counter()


@dataclass(frozen=True)
class Traffic:
    tasks: int
    teams: int
    sums: float
    parents: float = 0.0
    copies: float = 0.0

    @property
    def total(self) -> float:
        return self.sums + self.parents + self.copies


def of_forest(n_rows: int, n_trees: int, cores: int) -> Traffic:
    """The formula of docs/sizing.md for `recommended()`: of 31 nodes, a tree sums 16."""
    table, sums = n_rows * (N_FEATURES + 17), 16 * n_trees * NODE_BYTES
    tasks, teams = team_layout(n_rows, table, cores, Work(sums, 76 * n_trees, n_trees))
    parents = 15 / 16 * sums
    return Traffic(
        tasks, teams, PACKED * tasks * sums, PACKED * parents, (teams > 1) * teams * table
    )


def of_ensemble(n_rows: int, cores: int) -> Traffic:
    """At most. It makes fewer passes when it finds little."""
    tasks = task_count(n_rows, n_rows * (N_FEATURES + 20), cores, WORK)
    return Traffic(tasks, 1, tasks * WORK.nbytes)


def _counted(kind: str, stage: Any, *arguments: Any) -> Iterator[Any]:
    for item in stage(*arguments):
        COUNTED[kind] += len(pickle.dumps(item, protocol=5))
        if isinstance(item[-1], Sums) and kind == "sums":
            COUNTED["unpacked"] += 8 * int(np.prod(item[-1].shape))
        yield item


def counted(model: Any, cores: int, table: tuple[Any, ...]) -> Counter[str]:
    from benchmarks import traffic  # By this name, so that a task's copy is this module's.

    traffic.COUNTED.clear()
    count = traffic._counted
    with (
        dask.config.set(scheduler="threads", num_workers=2),
        configure(cores=cores),
        mock.patch.object(reduction, "parts", partial(count, "sums", _original("parts"))),
        mock.patch.object(
            reduction, "bequeathed", partial(count, "parents", _original("bequeathed"))
        ),
        mock.patch.object(passes, "deal", partial(count, "copies", passes.deal)),
    ):
        model.fit(*table[:3], id_col=table[3])
    return traffic.COUNTED.copy()


STAGES = {name: getattr(reduction, name) for name in ("parts", "bequeathed")}


def _stage(name: str, *arguments: Any) -> Any:
    return STAGES[name](*arguments)


def _original(name: str) -> Any:
    from benchmarks import traffic

    return partial(traffic._stage, name)


def main() -> None:
    begin()
    X, y, w = replace(CAMPAIGN, n_features=N_FEATURES).sample(N_ROWS, 0)
    table = (
        da.from_array(X.astype(np.float32), (N_ROWS // 32, -1), name=False),
        y,
        w,
        np.arange(N_ROWS),
    )
    forest = HonestSignificanceForest.recommended(
        n_estimators=N_TREES, schedule="levels", random_state=0
    )
    rows = []
    for cores in (2, 8, 32):
        without = mock.patch("rattus_dist.engines.layout.LEAST_SAVING_FOR_TEAMS", 2**60)
        for name, model, formula, context in (
            ("Forest", forest, partial(of_forest, N_ROWS, N_TREES), configure()),
            ("Forest, no teams", forest, partial(of_forest, N_ROWS, N_TREES), without),
            (
                "Ensemble",
                HonestSignificanceEnsemble(random_state=0),
                partial(of_ensemble, N_ROWS),
                configure(),
            ),
        ):
            with context:
                found, expected = counted(model, cores, table), formula(cores)
            sizes = {
                kind.title(): f"{found[kind] / 1e6:,.0f} ({getattr(expected, kind) / 1e6:,.0f})"
                for kind in ("sums", "parents", "copies")
            }
            layout = {"Cores": cores, "Teams x tasks": f"{expected.teams} x {expected.tasks}"}
            packed = f"{found['sums'] / found['unpacked']:.2f}"
            rows.append({"Model": name, **layout, **sizes, "Packed": packed})
    show(f"MB moved, counted (by formula): {N_ROWS:,} rows, {N_TREES} trees", rows)

    projected = [
        {"Model": name, "Rows": f"{n_rows:.0e}", "Cores": cores, "Tasks": found.tasks}
        | {"GB": round(found.total / 1e9)}
        for n_rows, cores in ((10**9, 200), (10**10, 200), (10**10, 1200))
        for name, found in (
            ("recommended()", of_forest(n_rows, 200, cores)),
            ("Ensemble", of_ensemble(n_rows, cores)),
        )
    ]
    show("By formula, at 100 features", projected)


if __name__ == "__main__":
    main()
