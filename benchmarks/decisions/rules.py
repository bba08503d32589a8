"""A PolicyTree's true gain beside EconML's, on experiments that are planted in real tables.

Each fit is added to a ledger. With --speed it is timed beside the ensemble's own fit instead.
"""

import argparse
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.accuracy.trials import Trial
from benchmarks.designs import campaigns, planted
from benchmarks.harness import race, recorded, show, show_frame
from benchmarks.peers.learners import dr_policy_tree
from rattus_dist import HonestSignificanceEnsemble, Policy, PolicyTree

FIRST_SEED = 100


def _ours(trial: Trial, policy: Policy, seed: int) -> dict[str, Any]:
    model = HonestSignificanceEnsemble(
        estimate_propensity=not trial.is_randomised, random_state=seed
    )
    model.fit(*trial.training)
    rules = {"PolicyTree": PolicyTree(policy), "Depth 3": PolicyTree(policy, 3)}
    rules["Every split"] = PolicyTree(policy, alpha=1)
    found = {
        k: one.fit(model, *trial.training).assign(trial.new).action for k, one in rules.items()
    }
    return found | {"Ensemble": policy.assign(model, trial.new).action}


def _peers(trial: Trial, policy: Policy, seed: int) -> dict[str, Any]:
    X, y, arm = trial.training
    return {
        name: dr_policy_tree(X, y - policy.costs * arm, arm, trial.is_randomised, honest=is_honest)(
            trial.new
        )
        for name, is_honest in (("DRPolicyTree", True), ("Not honest", False))
    }


def measure(part: str, design: str, seed: int, is_peer: bool) -> dict[str, float]:
    """A treatment costs its median effect. Gains are in shares of the most that can be gained."""
    trial = Trial.planted(getattr(planted, part)[design], seed)
    policy = Policy(1, max(float(np.median(trial.truth)), 0))
    actions, gains = (
        (_peers if is_peer else _ours)(trial, policy, seed),
        trial.truth.ravel() - policy.costs,
    )
    return {
        name: float(gains @ np.ravel(one) / gains.clip(0).sum()) for name, one in actions.items()
    }


def timed(n_rows: int) -> dict[str, str]:
    X, y, arm = next(iter(campaigns.REPORTED.values())).sample(n_rows, 0)
    more = np.random.default_rng(0).standard_normal((30 - X.shape[1], n_rows), np.float32)
    rows = X.assign(
        **{f"more{j}": one for j, one in enumerate(more)}, y=y, arm=arm, id=range(n_rows)
    )
    model = HonestSignificanceEnsemble(random_state=0)
    rule = PolicyTree(Policy(1, abs(float(y[arm == 1].mean() - y[arm == 0].mean()))))
    runs = {
        "Ensemble": lambda: model.fit(rows, "y", "arm", id_col="id"),
        "PolicyTree": lambda: rule.fit(model, rows),
    }
    times = race(runs, 3 if n_rows < 10**6 else 1)[0]
    ratio = f"{times['PolicyTree'] / times['Ensemble']:.2f}"
    return {
        "Rows": f"{n_rows:,}",
        **{k: f"{one:.1f} s" for k, one in times.items()},
        "Ratio": ratio,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--ledger", type=Path, default=Path("rules-ledger.jsonl"))
    parser.add_argument("--part", choices=["REPORTED", "TUNING"], default="REPORTED")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--speed", nargs="+", type=int, metavar="ROWS")
    asked = parser.parse_args()
    if asked.speed:
        show("Fitting 30 features", list(map(timed, asked.speed)))
        return
    seeds = range(FIRST_SEED, FIRST_SEED + asked.seeds)
    axes = [asked.part], seeds, getattr(planted, asked.part), (False, True)
    runs = (dict(zip(("part", "seed", "design", "is_peer"), one)) for one in product(*axes))
    found = recorded(asked.ledger, runs, measure).query("part == @asked.part")
    table = found.drop(columns=["part", "seed", "is_peer"]).groupby("design", sort=False).mean()
    show_frame("True gain", pd.concat([table, table.mean().to_frame("Mean").T]))
