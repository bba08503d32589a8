"""Where a local fit's time and memory go. These are parts of `speed.forest`."""

import os
import subprocess
import sys
import tempfile
import time
from collections import Counter
from contextlib import ExitStack
from functools import partial
from typing import Any
from unittest import mock

import numba
import numpy as np
import pandas as pd

from benchmarks.designs.workload import campaign, forest
from benchmarks.harness import peak_memory, race, show
from rattus_dist import HonestSignificanceForest, HonestSignificanceTree
from rattus_dist.estimators import fitting
from rattus_dist.growing import histograms, leaves
from rattus_dist.inference.resampling import CountProducts
from rattus_dist.reading import profiling


def variants(repeats: int) -> None:
    (X, y, w), random = campaign(10**6), np.random.default_rng(0)
    dominant = np.where(random.random(X.shape) < 0.85, np.float32(0.5), X)
    text = pd.DataFrame(X).assign(
        **{str(j): pd.Series((X[:, j] * 30).astype(int)).map("level {}".format) for j in range(4)}
    )
    text = text.drop(columns=list(range(4)))
    runs = {
        "The workload": partial(forest().fit, X, y, w),
        "With ids": partial(forest().fit, X, y, w, id_col=np.arange(10**6)),
        "One dominant value per feature, 85% treated": partial(
            forest().fit, dominant, y, random.random(10**6) < 0.85
        ),
        "4 of the 12 columns text, 30 levels": partial(forest().fit, text, y, w),
        "A continuous outcome": partial(forest().fit, X, y + random.normal(size=10**6), w),
        "Weights": partial(forest().fit, X, y, w, sample_weight=random.uniform(1, 2, 10**6)),
        "All features per node": partial(forest(max_features=None).fit, X, y, w),
        "Depth 10": partial(forest(max_depth=10).fit, X, y, w),
        "500 trees": partial(forest(n_estimators=500).fit, X, y, w),
        "A single tree": partial(HonestSignificanceTree(6, n_jobs=2, random_state=0).fit, X, y, w),
        "recommended()": partial(
            HonestSignificanceForest.recommended(n_jobs=2, random_state=0).fit, X, y, w
        ),
    }
    seconds, fitted = race(runs, max(repeats, 3))
    base = seconds["The workload"]
    show(
        "Other fits of 1M rows",
        [
            {"Fit": name, "Seconds": f"{s:.2f}", "Against the workload": f"{s / base:.1f}x"}
            for name, s in seconds.items()
        ],
    )
    one_row = {"array": X[:1], "pandas frame": pd.DataFrame(X[:1])}
    seconds, _ = race(
        {name: partial(fitted["The workload"].predict, row) for name, row in one_row.items()}, 500
    )
    show(
        "Scoring one row",
        [{"Input": name, "Microseconds": f"{1e6 * s:.0f}"} for name, s in seconds.items()],
    )


def _python(code: str, **env: str) -> str:
    arguments = [sys.executable, "-W", "ignore", "-c", code]
    return subprocess.run(
        arguments, env=os.environ | env, check=True, capture_output=True, text=True
    ).stdout


def start(_: int) -> None:
    rows = []
    for model in ("HonestSignificanceEnsemble", "HonestSignificanceForest"):
        code = (
            "import rattus_dist as r; rows = r.make_campaign(20_000).drop(columns='true_uplift');"
            f"model = r.{model}(control='control', random_state=0);"
            "model.fit(rows, 'bought', 'group', id_col='customer_id').predict(rows)"
        )
        with tempfile.TemporaryDirectory() as cache:
            run = partial(_python, code, NUMBA_CACHE_DIR=cache)
            seconds, _ = race({"Without the kernel cache": run, "With it": run}, 1)
        rows.append({"Model": model} | {name: f"{s:.1f}" for name, s in seconds.items()})
    show("Seconds for a fresh process that fits and scores 20,000 rows", rows)


def measure_memory() -> None:
    forest().fit(*campaign(100_000))
    X, y, w = map(np.concatenate, zip(*(campaign(10**6, seed) for seed in range(10))))
    with peak_memory() as found:
        forest().fit(X, y, w)
    print(X.nbytes, found[1] - found[0])


def memory(_: int) -> None:
    size, added = map(
        int,
        _python(
            "from benchmarks.speed.forest_phases import measure_memory; measure_memory()"
        ).split(),
    )
    show(
        "Memory at 10M rows, without ids",
        [
            {
                "Input, MB": size // 10**6,
                "Added, MB": added // 10**6,
                "Ratio": f"{added / size:.2f}",
            }
        ],
    )


def phases(repeats: int) -> None:
    phases = {
        "Profile scan": (profiling, "unchecked_profile"),
        "Bin edges": (fitting, "fit_binning"),
        "Binning scan and row keys": (fitting, "encode_table"),
        "Histograms": (histograms.Histograms, "add"),
        "Split search": (histograms.Histograms, "settle"),
        "Leaf cells": (leaves.LeafCells, "add"),
        "Pruning and estimates": (leaves.PruneAndEstimate, "settle"),
        "Gram matrix": (CountProducts, "add"),
        "all": (HonestSignificanceForest, "fit"),
    }
    spent: Counter[str] = Counter()

    def timed(name: str, function: Any) -> Any:
        def call(*args: Any, **kwargs: Any) -> Any:
            begun, result = time.perf_counter(), function(*args, **kwargs)
            spent[name] += time.perf_counter() - begun
            return result

        return call

    data = campaign(10**6)
    with ExitStack() as stack:
        for name, (owner, attribute) in phases.items():
            stack.enter_context(
                mock.patch.object(owner, attribute, timed(name, getattr(owner, attribute)))
            )
        race({"": partial(forest(n_jobs=1).fit, *data)}, repeats)
    total = spent.pop("all")
    spent["The rest"] = total - spent.total()
    show(
        "Share of the time, on one thread",
        [{"Phase": name, "Share": f"{s / total:.0%}"} for name, s in spent.items()],
    )


@numba.njit
def _bare_additions(places: Any, terms: Any, cells: Any, rounds: int) -> None:
    for _ in range(rounds):
        for j in range(len(places)):
            cells[places[j]] += terms[j]


@numba.njit
def _our_additions(
    codes: Any, arm: Any, rows: Any, slots: Any, columns: Any, terms: Any, cells: Any
) -> None:
    histograms.accumulate(codes, arm, rows, slots, columns, terms, cells, (1.0,))


def kernel(_: int) -> None:
    """Each depth's real pass, beside loops that make as many additions to a histogram as large."""
    calls, add, random = [], histograms.Histograms.add, np.random.default_rng(0)
    with mock.patch.object(
        histograms.Histograms, "add", lambda *args: (calls.append(args), add(*args))
    ):
        forest(n_jobs=1, schedule="levels").fit(*campaign(200_000))  # One block.
    rows = []
    for depth, (summation, block, total) in enumerate(calls):
        cells = np.zeros((2**depth, *total.shape[1:]), np.int64)
        # A row grows a tree if its count is not 0 and it is in the training half.
        growing = np.flatnonzero(random.random(len(block)) < (1 - np.exp(-1)) / 2).astype(np.uint32)
        slots, terms = (
            random.integers(0, len(cells), len(growing), np.uint32),
            np.ones(len(growing), np.int64),
        )
        columns = random.integers(0, 12, 3 * len(cells)).astype(np.uint64) * np.uint64(len(block))
        places = random.integers(0, cells.size, 3 * len(growing), np.uint32)
        runs = {
            "Whole kernel": partial(add, summation, block, total),
            "Its additions": partial(
                _our_additions, block.values, block.arm, growing, slots, columns, terms, cells
            ),
            "Bare loop": partial(
                _bare_additions, places, np.ones(len(places), np.int64), cells.reshape(-1), 50
            ),
        }
        counts = (
            50 * 3 * len(block) * (1 - np.exp(-1)) / 2,
            3 * len(growing),
            50 * len(places),
        )
        seconds, _ = race(runs, 21)
        rows.append(
            {"Depth": depth}
            | {name: f"{1e9 * s / n:.2f}" for (name, s), n in zip(seconds.items(), counts)}
        )
    show("Nanoseconds per addition", rows)


PARTS = {one.__name__: one for one in (variants, start, memory, phases, kernel)}
