"""What a model knows besides the effect: who was likely to be treated, and the expected outcome."""

from dataclasses import dataclass

import numpy as np

from rattus_dist.inference import links
from rattus_dist.inference.balance import Where
from rattus_dist.kernels.compiled import Array
from rattus_dist.models.parts import Baseline, Linear


@dataclass(frozen=True, eq=False)
class Propensity:
    odds: tuple[Linear, ...]
    """For each treated arm, its log odds against control."""
    kept: Where | None = None
    """What best tells the rows that overlap from those that were trimmed."""

    def chances(self, codes: Array, folds: Array | None = None) -> Array:
        """(arms, rows). Given their folds, rows are predicted by the fits that lacked them."""
        odds = [links.expected("log", one.values(codes, folds)[0]) for one in self.odds]
        return np.array([np.ones(codes.shape[1]), *odds]) / (1 + sum(odds))

    def by_row(self, codes: Array) -> Array:
        return self.chances(codes).T


@dataclass(frozen=True, eq=False)
class Expectation:
    """The outcome, up to a constant, if the arms had the same shares everywhere."""

    link: links.Link
    linked: Linear
    unit: float
    most: float

    @classmethod
    def of(cls, baseline: Baseline, unit: float) -> "Expectation":
        return cls(baseline.link, baseline.linked, unit, baseline.most)

    def values(self, codes: Array, folds: Array | None = None) -> Array:
        linked = self.linked.values(codes, folds)[0]
        linked = linked.clip(max=self.most) if self.link == "log" else linked
        return self.unit * links.expected(self.link, linked)
