"""Simulated campaigns in which the features decided who was likely to be treated."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import expit, softmax

from benchmarks.designs.uniform import Array


def people(n_rows: int, seed: int, n_more: int = 0) -> pd.DataFrame:
    """Twelve correlated features of every kind, and `n_more` after them."""
    random = np.random.default_rng([seed, 16])
    z = 0.5 * random.normal(size=(n_rows, 1)) + 0.866 * random.normal(size=(n_rows, 12 + n_more))
    columns = {name: z[:, j] for j, name in enumerate("abcdef")}
    columns |= {
        "spend": np.exp(0.8 * z[:, 6]),
        "visits": random.poisson(np.exp(0.5 + 0.4 * z[:, 7])),
        "share": expit(1.7 * z[:, 8]),
        "member": 1 * (z[:, 9] > 0.3),
        "app": 1 * (z[:, 10] > -0.5),
        "region": pd.Categorical.from_codes(np.digitize(z[:, 11], [-0.8, 0, 0.7]), list("nesw")),
    }
    for j, own in enumerate(z.T[12:]):
        columns[f"m{j}"] = (own, 1 * (own > 0.5), np.rint(np.exp(0.6 * own + 1)))[j % 3]
    return pd.DataFrame(columns)


Formula = Callable[[pd.DataFrame], list[Array]]


@dataclass(frozen=True)
class Targeted:
    odds: Formula
    """For each treated arm, its log odds against control."""
    means: Formula
    """The outcome's mean under each arm."""
    noise: float | None = 1.0
    """None for an outcome of 0 or 1."""
    n_more: int = 0

    def people(self, n_rows: int, seed: int) -> pd.DataFrame:
        return people(n_rows, seed, self.n_more)

    def effects(self, X: pd.DataFrame) -> Array:
        means = np.column_stack(self.means(X))
        return means[:, 1:] - means[:, :1]

    def chances(self, X: pd.DataFrame) -> Array:
        return softmax(np.column_stack([np.zeros(len(X)), *self.odds(X)]), axis=1)

    def sample(self, n_rows: int, seed: int) -> tuple[pd.DataFrame, Array, Array]:
        X, random = self.people(n_rows, seed), np.random.default_rng([seed, 17])
        arm = (random.random((n_rows, 1)) > self.chances(X).cumsum(axis=1)[:, :-1]).sum(axis=1)
        mean = np.column_stack(self.means(X))[np.arange(n_rows), arm]
        if self.noise is None:
            return X, 1 * (random.random(n_rows) < mean), arm
        return X, mean + self.noise * random.normal(size=n_rows), arm


def _plus(base: Array, *effects: Array | float) -> list[Array]:
    return [base, *(base + effect for effect in effects)]


def _usual(X: pd.DataFrame) -> Array:
    return X.a + 0.6 * X.b**2 + np.log(X.spend) + 0.5 * X.member * X.c + 0.5 * (X.region == "w")


def _was_chosen(X: pd.DataFrame) -> Array:
    return ((X.spend > 1.2) & (X.visits >= 1)) | ((X.member == 1) & (X.b < -0.3))


def _rate(X: pd.DataFrame) -> Array:
    return expit(-1.5 + 0.7 * np.log(X.spend) + 0.15 * X.visits + 0.5 * X.member - 0.3 * X.b)


def random_surfaces(seed: int, n_more: int = 38) -> Targeted:
    """Little noise, and sums of lines, powers, steps and products that the seed draws."""
    random = np.random.default_rng([seed, 18])
    reference = people(5000, 0, n_more).drop(columns="region")
    pool = random.choice(reference.columns, 12, replace=False)
    shapes = [lambda z: z, lambda z: z**2, np.tanh, lambda z: 1.0 * (z > 0.4), lambda z: z.clip(0)]

    def surface(n_terms: int, spread: float) -> Callable[[pd.DataFrame], Array]:
        terms = [
            (
                random.normal(),
                [
                    (name, random.integers(5))
                    for name in random.choice(pool, 1 + (k % 3 == 2), False)
                ],
            )
            for k in range(n_terms)
        ]

        def raw(X: pd.DataFrame) -> Array:
            z = ((X[pool] - reference[pool].mean()) / reference[pool].std()).clip(-3, 3)
            return sum(
                size * np.prod([shapes[shape](z[name]) for name, shape in factors], axis=0)
                for size, factors in terms
            )

        return lambda X: spread * (raw(X) - raw(reference).mean()) / raw(reference).std()

    odds, base, effect = surface(6, 1.3), surface(12, 3), surface(6, 1.5)
    return Targeted(
        lambda X: [odds(X) - 0.5],
        lambda X: _plus(base(X) + 0.7 * odds(X), 2 + effect(X) + 0.3 * base(X)),
        0.6,
        n_more,
    )


REPORTED = {
    "Smooth assignment": Targeted(
        lambda X: [0.7 * X.a + 0.4 * np.log(X.spend) - 0.3 * X.d + 0.2 * X.b**2 - 0.3],
        lambda X: _plus(_usual(X), 0.5 + 0.4 * X.a + 0.6 * expit(3 * X.e) - 0.4 * X.app),
    ),
    "A rule, and a 0/1 outcome": Targeted(
        lambda X: [np.where(_was_chosen(X), 1.5, -1.5)],
        lambda X: [_rate(X), _rate(X) + (1 - _rate(X)) * (0.03 + 0.2 * X.app * (X.a > 0))],
        None,
    ),
    "Poor overlap": Targeted(
        lambda X: [1.8 * X.a + 1.0 * np.log(X.spend) + 0.8 * X.member - 0.3],
        lambda X: _plus(_usual(X), 0.3 + 0.5 * X.a.clip(0) + 0.8 * X.share * X.member),
    ),
    "Three arms": Targeted(
        lambda X: [0.8 * X.a - 0.5 * X.app, 0.7 * np.log(X.spend) + 0.8 * (X.c > 0.5) - 0.3],
        lambda X: _plus(_usual(X), 0.4 + 0.5 * X.c, 0.8 * (X.a > 0) + 0.3 * X.member),
    ),
    "No effect, a strong confounder": Targeted(
        lambda X: [1.2 * X.a + 0.3 * X.c],
        lambda X: _plus(3 * X.a + np.exp(0.5 * X.a) + X.c, 0.0),
    ),
    "Little noise, 50 features": random_surfaces(100),
}
TUNING = {f"Surfaces {seed}": random_surfaces(seed) for seed in range(5)}
