"""The ensemble's error and intervals beside its peers': python -m benchmarks.ensemble

A full run takes hours. Each fit is added to a ledger, and a later run fits only what that lacks.
"""

import argparse
import json
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import gmean

import rattus_dist
from benchmarks import learners
from benchmarks.campaigns import REPORTED, Campaign, customers
from benchmarks.common import begin, show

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
FIRST_SEED, NEW_ROWS = 100, 20_000


def measure(model: str, campaign: Campaign, n_rows: int, seed: int) -> dict[str, float]:
    training, new = campaign.sample(n_rows, seed), customers(NEW_ROWS, seed + 1000)
    truth = campaign.effects(new)
    if model in PEERS:
        error = PEERS[model](*training)(new) - truth
        return {"rmse": float(np.sqrt(np.mean(error**2)))}
    bounds = OURS[model](seed).fit(*training).predict_interval(new).reshape(*truth.shape, 2)
    error, margin = np.abs(bounds.mean(axis=2) - truth), np.diff(bounds)[..., 0] / 2
    return {
        "rmse": float(np.sqrt(np.mean(error**2))),
        "coverage": float(np.mean(error <= margin)),
        # Against the one width that would hold exactly 90% of the rows.
        "width": float(margin.mean() / np.quantile(error, 0.9)),
    }


def results(ledger: Path, models: list[str], sizes: list[int]) -> pd.DataFrame:
    rows = list(map(json.loads, ledger.read_text().splitlines())) if ledger.exists() else []
    for n_rows, design, model in product(sizes, REPORTED, models):
        for seed in range(FIRST_SEED, FIRST_SEED + SEEDS[n_rows]):
            run = {"model": model, "design": design, "rows": n_rows, "seed": seed}
            is_too_slow = model == "BCF" and (n_rows > MOST_ROWS_FOR_BCF or seed > FIRST_SEED)
            if not is_too_slow and not any(run.items() <= row.items() for row in rows):
                rows.append(run | measure(model, REPORTED[design], n_rows, seed))
                with ledger.open("a") as file:
                    print(json.dumps(rows[-1]), file=file)
    return pd.DataFrame(rows).groupby(["rows", "design", "model"], sort=False).mean()


def show_errors(rmse: pd.DataFrame) -> None:
    ratios = rmse.div(rmse[["R-learner", "S-learner"]].min(axis=1), axis=0)
    means = ratios.groupby("rows").agg(gmean).T
    show("RMSE over the better LightGBM learner's, geometric mean", _cells(means, "{:.2f}"))
    own = ratios["Ensemble"].unstack("rows").loc[list(REPORTED)]
    show("The ensemble's, by design", _cells(own, "{:.2f}"))
    show("RMSE", _cells(rmse, "{:.3g}"))


def show_intervals(found: pd.DataFrame) -> None:
    varying = found.dropna().drop("A constant effect", level="design").groupby(["model", "rows"])
    summary = varying.agg(
        mean=("coverage", "mean"), lowest=("coverage", "min"), width=("width", "mean")
    )
    show("90% intervals, where the effect varies", _cells(summary, "{:.2f}"))
    own = found.coverage.xs("Ensemble", level="model").unstack("rows").loc[list(REPORTED)]
    show("The ensemble's coverage, by design", _cells(own, "{:.2f}"))


def _cells(frame: pd.DataFrame, form: str) -> list[dict[str, Any]]:
    return frame.map(form.format, na_action="ignore").reset_index().to_dict("records")


def chart(rmse: pd.DataFrame, path: str) -> None:
    import matplotlib.pyplot as plt

    first = rmse.loc[min(SEEDS), ["R-learner", "S-learner"]].min(axis=1)
    curves = rmse.div(first, axis=0, level="design").groupby("rows").agg(gmean)
    figure, axes = plt.subplots(figsize=(6.4, 4), layout="constrained")
    for model in [*OURS, *PEERS]:
        label = f"LightGBM {model}" if "learner" in model else model
        axes.loglog(curves[model], "o-", label=label, linewidth=3 if model == "Ensemble" else 1.2)
    axes.set(xlabel="Training rows", ylabel="Error of the effect (RMSE, relative)")
    axes.set_xticks(list(SEEDS), [f"{n_rows:,}" for n_rows in SEEDS])
    axes.set_yticks(ticks := [0.1, 0.2, 0.5, 1], map(str, ticks))
    axes.minorticks_off()
    axes.legend(frameon=False)
    axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--ledger", type=Path, default=Path("ensemble-ledger.jsonl"))
    parser.add_argument("--models", nargs="*", default=[*OURS, *PEERS], help="those to fit")
    parser.add_argument("--rows", nargs="+", type=int, default=list(SEEDS), choices=SEEDS)
    parser.add_argument("--chart", help="a PNG file for the error against rows")
    arguments = parser.parse_args()
    begin()
    found = results(arguments.ledger, arguments.models, arguments.rows)
    rmse = found.rmse.unstack("model")
    if {"Ensemble", "R-learner", "S-learner"} <= set(rmse):
        show_errors(rmse)
        show_intervals(found)
    if arguments.chart:
        chart(rmse, arguments.chart)


if __name__ == "__main__":
    main()
