"""The ensemble's worst fits on noisy outcomes, beside one effect for all rows.

The seeds take turns at the sizes. Each fit is added to a ledger.
"""

import argparse
from itertools import product
from pathlib import Path

import numpy as np
from scipy.stats import gmean

from benchmarks.accuracy.trials import Trial, rms
from benchmarks.designs.campaigns import REPORTED, SKEWED_REVENUE
from benchmarks.harness import recorded, show_frame
from rattus_dist import HonestSignificanceEnsemble

NAMES = ("Revenue, mostly zeros", "Orders, a multiplied count", "A 3% outcome, 85% treated")
DESIGNS = {name: REPORTED[name] for name in NAMES} | {"Revenue, 75% treated": SKEWED_REVENUE}
SIZES, FIRST_SEED = (2000, 5000, 15_000, 50_000), 200


def measure(design: str, rows: int, seed: int) -> dict[str, float]:
    trial = Trial.of(DESIGNS[design], rows, seed)
    model = HonestSignificanceEnsemble(random_state=seed).fit(*trial.training)
    truth, constant = trial.truth[:, 0], model.average_effect().effect.item()
    return {"ratio": rms(model.predict(trial.new) - truth) / rms(constant - truth)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--ledger", type=Path, default=Path("seeds-ledger.jsonl"))
    parser.add_argument("--seeds", type=int, default=40)
    asked = parser.parse_args()
    runs = (
        {"design": design, "rows": SIZES[k % len(SIZES)], "seed": FIRST_SEED + k}
        for k, design in product(range(asked.seeds), DESIGNS)
    )
    found = recorded(asked.ledger, runs, measure)
    for title, summary in (("Geometric mean", gmean), ("Worst seed", np.max)):
        table = found.pivot_table("ratio", "design", "rows", summary, sort=False)
        show_frame(f"RMSE over the constant effect's: {title.lower()}", table)
