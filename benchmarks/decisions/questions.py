"""How often the 90% intervals of a campaign's measured effects hold the truth.

Each run is added to a ledger. Seeds below 1,000 are for trying other constants.
"""

import argparse
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from benchmarks.designs.questions import Campaign
from benchmarks.harness import recorded, show
from rattus_dist import HonestSignificanceEnsemble, Policy, metrics

DISCOUNT = Policy({0: 40, 1: 34, 2: 30}, costs=0.1)


class Run(NamedTuple):
    design: Campaign
    model: HonestSignificanceEnsemble
    rows: pd.DataFrame
    seed: int

    def population(self, arm: int) -> tuple[pd.DataFrame, pd.Series, pd.Series]:
        """Many rows, with their weights in the arm's target and their true effects."""
        rows = _population(self.design)
        chance = rows[f"chance{arm}"]
        weight = (
            rows.weight * rows.counts * (chance if self.model.target == "treated" else chance > 0)
        )
        return rows, weight, rows[f"mean{arm}"] - rows.mean0

    def holds(self, found: pd.DataFrame, is_lift: bool = False) -> float:
        """No group bears on the effect, so each has the truth of all. NaN counts as a miss."""
        found = found[found.rows > 0] if "rows" in found else found
        arms, truths = found.index.get_level_values("arm"), {}
        for arm in set(arms):
            rows, weight, effect = self.population(arm)
            truths[arm] = weight @ effect / (weight @ rows.mean0 / 100 if is_lift else weight.sum())
        truth = arms.map(truths).to_numpy()
        return float(((found.lower <= truth) & (truth <= found.upper)).mean())


@cache
def _population(design: Campaign) -> pd.DataFrame:
    return design.table(10**6, 10**6)


def average(run: Run) -> float:
    return run.holds(run.model.average_effect())


def regions(run: Run) -> float:
    return run.holds(metrics.effect_by(run.model, run.rows, "region"))


def stores(run: Run) -> float:
    return run.holds(metrics.effect_by(run.model, run.rows, "store"))


def slopes(run: Run) -> float:
    found, held = metrics.linear_projection(run.model, run.rows, ["a"]).loc["a"], []
    for arm, (lower, upper) in found[["lower", "upper"]].iterrows():
        rows, weight, effect = run.population(arm)
        covariance = np.cov(rows.a, effect, aweights=weight)
        held.append(lower <= covariance[0, 1] / covariance[0, 0] <= upper)
    return float(np.mean(held))


def store_terms(run: Run) -> float:
    found = metrics.linear_projection(run.model, run.rows, ["store"])[1:]
    return float(((found.lower <= 0) & (found.upper >= 0)).mean())


def lift(run: Run) -> float:
    return run.holds(metrics.effect_by(run.model, run.rows, "region", relative=True), True)


def compliers(run: Run) -> float:
    return run.holds(metrics.complier_effect(run.model, run.rows, "took"))


def compliers_by_region(run: Run) -> float:
    return run.holds(metrics.complier_effect(run.model, run.rows, "took", "region"))


def arm_against_arm(run: Run, reference: int = 1) -> float:
    rows = _population(run.design)[:5000]
    lower, upper = run.model.effect_interval(rows, reference, 2).T
    truth = rows.mean2 - rows[f"mean{reference}"]
    return float(((lower <= truth) & (truth <= upper)).mean())


def arm_against_control(run: Run) -> float:
    return arm_against_arm(run, 0)


def discount(run: Run) -> float:
    found = DISCOUNT.evaluate(run.model, run.design.table(run.seed + 10**5)).iloc[0]
    rows = _population(run.design)[:100_000]
    actions, value = DISCOUNT.assign(run.model, rows).action.to_numpy(), np.array([40, 34, 30])
    worth = value * rows[["mean0", "mean1", "mean2"]].to_numpy()
    gains = worth[np.arange(len(rows)), actions] - worth[:, 0] - 0.1 * (actions > 0)
    return float(found.lower <= np.average(gains, weights=rows.weight) <= found.upper)


ESTIMATED, ON_TREATED = {"estimate_propensity": True}, {"target": "treated"}
EFFECTS, TAKE_UP = (average, regions, slopes), (compliers, compliers_by_region)
PAIRS = (arm_against_arm, arm_against_control)
CASES: dict[str, tuple[Campaign, dict[str, Any], tuple[Callable[[Run], float], ...]]] = {
    "0.8% chosen": (Campaign(30_000, "few chosen"), ESTIMATED | ON_TREATED, EFFECTS),
    "0.8% chosen, by a known chance": (Campaign(30_000, "few chosen"), ON_TREATED, EFFECTS),
    "13% chosen, tangled": (
        Campaign(6000, "many chosen", is_tangled=True),
        ESTIMATED | ON_TREATED,
        (*EFFECTS, lift),
    ),
    "0.8% in control": (Campaign(30_000, "rare control"), ESTIMATED, EFFECTS),
    "An arm for one region": (Campaign(6000, "regional", n_arms=3), {}, EFFECTS),
    "Take-up of 40%, tangled": (Campaign(6000, is_tangled=True, take_up=(0.1, 0.4)), {}, TAKE_UP),
    "Take-up of 2%, none in control": (Campaign(6000, take_up=(0, 0.02)), {}, TAKE_UP),
    "Take-up of 2%, beside 20%": (Campaign(6000, take_up=(0.2, 0.02)), {}, TAKE_UP),
    "Stores of 100, 2% buy": (
        Campaign(6000, outcome="rare purchase"),
        {},
        (stores, store_terms, lift),
    ),
    "Stores of 100, spend": (Campaign(6000, outcome="spend"), {}, (stores, lift)),
    "Three arms": (Campaign(6000, n_arms=3), {}, (*PAIRS, lift)),
    "Three arms, purchases, tangled": (
        Campaign(12_000, outcome="purchase", n_arms=3, is_tangled=True),
        {},
        (*PAIRS, lift, discount),
    ),
}


def measure(case: str, seed: int) -> dict[str, float]:
    design, parameters, questions = CASES[case]
    rows, roles = design.table(seed), design.roles
    if design.assignment != "random" and "estimate_propensity" not in parameters:
        roles["propensity"] = {k: f"chance{k}" for k in range(design.n_arms)}
    model = HonestSignificanceEnsemble(**parameters, n_jobs=1, random_state=seed)
    run = Run(design, model.fit(rows, "y", "arm", **roles), rows, seed)
    return {question.__name__: question(run) for question in questions}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--ledger", type=Path, default=Path("questions-ledger.jsonl"))
    parser.add_argument("--seeds", nargs=2, type=int, default=[1000, 1200], metavar=("FROM", "TO"))
    parser.add_argument("--cases", nargs="*", choices=list(CASES), default=list(CASES))
    asked = parser.parse_args()
    runs = ({"case": one, "seed": seed} for one in asked.cases for seed in range(*asked.seeds))
    held = recorded(asked.ledger, runs, measure).drop(columns="seed").melt("case").dropna()
    found = held.groupby(["case", "variable"], sort=False).value.agg(["size", "mean", "sem"])
    lines = [
        {"Campaign": case, "Of": what, "Runs": int(n), "Holds": f"{mean:.1%} ± {sem:.1%}"}
        for (case, what), (n, mean, sem) in found.iterrows()
    ]
    show("Coverage", sorted(lines, key=lambda line: list(CASES).index(line["Campaign"])))
