"""The ensemble on 2M x 100: its time on each engine, and the part in which no task runs.

Each fit has a process of its own. --release names a folder that holds only an earlier release's
rattus_dist, which then takes turns with this one. Each fit is added to a ledger. Once that has
Dask's times for the designs odds and tree, the formula of docs/figures.md is fitted and checked.
"""

import argparse
import hashlib
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
import pandas as pd

from benchmarks.accuracy.trials import rms
from benchmarks.clusters import dask_cluster, spark_session
from benchmarks.designs.campaigns import REPORTED, TUNING
from benchmarks.designs.wide import new_rows, write_wide
from benchmarks.harness import recorded, show, show_frame
from rattus_dist import HonestSignificanceEnsemble, read_table
from rattus_dist.engines.passes import Blocks

DESIGNS = REPORTED | TUNING
SHOWN = ["A lift in the odds", "A random tree of 16 leaves"]
Spans = list[tuple[float, float]]


@contextmanager
def started(engine: str, cores: int) -> Iterator[Callable[[], Spans]]:
    """Gives a function for when each task so far began and ended."""
    if engine == "dask":
        with dask_cluster(cores) as client:
            client.get_task_stream()
            yield lambda: [
                (span["start"], span["stop"])
                for task in client.get_task_stream()
                for span in task["startstops"]
            ]
    elif engine == "spark":
        with spark_session(f"local[{cores}]", **{"spark.driver.memory": "4g"}) as session:
            store = session.sparkContext._jsc.sc().statusStore()
            yield lambda: [
                (
                    job.submissionTime().get().getTime() / 1e3,
                    job.completionTime().get().getTime() / 1e3,
                )
                for jobs in [store.jobsList(None)]
                for job in map(jobs.apply, range(jobs.size()))
                if job.completionTime().isDefined()
            ]
    else:
        yield list


def busy_seconds(spans: Spans, begin: float) -> float:
    """For how long, since `begin`, some task was running."""
    total = 0.0
    for start, stop in sorted(spans):
        total, begin = total + max(stop - max(start, begin), 0), max(begin, stop)
    return total


def fit(engine: str, cores: int, path: Path) -> HonestSignificanceEnsemble:
    model = HonestSignificanceEnsemble(random_state=0, n_jobs=cores if engine == "local" else -1)
    return model.fit(read_table(path, engine), "y", "arm", id_col="id")


def measure(folder: Path, engine: str, cores: int, design: str, rows: int) -> dict[str, Any]:
    path = write_wide(folder / f"{design}-{rows}", DESIGNS[design], rows)
    (new, truth), starts, relay = new_rows(DESIGNS[design]), [], Blocks.relay

    def noted(blocks: Blocks, *others: Any, **named: Any) -> Any:
        starts.extend([time.time()] * (blocks.fingerprint.n_rows == rows))
        return relay(blocks, *others, **named)

    with started(engine, cores) as spans, mock.patch.object(Blocks, "relay", noted):
        # Compiles the kernels, and warms the workers.
        fit(engine, cores, write_wide(folder / f"{design}-200000", DESIGNS[design], 200_000))
        begun, model = time.time(), fit(engine, cores, path)
        seconds, tasks = time.time() - begun, spans()
    busy = busy_seconds(tasks, begun)
    effects = model.predict(new).reshape(len(new), -1)
    return {
        "seconds": seconds,
        "serial": seconds - busy if busy else None,
        "reading": busy - busy_seconds(tasks, starts[0]),
        "passes": len(starts),
        "rmse": rms(effects - truth),
        "model": hashlib.sha256(effects.tobytes()).hexdigest()[:8],
    }


class Formula(NamedTuple):
    """In seconds. All but the first are for one core and one row."""

    serial_per_pass: float
    reading: float
    per_pass: float
    growth: float
    """A longer search has more terms to evaluate, so each pass makes the average pass dearer."""

    @classmethod
    def fitted_to(cls, runs: pd.DataFrame) -> "Formula":
        rows_per_core = runs.rows / runs.cores
        in_passes = runs.seconds - runs.serial - runs.reading
        growth, per_pass = np.polyfit(runs.passes, in_passes / runs.passes / rows_per_core, 1)
        return cls(
            runs.serial.sum() / runs.passes.sum(),
            runs.reading.sum() / rows_per_core.sum(),
            per_pass,
            growth,
        )

    def seconds(self, passes: Any, rows: Any, cores: Any) -> Any:
        per_row = self.reading + passes * (self.per_pass + passes * self.growth)
        return passes * self.serial_per_pass + per_row * rows / cores


def show_formula(runs: pd.DataFrame) -> None:
    """Its constants come from the tuning designs, and it is judged on the others."""
    if runs.passes[is_tuning := runs.design.isin(TUNING)].nunique() < 2:
        return
    print(formula := Formula.fitted_to(runs[is_tuning]), "\n")
    judged = runs[~is_tuning].groupby(["design", "rows", "cores"])[["passes", "seconds"]].median()
    rows, cores = map(judged.index.get_level_values, ("rows", "cores"))
    judged["predicted"] = formula.seconds(judged.passes, rows, cores)
    show_frame("On Dask", judged.assign(ratio=judged.predicted / judged.seconds))
    projected = [
        {"Rows": f"{rows:,}", "Passes": n, "Seconds": round(formula.seconds(n, rows, 200))}
        for rows, n in product((10**8, 10**9, 10**10), (20, 40))
    ]
    show("Projected for 200 cores", projected)


def in_own_process(asked: Any, folder: Path, release: str, repeat: int, **run: Any) -> Any:
    root = Path(__file__).parents[2]
    homes = [(asked.release.resolve() if release == "earlier" else root), root]
    child = ["scale.cores", "--tables", str(folder), "--child", json.dumps(run)]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, homes))}
    command = [sys.executable, "-m", "benchmarks", *child]
    printed = subprocess.check_output(command, cwd=folder, env=environment)
    print(release, run, found := json.loads(printed.splitlines()[-1]), file=sys.stderr, flush=True)
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--ledger", type=Path, default=Path("cores-ledger.jsonl"))
    parser.add_argument("--tables", type=Path, help="keep the tables in this folder")
    parser.add_argument("--release", type=Path)
    parser.add_argument("--engines", nargs="*", default=["local", "dask", "spark"])
    parser.add_argument("--cores", nargs="+", type=int, default=[2])
    parser.add_argument("--designs", nargs="+", default=SHOWN, choices=DESIGNS)
    parser.add_argument("--rows", nargs="+", type=int, default=[2_000_000])
    parser.add_argument("--repeats", type=int, default=1)
    parser.add_argument("--child", type=json.loads, help=argparse.SUPPRESS)
    asked = parser.parse_args()
    if asked.child:
        print(json.dumps(measure(asked.tables, **asked.child)))
        return
    names = ("repeat", "design", "rows", "cores", "engine", "release")
    releases = ["this", "earlier"][: 1 + bool(asked.release)]
    axes = range(asked.repeats), asked.designs, asked.rows, asked.cores, asked.engines, releases
    with tempfile.TemporaryDirectory() as scratch:
        folder = (asked.tables or Path(scratch)).resolve()
        folder.mkdir(parents=True, exist_ok=True)
        runs = (dict(zip(names, one)) for one in product(*axes))
        found = recorded(asked.ledger, runs, lambda **run: in_own_process(asked, folder, **run))
    by_run = found.groupby(list(names[1:]))
    table = by_run[["seconds", "serial", "passes", "rmse"]].median().join(by_run.model.first())
    show_frame("Medians", table, "{:.4}")
    show_formula(found[(found.engine == "dask") & (found.release == "this")])
