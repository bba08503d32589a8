"""The ensemble's error against its fitting time, beside a LightGBM R-learner's.

Run it with nothing else on the machine. Each fit is added to a ledger, and a later run fits only
what that lacks.
"""

import argparse
from functools import lru_cache, partial
from itertools import product
from pathlib import Path
from typing import Any

import pandas as pd

from benchmarks.accuracy.trials import Trial
from benchmarks.designs.campaigns import REPORTED
from benchmarks.harness import race, recorded, show, show_frame
from benchmarks.peers import learners
from rattus_dist import HonestSignificanceEnsemble

DESIGNS = [
    "A lift in the odds",
    "Revenue, mostly zeros",
    "Fifteen small effects",
    "A random tree of 16 leaves",
]
SIZES = [100_000, 500_000, 2_000_000, 5_000_000, 20_000_000]
SEED, SCORED_ROWS = 100, 200_000


def ours(*training: Any) -> learners.Predictor:
    model = HonestSignificanceEnsemble(random_state=0).fit(*training)
    return lambda X: model.predict(X).reshape(len(X), -1)


MODELS = {"Ensemble": ours, "R-learner": learners.r_learner}


@lru_cache(1)
def trial_of(design: str, rows: int) -> Trial:
    return Trial.of(REPORTED[design], rows, SEED)


def measure(design: str, rows: int, model: str) -> dict[str, float]:
    return trial_of(design, rows).of_peer(MODELS[model])


def catching_up(design: str, runs: pd.DataFrame) -> dict[str, Any]:
    """Our quickest fit that is as good as the peer's largest."""
    peer = runs[runs.model == "R-learner"].sort_values("rows").iloc[-1]
    good = runs[(runs.model == "Ensemble") & (runs.rmse <= peer.rmse)].sort_values("seconds")
    found = {"Design": design, "Peer's rows": f"{peer.rows:,}"}
    for own in good[:1].itertuples():
        found |= {
            "Our rows": f"{own.rows:,}",
            "Our share of its time": f"{own.seconds / peer.seconds:.3f}",
        }
    return found


def scoring(design: str) -> dict[str, Any]:
    training = trial_of(design, SCORED_ROWS).training
    predictors = {"ours": ours(*training), "peer": learners.s_learner(*training)}
    seconds, _ = race({name: partial(one, training[0]) for name, one in predictors.items()}, 3)
    return {
        "Design": design,
        "S-learner's time over ours": round(seconds["peer"] / seconds["ours"]),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--ledger", type=Path, default=Path("speed-ledger.jsonl"))
    parser.add_argument("--rows", nargs="+", type=int, default=SIZES)
    parser.add_argument("--designs", nargs="+", default=DESIGNS, choices=REPORTED)
    asked = parser.parse_args()
    # This also compiles the kernels.
    show(f"Scoring {SCORED_ROWS:,} rows", list(map(scoring, asked.designs)))
    runs = product(asked.designs, asked.rows, MODELS)
    found = recorded(
        asked.ledger, (dict(zip(("design", "rows", "model"), one)) for one in runs), measure
    )
    table = found.set_index(["design", "rows", "model"])
    show_frame("Seconds", table.seconds.unstack("model"), "{:.1f}")
    show_frame("RMSE", table.rmse.unstack("model"), "{:.3g}")
    show("Reaching the peer's error", [catching_up(*one) for one in found.groupby("design")])
