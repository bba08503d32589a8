"""What a model knows besides the effect: who was likely to be treated, and the expected outcome.

Given their folds, training rows are predicted by the fits that lacked them.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rattus_dist.inference import links
from rattus_dist.inference.balance import Where
from rattus_dist.kernels.compiled import Array
from rattus_dist.regression.cross_fitting import CrossFitted


class Confounding(NamedTuple):
    """What the treatment's nuisance and the baseline both missed, by effect."""

    bias: Array
    """That it would give the effect."""
    error: Array
    """How far that may be off: one standard error. A dose's are off together."""


@dataclass(frozen=True, eq=False)
class Propensity:
    log_odds: tuple[CrossFitted, ...]
    """For each treated arm, against control."""
    kept: Where | None = None
    """What best tells the rows that overlap from those that were trimmed."""
    confounding: Confounding | None = None
    """Of each treated arm against control, from format 7 on. The model's effects lack its bias."""

    def by_arm(self, codes: Array, folds: Array | None = None) -> Array:
        """(arms, rows)."""
        odds = [
            links.inverse("log", predictor.values(codes, folds)[0]) for predictor in self.log_odds
        ]
        return np.array([np.ones(codes.shape[1]), *odds]) / (1 + sum(odds))

    def by_row(self, codes: Array) -> Array:
        return self.by_arm(codes).T


@dataclass(frozen=True, eq=False)
class Baseline:
    """The outcome, up to a constant, if the arms had the same shares everywhere."""

    link: links.Link
    predictor: CrossFitted
    unit: float
    """Of the outcome, in which it was fitted."""
    ceiling: float
    """Of the linear predictor under the log link, where one wild value would swamp all others."""

    def linear(self, codes: Array, folds: Array | None = None) -> Array:
        linear = self.predictor.values(codes, folds)[0]
        return linear.clip(max=self.ceiling) if self.link == "log" else linear

    def values(self, codes: Array, folds: Array | None = None) -> Array:
        return self.unit * links.inverse(self.link, self.linear(codes, folds))

    @property
    def largest(self) -> float:
        """No value is further from 0, since no column is."""
        linear = 2 * np.abs(self.predictor.coefficients).sum(axis=1).max()
        linear = min(linear, self.ceiling) if self.link == "log" else linear
        return abs(self.unit) * float(links.inverse(self.link, np.array([linear]))[0])


@dataclass(frozen=True)
class OutcomeLevels:
    """What turns a baseline and the effects into the outcome under each arm."""

    origin: float
    shares: tuple[float, ...]
    """Of the arms, in the mix whose mean is the baseline."""
    low: float
    high: float
    """These two are of the training rows' outcomes."""

    def by_arm(self, baseline: Array, effects: Array) -> Array:
        """(arms, rows), from each treated arm's effects against control."""
        mixed = sum(share * effect for share, effect in zip(self.shares[1:], effects))
        outcomes = self.origin + baseline - mixed + np.pad(effects, ((1, 0), (0, 0)))
        # The arms move into the range together, so that they differ by the effects where they can.
        below, above = self.low - outcomes.min(axis=0), outcomes.max(axis=0) - self.high
        return (outcomes + below.clip(0) - above.clip(0)).clip(self.low, self.high)
