"""How far an estimated propensity leaves the average effect off, and whether the fit says so.

The real tables' arms follow a boosted model of the outcome and the effect. The simulated rules can
be learnt, so there a warning is a false alarm.
"""

import argparse
import re
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd

from benchmarks.designs import planted, targeted
from benchmarks.designs.uniform import Array
from benchmarks.harness import show_frame
from rattus_dist import HonestSignificanceEnsemble

FIRST_SEED = 100


def measure(X: pd.DataFrame, y: Array, arm: Array, truth: Array, seed: int) -> dict[str, float]:
    """Of the first treated arm, in standard errors. The truth is of the rows that overlap."""
    model = HonestSignificanceEnsemble(estimate_propensity=True, random_state=seed)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model.fit(X, y, arm)
    said = " ".join(str(one.message) for one in caught)
    stated = re.search(r"(?:too (high|low), perhaps by|off by about) (\S+),", said)
    bias = float(stated[2]) * (-1 if stated[1] == "low" else 1) if stated else np.nan
    chances, average = model.predict_propensity(X), model.average_effect().iloc[0]
    error = average.effect - truth[chances[:, :2].min(axis=1) >= 0.1 / chances.shape[1]].mean()
    return {"Error": error / average.se, "Warned": bool(stated), "Stated": bias / average.se}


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
    table = pd.DataFrame(real).T.astype(float).rename_axis(["Table", "Seed"])
    show_frame("Real tables, in standard errors", table)
    simulated = {}
    for name, design in getattr(targeted, asked.part).items():
        for seed in range(FIRST_SEED, FIRST_SEED + 10 * asked.seeds):
            X, y, arm = design.sample(5000, seed)
            simulated[name, seed] = measure(X, y, arm, design.effects(X)[:, 0], seed)
    means = pd.DataFrame(simulated).T.astype(float).groupby(level=0, sort=False).mean()
    show_frame("Simulations of 5,000 rows", means[["Error", "Warned"]])
