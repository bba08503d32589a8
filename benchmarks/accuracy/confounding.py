"""How far an estimated propensity leaves the average effect off, beside a LightGBM AIPW.

The real tables' arms follow a boosted model of the outcome and the effect. The simulated rules can
be learnt, so there a correction only adds noise.
"""

import argparse
import warnings
from dataclasses import replace

import pandas as pd

from benchmarks.designs import planted, targeted
from benchmarks.designs.uniform import Array
from benchmarks.harness import show_frame
from benchmarks.peers import learners
from rattus_dist import HonestSignificanceEnsemble

FIRST_SEED = 100


def measure(X: pd.DataFrame, y: Array, arm: Array, truth: Array, seed: int) -> dict[str, float]:
    """Of the first treated arm, in standard errors. The truth is of the rows that overlap."""
    model = HonestSignificanceEnsemble(estimate_propensity=True, random_state=seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model.fit(X, y, arm)
    chances, average = model.predict_propensity(X), model.average_effect().iloc[0]
    error = average.effect - truth[chances[:, :2].min(axis=1) >= 0.1 / chances.shape[1]].mean()
    effect, se = learners.aipw(X[arm < 2], y[arm < 2], arm[arm < 2])
    return {
        "Error": error / average.se,
        "The peer's": (effect - truth[arm < 2].mean()) / se,
        "Width over the peer's": average.se / se,
    }


def root_mean_squares(found: dict[tuple[str, int], dict[str, float]]) -> pd.DataFrame:
    squares = pd.DataFrame(found).T ** 2
    by_design = squares.groupby(level=0, sort=False).mean()
    return pd.concat([by_design, squares.mean().to_frame("All").T]) ** 0.5


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--part", choices=["REPORTED", "TUNING"], default="REPORTED")
    parser.add_argument("--seeds", type=int, default=2, help="and ten times so many simulations")
    asked = parser.parse_args()
    real = {
        (name, seed): measure(*replace(design, kind="confounded").sample(seed), seed)
        for name, design in getattr(planted, asked.part).items()
        for seed in range(FIRST_SEED, FIRST_SEED + asked.seeds)
    }
    show_frame("Real tables, in root mean square", root_mean_squares(real))
    simulated = {}
    for name, design in getattr(targeted, asked.part).items():
        for seed in range(FIRST_SEED, FIRST_SEED + 10 * asked.seeds):
            X, y, arm = design.sample(5000, seed)
            simulated[name, seed] = measure(X, y, arm, design.effects(X)[:, 0], seed)
    show_frame("Simulations of 5,000 rows, in root mean square", root_mean_squares(simulated))
