"""The error of each row's dose-response curve, what its chosen doses earn, and its intervals.

Curves are compared at 13 doses against the least, on other rows. Each fit is added to a ledger, and
a later run fits only what that lacks.
"""

import argparse
import time
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.stats import gmean

import rattus_dist
from benchmarks.designs import doses
from benchmarks.designs.uniform import Array
from benchmarks.harness import recorded, show_frame
from benchmarks.peers import learners

PEERS = {"S-learner": learners.dose_s_learner, "CausalForestDML": learners.dose_forest_dml}
FIRST_SEED = 100


def _earned(curves: Array, truth: Array, grid: Array) -> float:
    """At a cost that takes half of what the largest dose brings on average, or of 0.1."""
    costs = max(truth[:, -1].mean(), 0.1) / 2 * (grid - grid[0]) / np.ptp(grid)
    return float((truth - costs)[np.arange(len(truth)), (curves - costs).argmax(axis=1)].mean())


def measure(model: str, part: str, design: str, rows: int, seed: int) -> dict[str, float]:
    own = getattr(doses, part)[design]
    X, y, dose, test = own.sample(rows, seed)
    grid = np.linspace(*np.quantile(dose, [0.005, 0.995]), 13)
    truth = own.response(test, grid[None])
    truth, start, found = truth - truth[:, :1], time.perf_counter(), {}
    if model in PEERS:
        predict = PEERS[model](X, y, dose)
        found["seconds"], curves = time.perf_counter() - start, predict(test.X, grid)
    else:
        fitted = rattus_dist.DoseResponseEnsemble(
            estimate_propensity=own.is_chosen, random_state=seed
        ).fit(X, y, dose)
        found["seconds"], curves = time.perf_counter() - start, fitted.predict_curve(test.X, grid)
        curves -= curves[:, :1]
        bounds = np.array([fitted.effect_interval(test.X, grid[0], one) for one in grid[1:]]).T
        found["rows covered"] = np.mean((bounds[0] <= truth[:, 1:]) & (truth[:, 1:] <= bounds[1]))
        found["width"] = np.mean(bounds[1] - bounds[0])
        found["average covered"] = _average_covered(fitted, own, rows, seed, grid[1:], dose.min())
    error = np.sqrt(np.mean((curves - truth)[:, 1:] ** 2))
    return found | {"rmse": error, "earned": _earned(curves, truth, grid)}


def _average_covered(
    fitted: "rattus_dist.DoseResponseEnsemble",
    design: doses.DoseDesign,
    rows: int,
    seed: int,
    grid: Array,
    least: float,
) -> float:
    means = design.response(design.population(rows, seed), np.append(least, grid)[None]).mean(0)
    band, truth = fitted.average_curve(grid), means[1:] - means[0]
    return float(np.mean((band.lower <= truth) & (truth <= band.upper)))


def summary(found: pd.DataFrame) -> pd.DataFrame:
    """Errors are over the better peer's, and gains less the better peer's, on the same rows."""
    errors, earned = (
        found.pivot(index=["design", "seed"], columns="model", values=one).dropna()
        for one in ("rmse", "earned")
    )
    errors, earned = errors.groupby("design").agg(gmean), earned.groupby("design").mean()
    table = errors[list(PEERS)].rdiv(errors.Ensemble, axis=0)
    table["The better"] = table.max(axis=1)
    means = table.agg(gmean)
    own = found.query("model == 'Ensemble'").groupby("design")
    more = own[["rows covered", "average covered"]].mean()
    more["Earned"], more["By the better"] = earned.Ensemble, earned[list(PEERS)].max(axis=1)
    table = table.join(more).reindex(found.design.unique()).dropna()
    return pd.concat([table, pd.concat([means, more.mean()]).to_frame("Mean").T])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--ledger", type=Path, default=Path("doses-ledger.jsonl"))
    parser.add_argument("--models", nargs="*", default=["Ensemble", *PEERS], help="those to fit")
    parser.add_argument("--part", choices=["REPORTED", "TUNING"], default="REPORTED")
    parser.add_argument("--rows", type=int, default=20_000)
    parser.add_argument("--seeds", type=int, default=2)
    asked = parser.parse_args()
    seeds = range(FIRST_SEED, FIRST_SEED + asked.seeds)
    runs = (
        {"model": model, "part": asked.part, "design": design, "rows": asked.rows, "seed": seed}
        for seed, design, model in product(seeds, getattr(doses, asked.part), asked.models)
    )
    found = recorded(asked.ledger, runs, measure)
    found = found[(found.part == asked.part) & (found.rows == asked.rows)]
    show_frame("RMSE over the peers', 90% intervals, and gains", summary(found), "{:.3f}")
