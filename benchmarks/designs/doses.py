"""Campaigns whose treatment is a dose from 0 to 30, with a known curve for each row.

A curve has a height and a shape, each of which follows the features. In a planted design the
features, the outcome without a dose and both of those come from a real table, as in `planted`.
Its rows are drawn with replacement, each with the real residual of another row. No table and no
pair of surfaces is in both TUNING and REPORTED.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from benchmarks.designs import planted
from benchmarks.designs.uniform import Array

MOST_DOSE, TEST_ROWS = 30.0, 4000


class Customers(NamedTuple):
    X: pd.DataFrame
    expected: Array
    """The outcome without a dose."""
    noise: Array
    height: Array
    shape: Array
    """These two have a mean of 0 and a standard deviation of 1."""

    def take(self, rows: Array) -> "Customers":
        return Customers(self.X.iloc[rows].reset_index(drop=True), *(one[rows] for one in self[1:]))


Surfaces = Callable[[pd.DataFrame], tuple[Array, Array, Array]]


def _smooth(X: pd.DataFrame) -> tuple[Array, Array, Array]:
    return np.sin(2 * X.x0) + X.x1 * X.x2 / 2 + X.x3 / 2, X.x0 + X.x4 * X.x1 / 2, X.x5 - X.x2 / 2


def _segments(X: pd.DataFrame) -> tuple[Array, Array, Array]:
    loyal = 1.0 * X.kind.isin(["a", "c"])
    return (
        X.x0 + loyal * X.x1 + (X.x2 > 0.5),
        loyal + (X.x3 > -0.3) * X.x1,
        1.0 * (X.x6 > 0) + loyal,
    )


def _bumpy(X: pd.DataFrame) -> tuple[Array, Array, Array]:
    base = np.abs(X.x2) + np.tanh(X.x0 + X.x7) + 0.5 * (X.kind == "b") * X.x4
    return base, np.tanh(X.x7 + X.x3) + (X.x4 > 0.4), np.cos(1.5 * X.x1) + 0.5 * X.x8


def _dense(X: pd.DataFrame) -> tuple[Array, Array, Array]:
    many = X.x0 - X.x2 + X.x4 - X.x6 + X.x8
    return many / 2 + X.x1**2 / 3, X.x1 * (X.x9 > 0) + many / 3, X.x3 + (X.kind == "d")


def _simulated(surfaces: Surfaces, n_rows: int, random: np.random.Generator) -> Customers:
    X = pd.DataFrame(random.normal(size=(n_rows, 11))).add_prefix("x")
    X["kind"] = pd.Categorical.from_codes(random.integers(0, 5, n_rows), list("abcde"))
    expected, height, shape = (np.asarray(one, float) for one in surfaces(X))
    return Customers(
        X, expected, random.normal(size=n_rows), *map(planted.standard, (height, shape))
    )


def _planted(table: planted.Planted, n_rows: int, random: np.random.Generator) -> Customers:
    """The last TEST_ROWS are of rows that none of the others is."""
    X, y, expected, height = table.surfaces()
    scale, order = 1 if table.kind == "odds" else y.std(), random.permutation(len(y))
    drawn = np.append(random.choice(order[TEST_ROWS:], n_rows - TEST_ROWS), order[:TEST_ROWS])
    shape = planted.standard(pd.Series(expected).rank().to_numpy())
    rows = Customers(X, expected / scale, (y - expected) / scale, height.clip(-3, 3), shape)
    return rows.take(drawn)._replace(noise=random.choice(rows.noise, n_rows))


def _curves(curve: str, at: Array, shape: Array) -> Array:
    """Of a height near 1, at shares of the largest dose."""
    if curve == "saturating":
        return 1 - np.exp(-4 * np.exp(0.5 * shape) * at)
    if curve == "peaked":
        peak = 0.55 + 0.2 * np.tanh(shape)
        return at / peak * np.exp((1 - (at / peak) ** 2) / 2)
    if curve == "s-shaped":
        middle = 0.5 + 0.15 * np.tanh(shape)
        return expit(9 * (at - middle)) - expit(-9 * middle)
    return at * (curve == "straight") + 0 * shape


@dataclass(frozen=True)
class DoseDesign:
    source: Surfaces | planted.Planted
    curve: Literal["straight", "saturating", "peaked", "s-shaped", "flat"]
    doses: Literal["even", "levels", "mass at 0", "skewed", "chosen", "chosen, mass at 0"] = "even"
    is_binary: bool = False

    @property
    def is_chosen(self) -> bool:
        return self.doses.startswith("chosen")

    def _drawn(self, rows: Customers, random: np.random.Generator) -> Array:
        n_rows = len(rows.noise)
        if self.is_chosen:
            ranks = planted.standard(pd.Series(rows.expected).rank().to_numpy())
            score = 0.8 * ranks + 0.4 * rows.height
            at = expit(0.8 * score + 1.1 * random.normal(size=n_rows))
            is_untreated = random.random(n_rows) < expit(-1 - 0.7 * score)
            return at * ~(is_untreated & self.doses.endswith("0"))
        return {
            "even": random.random(n_rows),
            "levels": random.choice([0, 1 / 6, 1 / 3, 2 / 3, 1], n_rows),
            "mass at 0": random.random(n_rows) * (random.random(n_rows) > 0.3),
            "skewed": random.beta(1, 2.5, n_rows),
        }[self.doses]

    def response(self, rows: Customers, doses: Array) -> Array:
        """The expected outcome, for doses of the shape (rows or 1, any)."""
        lift = _curves(self.curve, doses / MOST_DOSE, rows.shape[:, None])
        lift = lift * (1 + 0.5 * rows.height[:, None])
        if not self.is_binary:
            return rows.expected[:, None] + 0.6 * lift
        is_rate = isinstance(self.source, planted.Planted)
        log_odds = logit(rows.expected.clip(0.01, 0.99)) if is_rate else 0.7 * rows.expected - 2
        return expit(log_odds[:, None] + 0.9 * lift)

    def _customers(self, n_rows: int, random: np.random.Generator) -> tuple[Customers, Customers]:
        n_all = n_rows + TEST_ROWS
        if isinstance(self.source, planted.Planted):
            everyone = _planted(self.source, n_all, random)
        else:
            everyone = _simulated(self.source, n_all, random)
        return everyone.take(np.arange(n_rows)), everyone.take(np.arange(n_rows, n_all))

    def population(self, n_rows: int, seed: int) -> Customers:
        """Those whom `sample` gives a dose."""
        return self._customers(n_rows, np.random.default_rng([seed, 29]))[0]

    def sample(self, n_rows: int, seed: int) -> tuple[pd.DataFrame, Array, Array, Customers]:
        """The features, the outcome and the dose, and then other customers to test on."""
        rows, test = self._customers(n_rows, random := np.random.default_rng([seed, 29]))
        dose = MOST_DOSE * self._drawn(rows, random)
        mean = self.response(rows, dose[:, None])[:, 0]
        y = 1.0 * (random.random(n_rows) < mean) if self.is_binary else mean + rows.noise
        return rows.X, y, dose, test


TUNING = {
    "straight": DoseDesign(_segments, "straight"),
    "saturating, mass at 0": DoseDesign(_smooth, "saturating", "mass at 0"),
    "peaked, chosen": DoseDesign(_smooth, "peaked", "chosen"),
    "s-shaped, 0/1": DoseDesign(_segments, "s-shaped", "even", True),
    "flat, chosen": DoseDesign(_segments, "flat", "chosen, mass at 0"),
    "Adult: peaked, levels": DoseDesign(planted.TUNING["Adult: age"], "peaked", "levels"),
    "Adult: saturating, 0/1, chosen": DoseDesign(
        planted.TUNING["Adult: income"], "saturating", "chosen, mass at 0", True
    ),
    "Diamonds: saturating, skewed": DoseDesign(
        planted.TUNING["Diamonds: table"], "saturating", "skewed"
    ),
    "Wages: straight, chosen": DoseDesign(planted.TUNING["Wages: age"], "straight", "chosen"),
    "Flights: flat, chosen": DoseDesign(planted.TUNING["Flights: dep_delay"], "flat", "chosen"),
    "Diamonds: peaked, chosen": DoseDesign(
        planted.TUNING["Diamonds: price"], "peaked", "chosen, mass at 0"
    ),
}
REPORTED = {
    "straight, levels": DoseDesign(_dense, "straight", "levels"),
    "saturating, chosen": DoseDesign(_bumpy, "saturating", "chosen, mass at 0"),
    "peaked": DoseDesign(_bumpy, "peaked"),
    "saturating, 0/1": DoseDesign(_dense, "saturating", "mass at 0", True),
    "flat, chosen": DoseDesign(_dense, "flat", "chosen"),
    "Bank: saturating": DoseDesign(planted.REPORTED["Bank: duration"], "saturating"),
    "Bank: peaked, 0/1": DoseDesign(planted.REPORTED["Bank: y"], "peaked", "mass at 0", True),
    "Orange juice: straight, chosen": DoseDesign(
        planted.REPORTED["Orange juice: logmove"], "straight", "chosen"
    ),
    "Voters: peaked, chosen": DoseDesign(
        planted.REPORTED["Voters: age"], "peaked", "chosen, mass at 0"
    ),
    "Voters: flat, 0/1": DoseDesign(planted.REPORTED["Voters: votetrump"], "flat", "levels", True),
}
