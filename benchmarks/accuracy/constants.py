"""What each of the ensemble's tuned constants is worth.

It refits the tuning designs with the value that switches a constant's rule off or, if there is
none, with a far different one. To try values of your own, pass NAME=VALUE. Each fit is added to a
ledger, which must be deleted when the code changes.
"""

import argparse
import ast
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache, partial
from itertools import product
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd

from benchmarks.accuracy import doses as of_doses
from benchmarks.accuracy.trials import Trial
from benchmarks.designs import campaigns, doses, irregular, planted, responses, targeted
from benchmarks.harness import recorded, show
from rattus_dist import HonestSignificanceEnsemble, tuning

OFF = 1e9


def _widened(trial: Trial, n_more: int = 600) -> Trial:
    def with_noise(X: pd.DataFrame) -> pd.DataFrame:
        noise = np.random.default_rng(len(X)).standard_normal((len(X), n_more), np.float32)
        return X.join(pd.DataFrame(noise).add_prefix("noise"))

    X, y, arm = trial.training
    return replace(trial, training=(with_noise(X), y, arm), new=with_noise(trial.new))


def _clustered(trial: Trial, design: campaigns.Campaign) -> Trial:
    """Whole clusters of 50 rows are treated, and each has an intercept of its own."""
    (X, y, arm), random = trial.training, np.random.default_rng(0)
    cluster, effect = np.arange(len(X)) // 50, design.effects(X)[:, 0]
    own = random.integers(0, 2, len(X))[cluster]
    y = y + (own - arm) * effect + 0.5 * random.normal(size=len(X))[cluster]
    return replace(trial, training=(X, y, own), columns={"cluster": cluster})


def _of_responses(design: Callable[..., Any], name: str, seed: int) -> Trial:
    X, columns = design(planted.TUNING[name], 45_000, seed)
    fit, new = slice(40_000), slice(40_000, None)
    y, more = (
        (columns[["spend", "visit"]], {})
        if "spend" in columns
        else (columns.y, {"event": columns.event[fit]})
    )
    truth = columns[["truth_spend", "truth_visit"]] if "spend" in columns else columns[["truth"]]
    return Trial((X[fit], y[fit], columns.arm[fit]), X[new], truth[new].to_numpy(), columns=more)


def _campaign(n_rows: int, name: str, seed: int) -> Trial:
    return Trial.of(campaigns.TUNING[name], n_rows, seed)


SUITES: dict[str, tuple[list[str], Callable[[str, int], Trial]]] = {
    "campaigns": (list(campaigns.TUNING), partial(_campaign, 20_000)),
    "links": (["odds", "rare", "revenue", "bump"], partial(_campaign, 20_000)),
    "detailed": (["index", "tree", "waves", "bump"], partial(_campaign, 60_000)),
    "irregular": (
        [name for name in irregular.TUNING if "weak" not in name][:4],
        lambda name, seed: Trial.irregular(irregular.TUNING[name], 60_000, seed),
    ),
    "real": (
        ["Adult: age", "Adult: income", "Wages: realrinc"],
        lambda name, seed: Trial.planted(planted.TUNING[name], seed),
    ),
    "skewed": (
        ["revenue 2000", "revenue 6000", "revenue 20000", "rare 2000", "rare 6000", "wild 6000"],
        lambda name, seed: _campaign(int(name.split()[1]), name.split()[0], seed),
    ),
    "large": (["odds", "segments", "index"], partial(_campaign, 600_000)),
    "wide": (["small", "segments", "waves"], lambda *run: _widened(_campaign(20_000, *run))),
    "clustered": (
        ["small", "segments", "waves"],
        lambda name, seed: _clustered(_campaign(20_000, name, seed), campaigns.TUNING[name]),
    ),
    "censored": (list(planted.TUNING)[::2], partial(_of_responses, responses.censored)),
    "outcomes": (
        list(planted.TUNING)[::2],
        partial(_of_responses, partial(responses.shopping, is_alike=True)),
    ),
    "targeted": (
        list(targeted.TUNING),
        lambda name, seed: Trial.of(targeted.TUNING[name], 5000, seed),
    ),
}
# By the suite in which their rules are at work.
OTHER_VALUES: dict[str, dict[str, Any]] = {
    "campaigns": {
        "MOST_PULL_OF_A_ROW": OFF,
        "BASELINE_EFFORT": (2, 1, 40),
        "MOST_DEVIATIONS": OFF,
        "SKEWED_INPUT": OFF,
        "MOST_SINES": 6,
        "COARSE_SINES": 12,
        "EVIDENCE_OF_DETAIL": OFF,
        "SINE_DECAY": 1.0,
        "RANK_SHARE": 0.0,
        "FLAT_END_ROWS": 0,
        "LEVELS_PER_BASIS": 12,
        "LEAST_ROWS_PER_SIDE": 0,
        "EFFECT_EFFORT": (3, 2, 6),
        "UNTRIED_PARENTS": OFF,
        "MOST_HINTS": 0,
        "MOST_VISITS": 6,
        "LEAST_CANDIDATE_INCLUSION": 0.2,
        "SURE_LOG_ODDS": -OFF,
        "RIVAL_LOG_ODDS": -OFF,
        "SELECTED_INCLUSION": 0.0,
        "SELECTED_T2": 0.0,
        "DROPPED_INCLUSION": -1.0,
        "DROPPED_T2": -1.0,
        "PENALTY_PER_FACTOR": 0.0,
        "PENALTY_PER_THRESHOLD": 0.0,
        "REUSE": OFF,
        "NARROWEST_FOR_LINES": 5.0,
        "NARROWEST_FOR_OTHERS": 1.5,
        "SLAB_DECAY": 1.0,
        "PSEUDO_TERMS_FOR_INCLUSION": 2.0,
        "PSEUDO_TERMS_FOR_SLABS": OFF,
        "SWEEPS": 1,
        "MOST_THRESHOLD_VARIANCE": 0.0,
    },
    "links": {
        "MOST_MOVE": OFF,
        "MOST_COMMON_MOVE": OFF,
        "PENALTY_FOR_MULTIPLYING": 3.0,
    },
    "detailed": {
        "TERMS_WEIGHT_SD": 1e-6,
    },
    "irregular": {
        "MOST_PAIRED": 0,
        "MOST_PROJECTED": 8,
        "MOST_PROJECTIONS": 0,
        "LEAST_Z_OF_A_PROJECTION": OFF,
        "LEAST_CURVATURE": OFF,
        "PENALTY_PER_WEIGHT": -OFF,
        "LEAST_CURVATURE_LEFT": -OFF,
        "LEAST_Z_OF_LEVELS": OFF,
        "LEAST_SHARE_OF_A_LEVEL": 0.0,
    },
    "real": {
        "MOST_CROSSINGS": 0,
        "LEAST_SHARE_OF_A_CROSSING": 0.0,
        "MOST_SOFT_SPLITS": 100,
        "ROWS_PER_SOFT_SPLIT": 200,
        "SOFT_ORDERS": (1.0,),
        "SPLITS_PER_NODE": 1,
        "SOFT_SLOPE": 4.0,
        "SOFT_SLOPE_SD": 0.0,
        "DRAWN_EVENLY": 1.0,
        "STRONG_T2": OFF,
        "DF_PER_PENALTY": 0.0,
        "SOFT_WEIGHT_PRIOR": (0.0, 1e-6),
        "SOFT_DF_BY_CHANCE": 0.0,
        "LEAST_SOFT_WEIGHT": OFF,
        "MISSED_PER_DF": 0.0,
        "UNSEEN_DF": 0.0,
        "DF_OF_A_RICH_EFFECT": 0.0,
        "MISSED_PER_SHARED": 0.0,
        "T2_OF_A_FINDING": 1e9,
        "ROWS_FOR_SOFT_GRAM": OFF,
        "MISSED_EVENLY": 0.0,
    },
    "skewed": {
        "LINK_EFFORT": (0, 0, 40),
        "ROWS_FOR_LINK": 1000,
        "LINK_EVIDENCE": 1e-6,
        "LEAST_SKEWNESS": 0.99,
        "VARIANCE_EFFORT": (0, 0, 40),
        "ROWS_FOR_VARIANCE": 2000,
        "LEAST_VARIANCE": 1e-3,
        "LEAST_OUTLIER": OFF,
        "MOST_PULL_OF_AN_OUTCOME": 0.5,
        "UNUSUAL_SHARE": 0.0,
        "HEAVY_TAILS": (0.0, 1.0),
        "DECISIVE_T2": 1e-3,
        "MOST_BEYOND": (OFF, OFF),
        "DOUBTFUL_T2": (0.0, 0.0),
        "USUAL_EFFECT": OFF,
        "IDLE_ROOT": (0.0, 0.0),
        "FEW_EVENTS": 0,
        "T2_TO_RESTORE": 0.0,
    },
    "large": {
        "SAMPLE_ROWS": 40_000,
        "ROWS_FOR_GRAM": OFF,
        "MOST_STRIDE": 1,
        "STRIDE_FOR_A_START": 1,
        "MOST_OVERSHOOT": (OFF, OFF),
        "LEAST_EVIDENCE_OF_A_CUT": -OFF,
        "SAMPLES_IN_A_LARGE_TABLE": OFF,
        "VALUES_FOR_A_START": 1_000_000,
        "CUTS_PER_BIN": 1,
        "ROWS_FOR_FINER_BINS": 0,
        "T2_FOR_FINER_BINS": 200,
        "ROWS_TO_OUTGROW": 30_000,
        "LEAST_SEARCH_DF": 0.0,
    },
    "wide": {
        "MOST_INPUTS": 100,
        "MOST_LINES": 40,
        "DENSE_LINES": 0.0,
        "MOST_HISTOGRAMS": 18_000,
        "MOST_HISTOGRAMS_IN_MEMORY": 1800,
        "WIDE_TABLE": OFF,
        "SHARES_OF_A_WIDE_SEARCH": (0.7, 0.3),
    },
    "censored": {"HAZARD_EFFORT": (6, 0, 40), "ROWS_FOR_HAZARDS": 3000},
    "outcomes": {
        "LEAST_T2_TO_LEND": OFF,
        "ODDS_OF_A_LOAN": (0.5, 0.0, 0.5),
        "SD_OF_A_PROPORTION": 1.0,
        "LEAST_CHANCE_OF_A_LOAN": 0.0,
    },
    "clustered": {"MOST_DISPERSION": OFF},
    "targeted": {
        "UNBIASING_EFFORT": (2, 1, 40),
        "SHARED_BY_CHANCE": (0.0, 2.0),
        "LOUD_EFFECT": OFF,
        "AUDIBLE_EFFECT": OFF,
        "SECOND_BASELINE_EFFORT": (6, 1, 40),
        "CALIBRATION_SLOPE_SD": 1e-6,
        "MOST_COLUMNS": 200,
        "MOST_PARENTS": 8,
    },
    "doses": {
        "DOSE_CHOICES": 6,
        "LEAST_ROWS_OF_A_DOSE": 500,
        "LEAST_SHARE_OF_A_DOSE": 0.0,
        "DOSE_FUNCTIONS": 3,
        "ROWS_FOR_MORE_BENDS": (0,),
        "T2_OF_A_BEND": 0.0,
        "BENDS_BEYOND": 0,
        "Z_AGAINST_MONOTONE": 1.0,
        "VARYING_FUNCTIONS": 1,
        "MOST_LIKENESS_TO_A_LINE": 0.0,
        "BEND_DECAY": 0.9,
        "PENALTY_FOR_A_SLOPE": -OFF,
        "PENALTY_FOR_A_BEND": -OFF,
        "DECAYS_OF_AN_AVERAGE": {0.0: 1.0},
        "MISSED_BY_FUNCTION": (1.0,),
    },
    "chosen doses": {
        "DOSE_FUNCTION_EFFORT": (1, 0, 40),
        "ROWS_FOR_DOSE_FUNCTIONS": 5000,
        "LEAST_RELATIVE_CHANCE": 0.01,
        "MODIFIER_RIDGE": 0.0,
        "BAND_IF_CHOSEN": 1.0,
        "MISSED_IF_CHOSEN": 1.0,
        "NEIGHBOURS_IN_A_SORT": 1,
        "NEIGHBOUR_SORTS": 1,
        "SHARED_DETAIL": (1.0, 1.0, OFF),
        "SHARED_DETAIL_SD": 0.0,
        "CONFOUNDING_CORRELATION": 0.0,
    },
}
DOSE_SUITES = {
    "doses": list(doses.TUNING),
    "chosen doses": [name for name, one in doses.TUNING.items() if one.is_chosen],
}


@cache
def _trial(suite: str, design: str, seed: int) -> Trial:
    return SUITES[suite][1](design, seed)


def measure(suite: str, design: str, seed: int, change: str) -> dict[str, float]:
    estimator, changes = HonestSignificanceEnsemble(random_state=seed, n_jobs=1), {}
    estimator.set_params(horizon=responses.HORIZON if suite == "censored" else None)
    if change:
        name, _, text = change.partition("=")
        value = ast.literal_eval(text)
        changes[name] = type(now)(*value) if hasattr(now := vars(tuning)[name], "_make") else value
    with mock.patch.dict(vars(tuning), changes):
        if suite in DOSE_SUITES:
            found = of_doses.measure("Ensemble", "TUNING", design, 20_000, seed)
            return found | {"coverage": (found["rows covered"] + found["average covered"]) / 2}
        return _trial(suite, design, seed).of_estimator(estimator)


def runs(asked: list[str], n_seeds: int) -> Iterator[dict[str, Any]]:
    for suite, values in OTHER_VALUES.items():
        changes = [f"{name}={value}" for name, value in values.items()]
        if asked:
            changes = [one for one in asked if one.partition("=")[0] in values]
        designs = DOSE_SUITES.get(suite) or SUITES[suite][0]
        for change, design, seed in product(
            ["", *changes] if changes else (), designs, range(n_seeds)
        ):
            yield {"suite": suite, "design": design, "seed": seed, "change": change}


def worth(found: pd.DataFrame) -> list[dict[str, str]]:
    """Each change beside the present value, on the same tables."""
    same = ["suite", "design", "seed"]
    pairs = found.query("change != ''").merge(found.query("change == ''"), on=same)
    rows = []
    for change, own in pairs.groupby("change_x", sort=False):
        name, logs = str(change).partition("=")[0], np.log(own.rmse_x / own.rmse_y)
        rows.append(
            {
                "Change": f"`{change}`".replace(str(OFF), "inf"),
                "Now": str(tuple(now) if isinstance(now := vars(tuning)[name], tuple) else now),
                "Suite": own.suite.iloc[0],
                "Error": f"{np.expm1(logs.mean()):+.1%}",
                "Worst": f"{np.expm1(logs.max()):+.0%}",
                "Coverage": f"{(own.coverage_x - own.coverage_y).mean():+.2f}",
            }
        )
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("changes", nargs="*", metavar="NAME=VALUE")
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--ledger", type=Path, default=Path("constants-ledger.jsonl"))
    arguments = parser.parse_args()
    found = recorded(arguments.ledger, runs(arguments.changes, arguments.seeds), measure)
    show("The error in geometric mean and at worst, and the coverage", worth(found))
