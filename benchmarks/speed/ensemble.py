"""The ensemble's speed beside LightGBM's.

Run it with nothing else on the machine.
"""

import argparse
from functools import partial
from typing import Any

from benchmarks.designs.campaigns import REPORTED
from benchmarks.harness import race, show
from benchmarks.peers import learners
from rattus_dist import HonestSignificanceEnsemble

DESIGNS = {
    2_000_000: [
        "A lift in the odds",
        "Revenue, mostly zeros",
        "Fifteen small effects",
        "A random tree of 16 leaves",
    ],
    20_000_000: ["A lift in the odds"],
}
SCORED_ROWS = 200_000


def ours(*training: Any) -> learners.Predictor:
    return HonestSignificanceEnsemble(random_state=0).fit(*training).predict


def compare(design: str, n_rows: int, repeats: int) -> dict[str, Any]:
    training = REPORTED[design].sample(n_rows, 0)
    runs = {"ours": partial(ours, *training), "peer": partial(learners.r_learner, *training)}
    seconds, fitted = race(runs, repeats)
    row = {
        "Design": design,
        "Rows": f"{n_rows:,}",
        "Fit, s": f"{seconds['ours']:.0f}",
        "R-learner's time over ours": f"{seconds['peer'] / seconds['ours']:.1f}",
    }
    if n_rows == min(DESIGNS):
        predictors = {"ours": fitted["ours"], "peer": learners.s_learner(*training)}
        new = training[0][:SCORED_ROWS]
        seconds, _ = race({name: partial(one, new) for name, one in predictors.items()}, 3)
        row["Scoring: S-learner's over ours"] = f"{seconds['peer'] / seconds['ours']:.0f}"
    print(row, flush=True)
    return row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", nargs="+", type=int, default=list(DESIGNS), choices=DESIGNS)
    parser.add_argument("--repeats", type=int, default=1)
    arguments = parser.parse_args()
    for design in DESIGNS[min(DESIGNS)]:  # Compiles the kernels.
        X, y, arm = REPORTED[design].sample(5000, 0)
        ours(X, y, arm)(X)
    pairs = [(design, n_rows) for n_rows in arguments.rows for design in DESIGNS[n_rows]]
    show("The ensemble's speed", [compare(*pair, arguments.repeats) for pair in pairs])
