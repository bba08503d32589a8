"""A dose's fit beside that of the ensemble on the same rows, with the doses cut into three arms."""

import argparse
from functools import partial

import pandas as pd

from benchmarks.designs import doses
from benchmarks.harness import race, show_frame
from rattus_dist import DoseResponseEnsemble, HonestSignificanceEnsemble


def measure(design: doses.DoseDesign, n_rows: int, repeats: int) -> dict[str, float]:
    X, y, dose, _ = design.sample(n_rows, 100)
    arms = pd.qcut(pd.Series(dose).rank(method="first"), 3, labels=False).to_numpy()
    settings = {"estimate_propensity": design.is_chosen, "random_state": 0}
    fits = {
        "Dose": partial(DoseResponseEnsemble(**settings).fit, X, y, dose),
        "Three arms": partial(HonestSignificanceEnsemble(**settings).fit, X, y, arms),
    }
    seconds = race(fits, repeats)[0]
    return seconds | {"Ratio": seconds["Dose"] / seconds["Three arms"]}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=20_000)
    parser.add_argument("--repeats", type=int, default=3)
    asked = parser.parse_args()
    for name in ("saturating, chosen", "saturating, 0/1"):  # These load the kernels.
        measure(doses.REPORTED[name], 5000, 1)
    found = {name: measure(one, asked.rows, asked.repeats) for name, one in doses.REPORTED.items()}
    show_frame("Seconds to fit", pd.DataFrame(found).T)
