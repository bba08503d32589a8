"""The ensemble's error and intervals on experiments that are planted in real tables.

With --rows it runs the irregular simulated effects instead. Each fit is added to a ledger, and a
later run fits only what that lacks.
"""

import argparse
from itertools import product
from pathlib import Path

import pandas as pd
from scipy.stats import gmean

from benchmarks.accuracy.trials import Trial
from benchmarks.designs import irregular, planted
from benchmarks.harness import recorded, show_frame
from benchmarks.peers import learners
from rattus_dist import HonestSignificanceEnsemble

PEERS = {
    "LightGBM": learners.careful_r_learner,
    "CatBoost": learners.catboost_r_learner,
    "EBM": learners.ebm_r_learner,
    "Constant": learners.constant_effect,
}
FIRST_SEED = 100


def trial_of(part: str, design: str, rows: int, seed: int) -> Trial:
    if rows:
        return Trial.irregular(getattr(irregular, part)[design], rows, seed)
    return Trial.planted(getattr(planted, part)[design], seed)


def measure(model: str, part: str, design: str, rows: int, seed: int) -> dict[str, float]:
    trial = trial_of(part, design, rows, seed)
    if model in PEERS:
        return trial.of_peer(PEERS[model])
    return trial.of_estimator(HonestSignificanceEnsemble(random_state=seed))


def summary(found: pd.DataFrame) -> pd.DataFrame:
    """Errors and times are over LightGBM's on the same rows."""
    by_run = found.pivot(index=["design", "seed"], columns="model", values="rmse")
    ratios = by_run.div(by_run.pop("LightGBM"), axis=0).groupby("design")
    table = ratios.agg(lambda own: gmean(own.dropna())).loc[found.design.unique()]
    means = table.agg(gmean)
    if "Ensemble" in table:
        own = found.query("model == 'Ensemble'").groupby("design")
        table["Its worst seed"] = ratios.max().Ensemble
        table["Coverage"], table["Lowest"] = own.coverage.mean(), own.coverage.min()
        table["Width"] = own.width.mean()
        seconds = found.groupby(["model", "design"]).seconds.agg(gmean)
        table["Seconds"], table["Time"] = seconds.Ensemble, seconds.Ensemble / seconds.LightGBM
        means = pd.concat([means, table[["Coverage", "Width"]].mean(), table[["Time"]].agg(gmean)])
    return pd.concat([table, means.to_frame("Mean").T])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--ledger", type=Path, default=Path("real-ledger.jsonl"))
    parser.add_argument("--models", nargs="*", default=["Ensemble", *PEERS], help="those to fit")
    parser.add_argument("--part", choices=["REPORTED", "TUNING"], default="REPORTED")
    parser.add_argument("--rows", type=int, default=0, help="of the irregular effects")
    parser.add_argument("--seeds", type=int, default=2)
    asked = parser.parse_args()
    designs = getattr(irregular if asked.rows else planted, asked.part)
    seeds = range(FIRST_SEED, FIRST_SEED + asked.seeds)
    runs = (
        {"model": model, "part": asked.part, "design": design, "rows": asked.rows, "seed": seed}
        for seed, design, model in product(seeds, designs, asked.models)
    )
    found = recorded(asked.ledger, runs, measure)
    found = found[(found.part == asked.part) & (found.rows == asked.rows)]
    show_frame("RMSE over the LightGBM R-learner's, and 90% intervals", summary(found))
