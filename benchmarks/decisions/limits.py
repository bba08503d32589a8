"""Lists under a budget, a guardrail and capacities by region: their gain, time and ranges."""

import argparse
import time
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.optimize import linprog

from benchmarks.accuracy.responses import TABLES
from benchmarks.designs import planted, responses
from benchmarks.harness import show, show_frame
from rattus_dist import HonestSignificanceEnsemble, Limit, Policy, decide

OUTCOMES, N_REGIONS = ["gain", "refund", "left"], 98
COSTS = {"call": 0.5, "mail": 0.1}
_SHARES = 1 / np.arange(5, 5 + N_REGIONS) / (1 / np.arange(5, 5 + N_REGIONS)).sum()


def campaign(table: str, n_rows: int, seed: int) -> tuple[pd.DataFrame, list[str], dict[str, Any]]:
    """The rows, their features, and each outcome's true (arms, rows)."""
    X, level, shape, residual, random = responses.drawn_rows(planted.REPORTED[table], n_rows, seed)
    arm = random.integers(0, 3, n_rows)
    true = {
        "gain": np.array([0 * level, 1.5 + 0.7 * level, 0.7 + 0.6 * shape]),
        "refund": np.array([0 * level, 0.4 + 0.15 * level, 0.2 + 0.05 * shape]),
        "left": np.array([0 * level, 0.02 + 0 * level, 0.04 + 0.02 * level]),
    }
    own = {name: effects[arm, np.arange(n_rows)] for name, effects in true.items()}
    rows = X.rename(columns=lambda name: f"x {name}").assign(
        id=np.arange(n_rows),
        region=random.choice(N_REGIONS, n_rows, p=_SHARES),
        arm=np.array(["none", *COSTS])[arm],
        gain=2 * level + 3 * residual + own["gain"],
        refund=2.0 * (random.random(n_rows) < own["refund"] / 2),
        left=1 * (random.random(n_rows) < 0.05 + own["left"]),
    )
    return rows, list(rows.columns[: X.shape[1]]), true


def policy_for(n_rows: int) -> Policy:
    """With the budget, 100 limits."""
    limits = [Limit(0.008 * n_rows, outcome="left"), Limit(n_rows // 800, arm="call", by="region")]
    return Policy(worth={"gain": 1, "refund": -1}, costs=COSTS, budget=0.16 * n_rows, limits=limits)


def against_program(policy: Policy, listed: pd.DataFrame, solves: bool) -> dict[str, str]:
    gain, refund, left = (
        listed[[f"uplift_{name}_{arm}" for arm in COSTS]].to_numpy() for name in OUTCOMES
    )
    given, fixed = (
        np.column_stack([listed.action == arm for arm in COSTS]),
        np.array(list(COSTS.values())),
    )
    costs, (guard, calls) = fixed + refund.clip(0), (limit.most for limit in policy.limits)
    used = [(costs * given).sum() / policy.budget, (left * given).sum() / guard]
    used.append(np.bincount(listed.region, given[:, 0]).max() / calls)
    line = {"Most of a limit used": f"{max(used):.9f}"}
    if solves:
        n = len(listed)
        by_region = sparse.csr_array(
            (np.ones(n), (listed.region, 2 * np.arange(n))), (N_REGIONS, 2 * n)
        )
        uses = sparse.csr_array(np.array([costs.ravel(), left.ravel()]))
        matrix = sparse.vstack([uses, by_region, sparse.kron(sparse.eye(n), np.ones((1, 2)))])
        bounds = [policy.budget, guard, *[calls] * N_REGIONS, *np.ones(n)]
        best = linprog((refund + fixed - gain).ravel(), matrix, bounds, method="highs-ipm")
        line["Of the optimum"] = f"{listed.expected_gain.sum() / -best.fun:.5f}"
    return line


def solved(table: str, n_rows: int) -> dict[str, str]:
    rows, features, _ = campaign(table, 50_000, 0)
    model = HonestSignificanceEnsemble("none", random_state=0).fit(
        rows, OUTCOMES, "arm", features=features, id_col="id"
    )
    rows, policy = campaign(table, n_rows, 1)[0][[*features, "id", "region"]], policy_for(n_rows)
    begun, listed = time.perf_counter(), policy.assign(model, rows)
    line = {"Table": table, "Rows": f"{n_rows:,}", "Seconds": f"{time.perf_counter() - begun:.1f}"}
    return line | against_program(policy, listed, n_rows <= 100_000)


def covered(table: str, seed: int, n_rows: int = 16_000) -> dict[str, bool]:
    rows, features, true = campaign(table, n_rows, seed)
    model, policy = HonestSignificanceEnsemble("none", random_state=seed), policy_for(n_rows)
    decided = decide(model, rows, OUTCOMES, "arm", policy=policy, features=features, id_col="id")
    actions, facts = model.assign(rows).action, decided.to_dict()
    given = actions.map(model.arms_.index).to_numpy(int), np.arange(n_rows)
    truths = {name: effects[given].sum() for name, effects in true.items()}
    cost = actions.map(COSTS).sum() + truths["refund"]
    lines = {line["outcome"]: (line, truths[line["outcome"]]) for line in facts["outcomes"]}
    lines |= {
        "the cost": (facts["cost"], cost),
        "the net gain": (facts["gain"], truths["gain"] - cost),
    }
    return {name: line["lower"] <= truth <= line["upper"] for name, (line, truth) in lines.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, nargs="*", default=[8000, 50_000])
    parser.add_argument(
        "--most-rows", type=int, default=10_000_000, help="on the first table alone"
    )
    parser.add_argument("--seeds", type=int, default=25)
    asked, tables = parser.parse_args(), TABLES["REPORTED"]
    cases = [(table, n_rows) for table in tables for n_rows in asked.rows]
    show(
        "Lists",
        [solved(*case) for case in cases + [(tables[0], asked.most_rows)] * bool(asked.most_rows)],
    )
    if asked.seeds:
        found = pd.DataFrame(
            covered(table, 1000 * k + seed)
            for k, table in enumerate(tables)
            for seed in range(asked.seeds)
        )
        show_frame("How often a decision's ranges hold", found.mean().to_frame("share"))
