"""Simulated campaigns with 24 correlated features of every kind, and known effects.

The ensemble's constants were chosen on TUNING. The manual's figures are from REPORTED.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special, stats

from benchmarks.designs.uniform import Array

Formula = Callable[[pd.DataFrame], Array]
_CATEGORIES = {"channel": 4, "region": 9, "store": 30}


def customers(n_rows: int, seed: int) -> pd.DataFrame:
    """Each column is a function of a normal one, and these correlate by 0.2 to 0.5."""
    random = np.random.default_rng([seed, 1])
    common, own = random.standard_normal((2, n_rows), np.float32)

    def normal() -> Array:
        nonlocal own
        own = 0.4 * own + 0.84**0.5 * random.standard_normal(n_rows, np.float32)
        return 0.2**0.5 * common + 0.8**0.5 * own

    def counts(law: object) -> Array:
        return np.searchsorted(special.ndtri(law.cdf(np.arange(60))), normal())

    makers = {
        "z": (6, normal),
        "u": (4, lambda: special.ndtr(normal())),
        "spend": (3, lambda: np.exp(normal())),
        "visits": (3, lambda: counts(stats.nbinom(2, 0.4))),
        "flag": (3, lambda: normal() > 0.4),
        "gappy": (2, lambda: np.where(random.random(n_rows) < 0.2, np.nan, normal())),
    }
    columns = {
        f"{name}{j}": make().astype(np.float32)
        for j in range(6)
        for name, (count, make) in makers.items()
        if j < count
    }
    for name, n_levels in _CATEGORIES.items():
        codes = (special.ndtr(normal()) ** 1.5 * n_levels).astype(np.int8).clip(max=n_levels - 1)
        columns[name] = pd.Categorical.from_codes(codes, [f"{name} {k}" for k in range(n_levels)])
    return pd.DataFrame(columns)


@dataclass(frozen=True)
class Campaign:
    outcome: str
    """One of binary, revenue, count, normal, or wild: heavy tails whose spread varies."""
    base: Formula
    lifts: Sequence[Formula]
    multiplies: bool = False
    """Whether a lift adds to the log odds or the log mean, and not to the mean itself."""
    shares: tuple[float, ...] = (0.5, 0.5)
    noise: float = 1.0

    def means(self, X: pd.DataFrame) -> Array:
        """(rows, arms)."""
        link = {"binary": special.expit, "revenue": np.exp, "count": np.exp}.get(self.outcome)
        base = np.asarray(self.base(X), float)[:, None]
        lifts = np.column_stack([np.zeros(len(X)), *(lift(X) for lift in self.lifts)])
        if link is None:
            return base + lifts
        means = link(base + lifts) if self.multiplies else (link(base) + lifts).clip(0.001)
        return means.clip(max=0.999) if self.outcome == "binary" else means

    def effects(self, X: pd.DataFrame) -> Array:
        means = self.means(X)
        return means[:, 1:] - means[:, :1]

    def sample(self, n_rows: int, seed: int) -> tuple[pd.DataFrame, Array, Array]:
        X, random = customers(n_rows, seed), np.random.default_rng([seed, 2])
        arm = random.choice(len(self.shares), n_rows, p=self.shares).astype(np.int8)
        mean = self.means(X)[np.arange(n_rows), arm]
        if self.outcome == "binary":
            return X, 1.0 * (random.random(n_rows) < mean), arm
        if self.outcome == "count":
            return X, 1.0 * random.poisson(mean * random.gamma(3, 1 / 3, n_rows)), arm
        if self.outcome == "revenue":
            buys = (0.05 * mean**0.6).clip(max=0.9)
            amount = mean / buys * random.lognormal(-0.32, 0.8, n_rows)
            return X, amount * (random.random(n_rows) < buys), arm
        if self.outcome == "wild":
            spread = np.exp(0.4 * X.z3.to_numpy()) / 2
            return X, mean + self.noise * spread * random.standard_t(3.5, n_rows), arm
        return X, mean + self.noise * random.normal(size=n_rows), arm


def _by_level(column: pd.Series, seed: int) -> Array:
    return np.random.default_rng(seed).normal(size=30)[column.cat.codes]


def _among(column: pd.Series, *codes: int) -> Array:
    return column.cat.codes.isin(codes)


def _habits(X: pd.DataFrame) -> Array:
    main = 0.5 * X.z0 + 0.35 * np.log(X.spend0) - 0.8 * X.u1 + 0.3 * np.log1p(X.visits0)
    joint = 0.25 * X.z1 * X.flag0 + 0.2 * np.sin(2 * X.z2) + 0.3 * (X.u0 > 0.7) * (X.z4 < 0)
    return main + joint + 0.2 * _by_level(X.region, 1) + 0.2 * X.gappy0.isna()


def _loyalty(X: pd.DataFrame) -> Array:
    main = 0.6 * np.tanh(X.z1) + 0.08 * X.visits1 + 0.3 * np.sqrt(X.spend2) - 0.4 * X.flag1 - 0.5
    joint = 0.2 * X.z0 * X.z5 - 1.5 * (X.u2 - 0.4) ** 2 + 0.3 * np.maximum(X.z3, X.z4)
    return main + joint + 0.15 * _by_level(X.store, 2) + 0.2 * X.gappy1.fillna(-1)


def _weighted_sum(X: pd.DataFrame, seed: int, count: int) -> Array:
    random = np.random.default_rng(seed)
    names = random.choice([name for name in X if name not in _CATEGORIES], count, replace=False)
    shapes = {
        "u": lambda x: 3.5 * (x - 0.5),
        "s": np.log,
        "v": lambda x: np.minimum(x, 8) / 2.4 - 1.2,
        "f": lambda x: 2 * x - 0.7,
    }
    parts = (shapes.get(name[0], np.nan_to_num)(X[name]) for name in names)
    return sum(random.choice([-1, 1]) * random.uniform(0.5, 1.5) * part for part in parts)


def _random_tree(X: pd.DataFrame, seed: int, depth: int) -> Array:
    """A tree that splits the normal and uniform columns at random."""
    random, node = np.random.default_rng(seed), np.zeros(len(X), int)
    scores = np.column_stack([X.filter(regex="^z"), special.ndtri(X.filter(regex="^u"))])
    for level in range(depth):
        feature, cut = random.integers(0, 10, 2**level), random.normal(0, 0.5, 2**level)
        node = 2 * node + (scores[np.arange(len(X)), feature[node]] > cut[node])
    return random.normal(size=2**depth)[node]


def _at(shift: float, formula: Formula, times: float = 1.0) -> Formula:
    return lambda X: shift + times * formula(X)


TUNING = {
    "odds": Campaign(
        "binary", _at(-2, _habits), [lambda X: 0.3 + 0.2 * X.z1 - 0.3 * X.flag2], True
    ),
    "rare": Campaign(
        "binary", _at(-3.8, _habits), [lambda X: 0.2 + 0.4 * (X.u0 > 0.5)], True, (0.15, 0.85)
    ),
    "revenue": Campaign("revenue", _at(1, _habits), [lambda X: 0.15 + 0.15 * X.z2], True),
    "small": Campaign("normal", _habits, [_at(0.2, lambda X: _weighted_sum(X, 1, 12), 0.06)]),
    "segments": Campaign(
        "normal",
        _habits,
        [
            lambda X: (
                0.6 * (X.z1 > 0.3) * (X.u2 < 0.6)
                - 0.5 * (X.visits1 > 3) * _among(X.channel, 0, 2)
                + 0.5 * (X.spend1 > 1.5) * (X.z3 < 0.5) * X.flag0
            )
        ],
    ),
    "waves": Campaign(
        "normal", _habits, [lambda X: 0.2 * X.z0 * X.z3 + 0.4 * np.sin(2 * np.pi * X.u0 * X.u1)]
    ),
    "constant": Campaign("binary", _at(-1, _habits), [lambda X: np.full(len(X), 0.03)]),
    "arms": Campaign(
        "normal",
        _habits,
        [lambda X: 0.3 * np.tanh(2 * X.z0), lambda X: 0.2 * np.tanh(2 * X.z0) + 0.4 * X.u3],
        shares=(0.4, 0.3, 0.3),
    ),
    "index": Campaign(
        "normal", _habits, [lambda X: 0.8 * special.expit(1.5 * _weighted_sum(X, 2, 5))]
    ),
    "tree": Campaign("normal", _habits, [lambda X: 0.3 * _random_tree(X, 3, 5)]),
    "wild": Campaign(
        "wild", _habits, [lambda X: 0.15 * np.abs(X.z2) + 0.1 * _by_level(X.store, 4)]
    ),
    "bump": Campaign(
        "binary",
        _at(-1.5, _habits),
        [lambda X: 0.15 * np.exp(-(X.z1**2 + (X.z4 - 0.5) ** 2) / 1.5) * (1 - 0.5 * X.flag1)],
    ),
}

REPORTED = {
    "A lift in the odds": Campaign(
        "binary",
        _at(-1.6, _loyalty),
        [lambda X: 0.35 + 0.25 * np.tanh(X.z2) - 0.04 * X.visits0 + 0.2 * _among(X.channel, 1)],
        True,
    ),
    "A 3% outcome, 85% treated": Campaign(
        "binary",
        _at(-4, _loyalty),
        [lambda X: 0.3 + 0.2 * np.log(X.spend0) - 0.2 * X.flag0],
        True,
        (0.15, 0.85),
    ),
    "Revenue, mostly zeros": Campaign(
        "revenue", _at(1.2, _loyalty), [lambda X: 0.05 + 0.3 * X.u3 - 0.2 * (X.z0 > 0.8)], True
    ),
    "Orders, a multiplied count": Campaign(
        "count", _loyalty, [lambda X: 0.25 * X.u0 * (1 + X.flag2) - 0.05 * X.z4], True
    ),
    "Fifteen small effects": Campaign(
        "normal", _loyalty, [_at(0.1, lambda X: _weighted_sum(X, 11, 15), 0.05)]
    ),
    "Sharp segments": Campaign(
        "binary",
        _at(-0.8, _loyalty),
        [
            lambda X: (
                0.15 * (X.u1 < 0.35) * _among(X.region, 0, 3, 4, 7)
                + 0.12 * (X.spend0 > 2) * (X.visits2 > 1)
                - 0.08 * (X.z5 > 0) * (X.gappy0 > -0.3)
            )
        ],
    ),
    "A random tree of 16 leaves": Campaign(
        "normal", _loyalty, [lambda X: 0.25 * _random_tree(X, 12, 4)]
    ),
    "Products and waves": Campaign(
        "normal",
        _loyalty,
        [
            lambda X: (
                0.15 * X.z2 * np.log(X.spend1)
                + 0.3 * np.cos(2 * X.z4) * X.u0
                + 0.2 * X.flag0 * X.u3
            )
        ],
    ),
    "The weakest of three": Campaign(
        "normal", _loyalty, [lambda X: 0.4 * X[["z0", "z2", "z5"]].min(axis=1).clip(-1, 1) + 0.3]
    ),
    "Heavy tails of varying spread": Campaign(
        "wild",
        _loyalty,
        [lambda X: 0.2 * np.maximum(X.z1, 0) + 0.12 * _by_level(X.region, 13) - 0.2 * X.u2],
    ),
    "A constant effect": Campaign("normal", _loyalty, [lambda X: np.full(len(X), 0.2)]),
    "Three arms": Campaign(
        "binary",
        _at(-1.3, _loyalty),
        [lambda X: 0.2 + 0.4 * X.flag1, lambda X: 0.5 - 0.7 * X.u1 + 0.15 * X.z3],
        True,
        (0.34, 0.33, 0.33),
    ),
}

SKEWED_REVENUE = Campaign(
    "revenue",
    lambda X: 1 + 0.6 * X.z0 + 0.5 * np.log(X.spend1) + 0.4 * np.log(X.spend2),
    [lambda X: 0.14 + 0.12 * np.tanh(X.z3)],
    True,
    (0.25, 0.75),
)
