"""Simulated effects that are not sums of a few products. Each has a quarter of the noise's spread.

A structure seed draws each effect, so TUNING and REPORTED have the same kinds but other functions.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from benchmarks.designs.uniform import Array

Random = np.random.Generator
Kind = Callable[[Array, Random, Random], tuple[dict[str, Array], Array]]
"""From 12 normal columns, the structure's generator and the rows': more columns, and the effect."""


def _long_category(z: Array, structure: Random, rows: Random) -> tuple[dict[str, Array], Array]:
    popularity = structure.lognormal(0, 0.8, 2000)
    store = rows.choice(2000, len(z), p=popularity / popularity.sum())
    names = pd.Categorical.from_codes(store, [f"store {k}" for k in range(2000)])
    return {"store": names}, structure.normal(size=2000)[store] + 0.5 * z[:, 3]


def _embedding(z: Array, structure: Random, rows: Random) -> tuple[dict[str, Array], Array]:
    vectors = rows.standard_normal((len(z), 32), np.float32)
    a, b, c = (vectors @ structure.normal(size=(32, 3)) / 32**0.5).T
    effect = np.tanh(2 * a) + 0.5 * np.abs(b) + 0.4 * a * c
    return {f"e{j}": one for j, one in enumerate(vectors.T)}, effect


def _network(z: Array, structure: Random, rows: Random) -> tuple[dict[str, Array], Array]:
    first = np.tanh(z[:, :10] @ structure.normal(0, 0.45, (10, 16)) + structure.normal(0, 0.7, 16))
    second = (first @ structure.normal(0, 0.4, (16, 8))).clip(0)
    return {}, second @ structure.normal(size=8)


def _ratios(z: Array, structure: Random, rows: Random) -> tuple[dict[str, Array], Array]:
    amounts = np.exp(0.8 * rows.standard_normal((6, len(z)), np.float32) + 0.5 * z[:, 11])
    a, b, c, d, e, f = structure.permutation(amounts)
    effect = 1.0 * (a / b > structure.uniform(1, 2)) + np.tanh(c / d) - 1.5 * e / (e + f)
    return {f"amount{j}": one for j, one in enumerate(amounts)}, effect


def _map(z: Array, structure: Random, rows: Random) -> tuple[dict[str, Array], Array]:
    north, east = rows.random((2, len(z)), np.float32)
    towns = zip(*structure.random((2, 12)), structure.uniform(0.05, 0.15, 12))
    bumps = (np.exp(-((north - a) ** 2 + (east - b) ** 2) / 2 / r**2) for a, b, r in towns)
    return {"north": north, "east": east}, sum(structure.normal() * one for one in bumps)


def _weak_features(z: Array, structure: Random, rows: Random) -> tuple[dict[str, Array], Array]:
    weak = rows.standard_normal((300, len(z)), np.float32)
    weights = structure.normal(size=300).astype(np.float32)
    return {f"w{j}": one for j, one in enumerate(weak)}, weights @ weak


def _deep_tree(z: Array, structure: Random, rows: Random) -> tuple[dict[str, Array], Array]:
    node, effect = np.zeros(len(z), int), np.zeros(len(z))
    for depth in range(7):
        feature, cut = structure.integers(0, 12, 2**depth), structure.normal(0, 0.5, 2**depth)
        node = 2 * node + (z[np.arange(len(z)), feature[node]] > cut[node])
        effect += structure.normal(size=2 ** (depth + 1))[node]
    return {}, effect


@dataclass(frozen=True)
class Irregular:
    kind: Kind
    structure: int

    def _drawn(self, n_rows: int, seed: int) -> tuple[pd.DataFrame, Array]:
        rows = np.random.default_rng([seed, 24])
        z = 0.4 * rows.normal(size=(n_rows, 1)) + 0.917 * rows.normal(size=(n_rows, 12))
        more, effect = self.kind(z, np.random.default_rng(self.structure), rows)
        columns = {f"z{j}": one.astype(np.float32) for j, one in enumerate(z.T)}
        return pd.DataFrame(columns | more), np.asarray(effect, float)

    def rows(self, n_rows: int, seed: int) -> tuple[pd.DataFrame, Array]:
        """The features and the true effect."""
        (X, effect), reference = self._drawn(n_rows, seed), self._drawn(20_000, 0)[1]
        return X, 0.1 + 0.25 * (effect - reference.mean()) / reference.std()

    def sample(self, n_rows: int, seed: int) -> tuple[pd.DataFrame, Array, Array]:
        (X, effect), random = self.rows(n_rows, seed), np.random.default_rng([seed, 25])
        base = (0.5 * X.z0 + 0.4 * np.sin(2 * X.z1) + 0.3 * X.z2 * (X.z3 > 0)).to_numpy(float)
        arm = random.integers(0, 2, n_rows)
        return X, base + arm * effect + random.normal(size=n_rows), arm


_KINDS: dict[str, Kind] = {
    "A category of 2,000 levels": _long_category,
    "Directions in an embedding": _embedding,
    "A small neural network": _network,
    "Ratios of features": _ratios,
    "Places on a map": _map,
    "300 weak features": _weak_features,
    "A tree of depth 7": _deep_tree,
}
TUNING = {name: Irregular(kind, 1) for name, kind in _KINDS.items()}
REPORTED = {name: Irregular(kind, 101) for name, kind in _KINDS.items()}
