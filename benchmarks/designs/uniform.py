"""Simulated experiments on uniform features: the paper's three, and more of their kind."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit

Array = NDArray[np.float64]


@dataclass(frozen=True)
class Design:
    n_features: int
    base: Callable[[Array], Array]
    effect: Callable[[Array], Array]
    noise: float | None = 1.0
    """The standard deviation of the noise, or None for a 0/1 outcome."""

    def features(self, n_rows: int, seed: int) -> Array:
        return np.random.default_rng([seed, 1]).random((n_rows, self.n_features))

    def sample(self, n_rows: int, seed: int) -> tuple[Array, Array, NDArray[np.int64]]:
        X, random = self.features(n_rows, seed), np.random.default_rng([seed, 2])
        treated = random.integers(0, 2, n_rows)
        mean = self.base(X) + (treated - 0.5) * self.effect(X)
        if self.noise is None:
            return X, (random.random(n_rows) < mean).astype(float), treated
        return X, mean + random.normal(0, self.noise, n_rows), treated

    def error(self, predict: Callable[[Array], Array], seed: int, n_rows: int = 8000) -> float:
        """The mean squared error of the effect on new rows."""
        X = self.features(n_rows, seed + 10**6)
        return float(np.nanmean((np.ravel(predict(X)) - self.effect(X)) ** 2))


def _half_sum(count: int) -> Callable[[Array], Array]:
    return lambda X: X[:, :count].sum(axis=1) / 2


def _two_ramps(X: Array) -> Array:
    return (X[:, :2] * (X[:, :2] > 0.5)).sum(axis=1)


PAPER = {
    "Design 1": Design(2, _half_sum(2), lambda X: X[:, 0] / 2, 0.1),
    "Design 2": Design(10, _half_sum(6), _two_ramps, 0.1),
    "Design 3": Design(20, _half_sum(12), _two_ramps, 0.1),
}
STEP = Design(5, _half_sum(2), lambda X: 1.0 * (X[:, 0] > 0.5))
SLOPE = Design(5, _half_sum(2), lambda X: X[:, 0])
NO_HETEROGENEITY = Design(10, _half_sum(4), lambda X: np.full(len(X), 0.5))
OTHERS = {
    "Step": STEP,
    "Slope": SLOPE,
    "No heterogeneity": NO_HETEROGENEITY,
    "Rare outcome": Design(
        10, lambda X: 0.03 + 0.03 * X[:, 1], lambda X: 0.05 * (X[:, 0] > 0.6), None
    ),
    "Interaction": Design(10, _half_sum(4), lambda X: 1.5 * (X[:, 0] > 0.5) * (X[:, 1] > 0.3), 0.5),
    "50 features": Design(50, _half_sum(10), lambda X: X[:, 0] + (X[:, 1] > 0.5), 0.5),
    "Smooth": Design(
        6,
        lambda X: np.sin(np.pi * X[:, 0] * X[:, 1]) + 2 * (X[:, 2] - 0.5) ** 2 + X[:, 3],
        lambda X: (1 + expit(20 * (X[:, 0] - 1 / 3))) * (1 + expit(20 * (X[:, 1] - 1 / 3))),
    ),
    "Many small effects": Design(10, _half_sum(4), lambda X: X[:, :6].sum(axis=1) / 2, 0.5),
}
