"""Seeded simulations of coverage and error. Benchmarks run them at full size, tests smaller."""

from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.designs.uniform import NO_HETEROGENEITY, Design
from rattus_dist import HonestSignificanceForest, HonestSignificanceTree


def tree_study(design: Design, repeats: int, n_rows: int = 1000, **params: Any) -> pd.DataFrame:
    """Per replication: MSE, and the coverage and width of the leaves' 90% intervals."""
    found = []
    for seed in range(repeats):
        tree = HonestSignificanceTree(**params, random_state=seed).fit(*design.sample(n_rows, seed))
        X = design.features(8000, seed + 10**6)
        truth = pd.Series(design.effect(X)).groupby(tree.apply(X)).mean()
        leaves = tree.leaf_table().assign(truth=truth).dropna()
        covered = leaves.truth.between(leaves.lower, leaves.upper).mean()
        found.append(
            (design.error(tree.predict, seed), covered, (leaves.upper - leaves.lower).mean())
        )
    return pd.DataFrame(found, columns=["mse", "coverage", "width"])


def root_only_share(repeats: int, pruning: str, n_rows: int = 20_000) -> tuple[float, float]:
    """With no heterogeneity: how often only the root is left, and the mean number of leaves."""
    trees = (
        HonestSignificanceTree(pruning=pruning, random_state=seed).fit(
            *NO_HETEROGENEITY.sample(n_rows, seed)
        )
        for seed in range(repeats)
    )
    n_leaves = np.array([1 + tree.feature_usage_.sum() for tree in trees])
    return float(np.mean(n_leaves == 1)), float(n_leaves.mean())


def recommended_interval(X: Any, y: Any, w: Any, seed: int) -> Callable[[Any], Any]:
    forest = HonestSignificanceForest.recommended(random_state=seed).fit(X, y, w)
    return partial(forest.predict_interval, kind="little_bags")


def forest_coverage(
    design: Design, repeats: int, fit: Any = recommended_interval, n_rows: int = 20_000
) -> tuple[float, float]:
    """Coverage and width of 90% intervals, 0.1 or more from the edges and from the step at 0.5."""
    found = []
    for seed in range(repeats):
        X = 0.1 + 0.8 * design.features(400, seed + 10**6)
        X = X[np.abs(X[:, 0] - 0.5) > 0.1]
        lower, upper = fit(*design.sample(n_rows, seed), seed)(X).T
        if not (upper > lower).all():
            raise ArithmeticError("An interval is empty or NaN.")
        found.append(
            (
                np.mean((lower <= design.effect(X)) & (design.effect(X) <= upper)),
                np.mean(upper - lower),
            )
        )
    coverage, width = np.mean(found, axis=0)
    return float(coverage), float(width)


def _leaves_of_null_experiments(tables: list[pd.DataFrame]) -> dict[str, float]:
    leaves = pd.concat(tables)
    known = leaves.dropna()
    return {
        "coverage": float(((known.lower <= 0) & (known.upper >= 0)).mean()),
        "mean effect": float(known.effect.mean()),
        "leaves without an estimate": 1 - len(known) / len(leaves),
    }


def two_regions(repeats: int, use_propensity: bool, n_rows: int = 10_000) -> dict[str, float]:
    """Treated at 10% and at 90%, with different baselines and no true effect."""
    tables = []
    for seed in range(repeats):
        random = np.random.default_rng(seed)
        region = random.integers(0, 2, n_rows)
        chance, X = (
            np.where(region, 0.9, 0.1),
            np.column_stack([region, random.random((n_rows, 3))]),
        )
        y, w = 2 * region + random.normal(size=n_rows), random.random(n_rows) < chance
        tree = HonestSignificanceTree(3, estimate_propensity=False, random_state=seed)
        tables.append(tree.fit(X, y, w, propensity=chance if use_propensity else None).leaf_table())
    return _leaves_of_null_experiments(tables)


def _customers(seed: int) -> tuple[Any, Any, Any, Any]:
    """200 customers with 20 near-identical rows each, treated by customer, with no true effect."""
    random, customer = np.random.default_rng(seed), np.repeat(np.arange(200), 20)
    X = random.random((200, 3))[customer] + random.normal(0, 0.01, (4000, 3))
    y = random.normal(size=200)[customer] + random.normal(0, 0.1, 4000)
    return X, y, random.integers(0, 2, 200)[customer], customer


def customers(repeats: int, use_cluster: bool) -> dict[str, float]:
    tables = []
    for seed in range(repeats):
        X, y, w, customer = _customers(seed)
        tree = HonestSignificanceTree(estimate_propensity=False, random_state=seed)
        tables.append(tree.fit(X, y, w, cluster=customer if use_cluster else None).leaf_table())
    return _leaves_of_null_experiments(tables)


def customers_forest_coverage(repeats: int, use_cluster: bool) -> float:
    covered = []
    for seed in range(repeats):
        X, y, w, customer = _customers(seed)
        forest = HonestSignificanceForest.recommended(estimate_propensity=False, random_state=seed)
        lower, upper = (
            forest.fit(X, y, w, cluster=customer if use_cluster else None)
            .predict_interval(X[::20], kind="little_bags")
            .T
        )
        covered.append(np.mean((lower <= 0) & (upper >= 0)))
    return float(np.mean(covered))


def chosen_without_signal(repeats: int, split_search: str, n_rows: int = 3000) -> dict[str, float]:
    """How often the root splits on a 2-level, a 50-level and a continuous feature."""
    names, chosen = ["2 levels", "50 levels", "continuous"], Counter[str]()
    for seed in range(repeats):
        random = np.random.default_rng(seed)
        X = np.column_stack(
            [random.integers(0, 2, n_rows), random.integers(0, 50, n_rows), random.random(n_rows)]
        )
        tree = HonestSignificanceTree(
            1,
            split_search=split_search,
            use_honest_cv=False,
            categorical_features=[0, 1],
            random_state=seed,
        )
        tree.fit(X, random.normal(size=n_rows), random.integers(0, 2, n_rows))
        chosen.update(dict(zip(names, tree.feature_usage_)))
    return {name: chosen[name] / repeats for name in names}
