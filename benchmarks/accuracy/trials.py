"""One fit on one table with known effects, and what is measured of it."""

import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.designs.campaigns import Campaign, customers
from benchmarks.designs.irregular import Irregular
from benchmarks.designs.planted import Planted
from benchmarks.designs.targeted import Targeted
from benchmarks.designs.uniform import Array
from benchmarks.peers.learners import Predictor

NEW_ROWS = 20_000


@dataclass(frozen=True)
class Trial:
    training: tuple[pd.DataFrame, Array, Array]
    """Features, outcome and arm."""
    new: pd.DataFrame
    truth: Array
    """(new rows, treated arms)."""
    is_randomised: bool = True
    columns: Mapping[str, Array] = field(default_factory=dict)
    """More arguments of `fit`."""

    @classmethod
    def of(cls, design: Campaign | Targeted, n_rows: int, seed: int) -> "Trial":
        new_rows = customers if isinstance(design, Campaign) else design.people
        new = new_rows(NEW_ROWS, seed + 1000)
        is_randomised = isinstance(design, Campaign)
        return cls(design.sample(n_rows, seed), new, design.effects(new), is_randomised)

    @classmethod
    def irregular(cls, design: Irregular, n_rows: int, seed: int) -> "Trial":
        new, effect = design.rows(NEW_ROWS, seed + 1000)
        return cls(design.sample(n_rows, seed), new, effect[:, None])

    @classmethod
    def planted(cls, design: Planted, seed: int) -> "Trial":
        """Four fifths of the table train, and the rest are new."""
        X, y, arm, effect = design.sample(seed)
        is_new = np.random.default_rng([seed, 26]).random(len(y)) < 0.2
        training = X[~is_new].reset_index(drop=True), y[~is_new], arm[~is_new]
        return cls(training, X[is_new], effect[is_new, None], design.kind != "confounded")

    def of_peer(self, fit: Callable[..., Predictor]) -> dict[str, float]:
        begun = time.perf_counter()
        predict = fit(
            *self.training, **{} if self.is_randomised else {"estimates_propensity": True}
        )
        seconds = time.perf_counter() - begun
        return {"rmse": rms(predict(self.new) - self.truth), "seconds": seconds}

    def of_estimator(self, estimator: Any) -> dict[str, float]:
        """With the coverage of its 90% intervals, and their width."""
        begun = time.perf_counter()
        estimator.set_params(estimate_propensity=not self.is_randomised)
        estimator.fit(*self.training, **self.columns)
        seconds = time.perf_counter() - begun
        kind = {"kind": "little_bags"} if hasattr(estimator, "trees_per_bag") else {}
        bounds = estimator.predict_interval(self.new, **kind).reshape(*self.truth.shape, 2)
        error, margin = np.abs(bounds.mean(axis=2) - self.truth), np.diff(bounds)[..., 0] / 2
        return {
            "rmse": rms(error),
            "coverage": float(np.mean(error <= margin)),
            # Against the one width that would hold exactly 90% of the rows.
            "width": float(margin.mean() / np.quantile(error, 0.9)),
            "seconds": seconds,
        }


def rms(values: Array) -> float:
    return float(np.sqrt(np.mean(values**2)))
