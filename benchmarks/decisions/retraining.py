"""Thirty nights of the retraining job.

Each night trains on the last three days' rows. The job's choice is compared with the choice of
someone who knows the truth, and each night takes the better of the current and the new model.
"""

import argparse
import logging
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.designs.uniform import Array
from benchmarks.harness import show
from rattus_dist import Policy
from rattus_dist.estimators.loading import from_bytes
from rattus_dist.files.storage import Location
from rattus_dist.models.store import Store
from rattus_dist.retraining.config import read_config
from rattus_dist.retraining.job import retrain

N_NIGHTS, ROWS_A_DAY, WINDOW, CORRUPT_NIGHT = 30, 8000, 3, 12
POLICY = Policy(value=10, costs=0.6)
Effect = Callable[[pd.DataFrame, int], Array]


def _steady(rows: pd.DataFrame, day: int) -> Array:
    return np.where(rows.x > 0.5, 0.2, 0.0)


WORLDS: dict[str, Effect] = {
    "Steady": _steady,
    "Drifting": lambda rows, day: 0.2 * ((rows.x + day / 60) % 1 > 0.5),
    "Fading": lambda rows, day: _steady(rows, day) * np.interp(day, [8, 16], [1, 0.05]),
    "Reversing": lambda rows, day: _steady(rows, day) if day < 15 else np.full(len(rows), -0.1),
    "One corrupt night": _steady,
}


def people(n_rows: int, random: np.random.Generator) -> pd.DataFrame:
    return pd.DataFrame(random.random((n_rows, 4)), columns=["x", "z", "u", "v"])


def day_of(effect: Effect, day: int, seed: int) -> pd.DataFrame:
    rows = people(ROWS_A_DAY, random := np.random.default_rng([seed, day + WINDOW]))
    arm = random.integers(0, 2, len(rows))
    y = random.random(len(rows)) < 0.15 + 0.2 * rows.z + arm * effect(rows, day)
    return rows.assign(id=np.arange(len(rows)) + (day + WINDOW) * 10**6, arm=arm, y=1 * y)


def simulate(world: str, estimator: str, seed: int, n_nights: int = N_NIGHTS) -> pd.DataFrame:
    """A row a night: the true gains per person of the job's model, the best choice and the new."""
    effect, crowd = WORLDS[world], people(10_000, np.random.default_rng(seed))
    treated: dict[int, Array] = {}
    found, wisest = [], 1
    with tempfile.TemporaryDirectory() as folder:
        (config := Path(folder, "job.toml")).write_text(
            f'data = {{ path = "lake.parquet", outcome = "y", treatment = "arm", id_col = "id", '
            f'features = {list(crowd)} }}\nstore.path = "store"\nmodel.estimator = "{estimator}"\n'
            f"policy = {{ value = {POLICY.value}, costs = {POLICY.costs} }}\n"
            + "model.parameters.n_estimators = 40"
            * (estimator == "forest")
        )
        for night in range(n_nights):
            rows = pd.concat([day_of(effect, night - back, seed) for back in range(WINDOW)])
            if world == "One corrupt night" and night == CORRUPT_NIGHT:
                rows["y"] = np.random.default_rng(seed).permutation(rows.y)
            rows.to_parquet(Path(folder, "lake.parquet"), index=False)
            outcome = retrain(read_config(str(config)))
            new, store = outcome.entry.number, Store(Location.from_url(Path(folder, "store")))
            model = from_bytes(store.model_bytes(new), "The new model")
            treated[new] = POLICY.assign(model, crowd).action.to_numpy() == 1
            net = POLICY.value * effect(crowd, night) - POLICY.costs
            gains = {version: float(np.mean(net * own)) for version, own in treated.items()}
            wisest = max(wisest, new, key=gains.__getitem__)
            chosen = {"job": outcome.current, "best": wisest, "new": new}
            found.append(
                {name: gains[one] for name, one in chosen.items()} | {"event": outcome.entry.event}
            )
    return pd.DataFrame(found)


def nights_in_harm(nights: pd.DataFrame) -> int:
    """The longest run of nights on which the job's model clearly lost while a choice did not."""
    is_stuck = (nights.job < -0.02) & (nights.best > nights.job / 2)
    return int(is_stuck.groupby((~is_stuck).cumsum()).sum().max())


def summary(world: str, estimator: str, n_seeds: int) -> dict[str, Any]:
    runs = [simulate(world, estimator, seed) for seed in range(100, 100 + n_seeds)]
    return {
        "Model": estimator,
        "World": world,
        "Gain kept, worst seed": f"{min(one.job.sum() / one.best.sum() for one in runs):.1%}",
        "Nights with a harmful model": max(map(nights_in_harm, runs)),
        "Rejected": f"{np.mean([one.event == 'rejected' for one in runs]):.0%}",
        "The corrupt night": ", ".join(
            {one.event[CORRUPT_NIGHT] for one in runs if "corrupt" in world}
        ),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("estimators", nargs="*", default=["ensemble", "forest"])
    parser.add_argument("--seeds", type=int, default=1)
    arguments = parser.parse_args()
    logging.disable(logging.WARNING)
    for estimator in arguments.estimators:
        show("Thirty nights", [summary(one, estimator, arguments.seeds) for one in WORLDS])
