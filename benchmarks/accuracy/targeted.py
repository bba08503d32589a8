"""Estimated propensities, on campaigns that were not randomised."""

import argparse
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import gmean

from benchmarks.accuracy.trials import NEW_ROWS, rms
from benchmarks.designs.targeted import REPORTED, Targeted
from benchmarks.designs.uniform import Array
from benchmarks.harness import race, show
from benchmarks.peers import learners
from rattus_dist import HonestSignificanceEnsemble, metrics

FIRST_SEED, ROWS_FOR_TRUTH, MOST_ROWS_FOR_BCF = 100, 200_000, 5000
PROJECTED = ["a", "c", "member"]


def fitted(X: pd.DataFrame, y: Array, arm: Array, seed: int = 0) -> HonestSignificanceEnsemble:
    return HonestSignificanceEnsemble(estimate_propensity=True, random_state=seed).fit(X, y, arm)


MODELS: dict[str, Callable[..., learners.Predictor]] = {
    "Ensemble": lambda *data: fitted(*data).predict,
    "CausalForestDML": learners.causal_forest_dml,
    "R-learner": partial(learners.r_learner, estimates_propensity=True),
    "BCF": partial(learners.bcf, estimates_propensity=True),
}


def errors(n_rows: int, n_seeds: int) -> None:
    found: dict[str, dict[str, float]] = {}
    for name, design in REPORTED.items():
        new, found[name] = design.people(NEW_ROWS, 1000), {}
        truth = design.effects(new)
        for model in (one for one in MODELS if one != "BCF" or n_rows <= MOST_ROWS_FOR_BCF):
            seeds = range(FIRST_SEED, FIRST_SEED + (1 if model == "BCF" else n_seeds))
            predicted = (MODELS[model](*design.sample(n_rows, seed))(new) for seed in seeds)
            found[name][model] = np.mean(
                [rms(one.reshape(truth.shape) - truth) for one in predicted]
            )
    table = pd.DataFrame(found).T
    table.loc["The ensemble's over each, geometric mean"] = gmean(
        table.rdiv(table.Ensemble, axis=0)
    )
    show(f"RMSE at {n_rows:,} rows", table.map("{:.3g}".format).reset_index().to_dict("records"))


def _holds(found: pd.DataFrame, truth: Array) -> list[bool]:
    return ((found["lower"] <= truth.ravel()) & (truth.ravel() <= found["upper"])).tolist()


def covered(design: Targeted, population: pd.DataFrame, n_rows: int, seed: int) -> dict[str, Any]:
    """On the training rows. The truth is of the people whom the model does not trim."""
    data = design.sample(n_rows, seed)
    model = fitted(*data, seed)
    chances = model.predict_propensity(population)
    kept = population[chances.min(axis=1) >= 0.1 / chances.shape[1]]
    effects = design.effects(kept)
    by_region = pd.DataFrame(effects).groupby(kept.region.astype(str).to_numpy()).mean()
    terms = np.column_stack([np.ones(len(kept)), kept[PROJECTED]])
    return {
        "Average": _holds(model.average_effect(), effects.mean(axis=0)),
        "Groups": _holds(
            metrics.effect_by(model, data[0], "region", *data[1:]), by_region.to_numpy()
        ),
        "Projection": _holds(
            metrics.linear_projection(model, data[0], PROJECTED, *data[1:]),
            np.linalg.lstsq(terms, effects, rcond=None)[0],
        ),
    }


def coverage(n_rows: int, n_seeds: int) -> None:
    runs = {}
    for name, design in list(REPORTED.items())[:-1]:
        population = design.people(max(ROWS_FOR_TRUTH, 8 * n_rows), 1000)
        seeds = range(FIRST_SEED, FIRST_SEED + n_seeds)
        runs[name] = pd.DataFrame([covered(design, population, n_rows, seed) for seed in seeds])
    runs["All"] = pd.concat(runs.values())
    rows = [
        {"Design": name} | {k: f"{np.mean(v):.2f} of {len(v)}" for k, v in own.sum().items()}
        for name, own in runs.items()
    ]
    show(f"Coverage of 90% intervals at {n_rows:,} rows", rows)


def time(n_rows: int, n_seeds: int) -> None:
    rows, plain = [], HonestSignificanceEnsemble(random_state=0)
    fitted(*REPORTED["Poor overlap"].sample(2000, 0))
    for name, design in REPORTED.items():
        X, y, arm = design.sample(n_rows, FIRST_SEED)
        runs = {
            "estimated": partial(fitted, X, y, arm),
            "given": partial(plain.fit, X, y, arm, propensity=design.chances(X)),
        }
        seconds, _ = race(runs, n_seeds)
        ratio = seconds["estimated"] / seconds["given"]
        rows.append(
            {"Design": name, "Seconds": f"{seconds['estimated']:.1f}", "Ratio": f"{ratio:.2f}"}
        )
    show(f"The fit's time against one that is given the propensity, at {n_rows:,} rows", rows)


def main() -> None:
    parts = {one.__name__: one for one in (errors, coverage, time)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--rows", nargs="+", type=int, default=[5000, 200_000])
    parser.add_argument("--seeds", type=int, help="by default 50 for coverage, and else 2")
    arguments = parser.parse_args()
    for part in arguments.parts:
        for n_rows in arguments.rows:
            parts[part](n_rows, arguments.seeds or (50 if part == "coverage" else 2))
