"""Censored times and take-up, planted in real tables, beside grf's forests for each.

An ordinary fit is of the same column of outcomes, without `event` or `received`. Each fit is added
to a ledger.
"""

import argparse
import time
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.accuracy.trials import rms
from benchmarks.designs import planted, responses
from benchmarks.harness import race, recorded, show_frame
from benchmarks.peers import grf
from rattus_dist import HonestSignificanceEnsemble

DESIGNS = {"censored": responses.censored, "compliers": responses.offered}
TABLES = {"TUNING": list(planted.TUNING)[::2], "REPORTED": list(planted.REPORTED)[::2]}
_NEW_ROWS = 5000


def drawn(kind: str, table: str, rows: int, seed: int) -> tuple[Any, ...]:
    """The features and the other columns, to fit and then of new rows."""
    designs = planted.TUNING | planted.REPORTED
    seed += 1000 * list(designs).index(table)  # Or all tables would share their noise.
    X, columns = DESIGNS[kind](designs[table], rows + _NEW_ROWS, seed)
    return X[:rows], columns[:rows], X[rows:], columns[rows:]


def fitted(kind: str, X: Any, columns: Any, seed: int) -> HonestSignificanceEnsemble:
    model = HonestSignificanceEnsemble(random_state=seed)
    if kind == "compliers":
        return model.fit(X, columns.y, columns.arm, received=columns.used)
    return model.set_params(horizon=responses.HORIZON).fit(
        X, columns.y, columns.arm, event=columns.event
    )


def measure(kind: str, table: str, rows: int, seed: int, model: str) -> dict[str, float]:
    X, columns, new, known = drawn(kind, table, rows, seed)
    if model == "grf":
        call = grf.SURVIVAL if kind == "censored" else grf.INSTRUMENTAL
        seconds, effects = grf.grf(
            call, X, new, **{name: columns[name].to_numpy() for name in columns}
        )
        return {"seconds": seconds, "rmse": rms(effects - known.truth)}
    begun, ours = time.perf_counter(), fitted(kind, X, columns, seed)
    figures = {"seconds": time.perf_counter() - begun}
    if not seed:
        ordinary = partial(
            HonestSignificanceEnsemble(random_state=0).fit, X, columns.y, columns.arm
        )
        times = race({"ordinary": ordinary, "ours": partial(fitted, kind, X, columns, 0)}, 3)[0]
        figures = {"seconds": times["ours"], "fits": times["ours"] / times["ordinary"]}
    (lower, upper), average = ours.predict_interval(new).T, ours.average_effect().iloc[0]
    truth = np.average(columns.truth, weights=columns.move)
    return figures | {
        "rmse": rms(ours.predict(new) - known.truth),
        "rows covered": float(np.mean((lower <= known.truth) & (known.truth <= upper))),
        "average covered": float(average.lower <= truth <= average.upper),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--part", choices=list(TABLES), default="REPORTED")
    parser.add_argument("--rows", type=int, nargs="+", default=[10_000, 100_000])
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--grf-rows", type=int, default=100_000, help="the most that grf gets")
    parser.add_argument("--ledger", type=Path, default=Path("responses-ledger.jsonl"))
    asked = parser.parse_args()
    for kind in DESIGNS:  # Loads the kernels.
        fitted(kind, *drawn(kind, TABLES[asked.part][0], 3000, 0)[:2], 0)
    cases = product(asked.rows, DESIGNS, TABLES[asked.part])
    runs = (
        {"rows": rows, "kind": kind, "table": table, "model": model, "seed": seed}
        for rows, kind, table in cases
        for model, seed in [
            *product(["ours"], range(asked.seeds)),
            *[("grf", 0)] * (rows <= asked.grf_rows),
        ]
    )
    found, keys = recorded(asked.ledger, runs, measure), ["kind", "rows", "table"]
    ours, peer = (found[found.model == model].set_index(keys) for model in ("ours", "grf"))
    table = ours.groupby(keys)[
        ["rmse", "seconds", "fits", "rows covered", "average covered"]
    ].mean()
    table[["error over grf's", "time over grf's"]] = (
        ours.query("seed == 0")[["rmse", "seconds"]] / peer[["rmse", "seconds"]]
    )
    show_frame("By table", table, "{:.3g}")
    show_frame("Means", table.groupby(keys[:2]).mean().drop(columns="rmse"), "{:.3g}")
