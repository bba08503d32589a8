"""The ensemble's error and intervals beside its peers', on simulated campaigns.

A full run takes hours. Each fit is added to a ledger, and a later run fits only what that lacks.
"""

import argparse
from itertools import product
from pathlib import Path

import pandas as pd
from scipy.stats import gmean

import rattus_dist
from benchmarks.accuracy.trials import Trial
from benchmarks.designs.campaigns import REPORTED
from benchmarks.harness import recorded, show_frame
from benchmarks.peers import learners

SEEDS = {20_000: 3, 200_000: 2, 2_000_000: 1}
OURS = {
    "Ensemble": lambda seed: rattus_dist.HonestSignificanceEnsemble(random_state=seed),
    "recommended()": lambda seed: rattus_dist.HonestSignificanceForest.recommended(
        random_state=seed
    ),
}
PEERS = {
    "R-learner": learners.r_learner,
    "S-learner": learners.s_learner,
    "UTBoost": learners.utboost,
    "BCF": learners.bcf,
}
MOST_ROWS_FOR_BCF = 20_000
FIRST_SEED = 100


def measure(model: str, design: str, rows: int, seed: int) -> dict[str, float]:
    trial = Trial.of(REPORTED[design], rows, seed)
    return trial.of_peer(PEERS[model]) if model in PEERS else trial.of_estimator(OURS[model](seed))


def results(ledger: Path, models: list[str], sizes: list[int]) -> pd.DataFrame:
    runs = (
        {"model": model, "design": design, "rows": n_rows, "seed": seed}
        for n_rows, design, model in product(sizes, REPORTED, models)
        for seed in range(FIRST_SEED, FIRST_SEED + SEEDS[n_rows])
        if model != "BCF" or (n_rows <= MOST_ROWS_FOR_BCF and seed == FIRST_SEED)
    )
    return recorded(ledger, runs, measure).groupby(["rows", "design", "model"], sort=False).mean()


def show_errors(rmse: pd.DataFrame) -> None:
    ratios = rmse.div(rmse[["R-learner", "S-learner"]].min(axis=1), axis=0)
    means = ratios.groupby("rows").agg(gmean).T
    show_frame("RMSE over the better LightGBM learner's, geometric mean", means)
    own = ratios["Ensemble"].unstack("rows").loc[list(REPORTED)]
    show_frame("The ensemble's, by design", own)
    show_frame("RMSE", rmse, "{:.3g}")


def show_intervals(found: pd.DataFrame) -> None:
    varying = found.dropna().drop("A constant effect", level="design").groupby(["model", "rows"])
    summary = varying.agg(
        mean=("coverage", "mean"), lowest=("coverage", "min"), width=("width", "mean")
    )
    show_frame("90% intervals, where the effect varies", summary)
    own = found.coverage.xs("Ensemble", level="model").unstack("rows").loc[list(REPORTED)]
    show_frame("The ensemble's coverage, by design", own)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--ledger", type=Path, default=Path("ensemble-ledger.jsonl"))
    parser.add_argument("--models", nargs="*", default=[*OURS, *PEERS], help="those to fit")
    parser.add_argument("--rows", nargs="+", type=int, default=list(SEEDS), choices=SEEDS)
    arguments = parser.parse_args()
    found = results(arguments.ledger, arguments.models, arguments.rows)
    rmse = found.rmse.unstack("model")
    if {"Ensemble", "R-learner", "S-learner"} <= set(rmse):
        show_errors(rmse)
        show_intervals(found)
