"""Three outcomes in one fit against each alone, with rare spending planted in real tables."""

import argparse
from functools import partial
from itertools import product

import numpy as np
import pandas as pd

from benchmarks.accuracy.responses import TABLES
from benchmarks.accuracy.trials import rms
from benchmarks.designs import planted, public, responses
from benchmarks.harness import race, show_frame
from rattus_dist import HonestSignificanceEnsemble, metrics

OUTCOMES = ["spend", "visit", "left"]


def measure(table: str, is_alike: bool, n_rows: int, seed: int) -> dict[str, float]:
    design = (planted.TUNING | planted.REPORTED)[table]
    X, columns = responses.shopping(design, n_rows + 5000, seed, is_alike)
    fits = {
        name: partial(
            HonestSignificanceEnsemble(random_state=seed).fit,
            X[:n_rows],
            columns[y][:n_rows],
            columns.arm[:n_rows],
        )
        for name, y in ({name: name for name in OUTCOMES} | {"all": OUTCOMES}).items()
    }
    seconds, models = race(fits, 1)
    figures = {"three": seconds["all"], "one": np.mean([seconds[name] for name in OUTCOMES])}
    for name in OUTCOMES:
        truth, together = columns[f"truth_{name}"][n_rows:], models["all"].for_outcome(name)
        figures[name] = rms(together.predict(X[n_rows:]) - truth)
        figures[f"{name} alone"] = rms(models[name].predict(X[n_rows:]) - truth)
    lower, upper = models["all"].for_outcome("spend").predict_interval(X[n_rows:]).T
    return figures | {"covered": columns.truth_spend[n_rows:].between(lower, upper).mean()}


def hillstrom(n_splits: int) -> pd.DataFrame:
    """The Qini of spending on held-out halves, for the two e-mails."""
    rows, lines = pd.read_csv(public.folder() / "hillstrom.csv"), []
    for seed, y in product(range(n_splits), (["spend"], ["spend", "visit"])):
        is_new = np.random.default_rng([seed, 41]).random(len(rows)) < 0.5
        model = HonestSignificanceEnsemble("No E-Mail", random_state=seed)
        model.fit(rows[~is_new], y, "segment", features=public.HILLSTROM_FEATURES)
        qini = (
            metrics.evaluate(model.for_outcome("spend"), rows[is_new])
            .summary["value"]
            .xs("qini", level="metric")
        )
        lines.append({"outcomes": " and ".join(y), **qini})
    return pd.DataFrame(lines).groupby("outcomes").agg(["mean", "std"]).stack()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--part", choices=list(TABLES), default="REPORTED")
    parser.add_argument("--rows", type=int, default=64_000)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--splits", type=int, default=20, help="of Hillstrom's table")
    asked = parser.parse_args()
    measure(TABLES[asked.part][0], True, 5000, 0)  # Loads the kernels.
    found = pd.DataFrame(
        {"alike": is_alike, "table": table} | measure(table, is_alike, asked.rows, seed)
        for is_alike, table, seed in product((True, False), TABLES[asked.part], range(asked.seeds))
    )
    means = found.groupby(["alike", "table"]).mean()
    ratios = pd.DataFrame({name: means[name] / means[f"{name} alone"] for name in OUTCOMES})
    ratios = ratios.assign(time=means.three / means.one, spend_covered=means.covered)
    show_frame("The error over that alone, and the time over one outcome's", ratios)
    show_frame("Means", ratios.groupby("alike").mean())
    if asked.splits:
        show_frame("Hillstrom", hillstrom(asked.splits), "{:.4f}")
