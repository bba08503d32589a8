"""Twenty lists after one random round, on real features, as the effect stays, moves or fades.

Each round goes to a sample of the table's rows, so customers recur. The model is refitted on all
rounds so far, with the round's number as a feature. A list that never explores adds nothing to fit.
"""

import argparse
import warnings
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from benchmarks.designs import planted
from benchmarks.harness import show_frame
from rattus_dist import HonestSignificanceEnsemble, Policy, RattusWarning, configure

DESIGNS = {
    "TUNING": ("Adult: age", "Wages: realrinc"),
    "REPORTED": ("Bank: duration", "Bank: y", "Voters: age", "Counties: murdrate"),
}
COURSES, WAYS = ("stays", "moves", "fades"), ("never", "at random", "explore")
COST, SHARE, N_ROUNDS = 0.1, 0.1, 20


class Campaign:
    """Its money is in standard deviations of the outcome. About half of the customers pay."""

    def __init__(self, design: planted.Planted, course: str, n_rows: int, seed: int) -> None:
        self._X, y, expected, self._first = design.surfaces()
        self._y, self._course, self._n_rows, self._seed = y / y.std(), course, n_rows, seed
        ranks = planted.standard(pd.Series(expected).rank().to_numpy())
        self._last = planted.standard(ranks - np.mean(ranks * self._first) * self._first)
        self.features = [*self._X.columns.drop("y", errors="ignore"), "round"]

    def round(self, number: int) -> tuple[pd.DataFrame, Any, Any]:
        """The customers, their outcomes without treatment, and their effects."""
        random = np.random.default_rng([self._seed, number])
        ids, others = (random.choice(len(self._y), self._n_rows, replace=False) for _ in range(2))
        turn = np.clip((number - 3) / 4, 0, 1) * np.pi / 2 * (self._course == "moves")
        effects = COST + 0.25 * (np.cos(turn) * self._first + np.sin(turn) * self._last)[ids]
        effects *= max(1 - number / 15, 0) if self._course == "fades" else 1
        untreated = 0.8 * self._y[ids] + 0.6 * self._y[others]
        return self._X.iloc[ids].assign(id=ids, round=number), untreated, effects


def _at_random(listed: pd.DataFrame, random: Any) -> pd.DataFrame:
    chance = np.where(listed.action == 1, 1 - SHARE, SHARE)
    drawn = 1 * (random.random(len(listed)) < chance)
    return listed.assign(action=drawn, chance_0=1 - chance, chance_1=chance)


def run(part: str, design: str, course: str, way: str, n_rows: int, seed: int) -> list[dict]:
    warnings.simplefilter("ignore", RattusWarning)
    configure(progress=False)
    campaign = Campaign(getattr(planted, part)[design], course, n_rows, seed)
    random, (first, untreated, effects) = np.random.default_rng(seed), campaign.round(0)
    arm, lines = random.integers(0, 2, n_rows), []
    rounds = [first.assign(action=arm, outcome=untreated + arm * effects)]
    model = HonestSignificanceEnsemble(random_state=seed, n_jobs=1)
    for number in range(1, N_ROUNDS + 1):
        if way != "never" or number == 1:
            model.fit(
                pd.concat(rounds), "outcome", "action", features=campaign.features, id_col="id"
            )
        customers, untreated, effects = campaign.round(number)
        policy = Policy(1, COST, explore=SHARE * (way == "explore"), seed=number)
        listed = policy.assign(model, customers)
        listed = _at_random(listed, random) if way == "at random" else listed
        rounds.append(listed.assign(outcome=untreated + listed.action * effects))
        line = {"gain": listed.action @ (effects - COST), "best": (effects - COST).clip(0).sum()}
        if way == "explore":
            earned = policy.earned(model, rounds[-1]).iloc[0]
            line["holds"] = float(earned.lower <= line["gain"] <= earned.upper)
            line["width"] = earned.upper - earned.lower
            line["planned"] = policy.plan(model, customers, []).width.item()
        lines.append({"design": design, "course": course, "way": way} | line)
    return lines


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--part", default="REPORTED", choices=DESIGNS)
    parser.add_argument("--rows", type=int, default=5000, help="in a round")
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--ways", nargs="+", default=WAYS, choices=WAYS)
    asked = parser.parse_args()
    runs = product(DESIGNS[asked.part], COURSES, asked.ways, [asked.rows], range(asked.seeds))
    by_run = Parallel(-1)(delayed(run)(asked.part, *one) for one in runs)
    lines = pd.DataFrame([line for of_run in by_run for line in of_run])
    for by in (["course", "design"], ["course"]):
        sums = lines.groupby([*by, "way"], sort=False)[["gain", "best"]].sum()
        show_frame(
            "The true gain, over the best possible", (sums.gain / sums.best).unstack(), "{:.3f}"
        )
    if "explore" in asked.ways:
        ranges = lines.groupby("design")[["holds", "width", "planned"]].mean()
        ranges.loc["All"] = ranges.mean()
        show_frame("The range of what a list earned", ranges, "{:.3f}")
