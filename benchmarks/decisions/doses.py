"""Whether the gain that a policy of doses measures on held-out rows is the true one."""

import argparse

import numpy as np
import pandas as pd

from benchmarks.designs import doses
from benchmarks.harness import show_frame
from rattus_dist import DoseResponseEnsemble, Policy


def measure(design: doses.DoseDesign, n_rows: int, n_seeds: int) -> dict[str, float]:
    """One model, judged on new rows each time. The largest dose costs a third of what it brings."""
    X, y, dose, test = design.sample(n_rows, 100)
    model = DoseResponseEnsemble(design.is_chosen, random_state=0).fit(X, y, dose)
    cost = max(np.diff(design.response(test, np.array([[0, 30]]))).mean(), 0) / 90
    policy, found = Policy(1, cost), []
    for seed in range(n_seeds):
        (X, y, dose, _), rows = design.sample(n_rows, seed), design.population(n_rows, seed)
        floors = np.array(model.doses_)[model.predict_support(X).argmax(axis=1)]
        pairs = np.column_stack([floors, policy.assign(model, X).action])
        truth = np.diff(design.response(rows, pairs) - cost * pairs).mean()
        own = policy.evaluate(model, X, y, dose).iloc[0]
        found.append([truth, own.gain, own.se, own.lower <= truth <= own.upper])
    return dict(zip(["True gain", "Measured", "Standard error", "Covered"], np.mean(found, axis=0)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=20_000)
    parser.add_argument("--seeds", type=int, default=20)
    asked = parser.parse_args()
    found = {name: measure(one, asked.rows, asked.seeds) for name, one in doses.REPORTED.items()}
    show_frame("Gain per row, and its 90% interval", pd.DataFrame(found).T, "{:.3f}")
