"""Small campaigns for the effect on the treated, take-up, lift and discounts.

Each table has the columns `chance<k>` and `mean<k>`: a row's true chance of arm k, and its true
expected outcome there.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, softmax

FEATURES = ["a", "b", "c", "region"]


@dataclass(frozen=True)
class Campaign:
    n_rows: int
    assignment: str = "random"
    """Or "few chosen", "many chosen", "rare control", "regional" (arm 2 is for one region)."""
    outcome: str = "normal"
    """Or "purchase", "rare purchase", "spend"."""
    n_arms: int = 2
    is_tangled: bool = False
    """With weights, and clusters that share their noise."""
    take_up: tuple[float, float] | None = None
    """The shares who take up an offer in any case, and only if they get it."""

    def _log_odds(self, rows: pd.DataFrame) -> np.ndarray:
        a, b, nothing = rows.a.to_numpy(), rows.b.to_numpy(), np.zeros(len(rows))
        treated = {
            "random": [nothing] * (self.n_arms - 1),
            "few chosen": [np.minimum(-6.3 + 1.6 * a + 0.7 * b, 0)],
            "many chosen": [np.minimum(-4 + 3 * a + b, 1)],
            "rare control": [4.9 + 0.4 * a],
            "regional": [0.5 * np.tanh(a), np.where(rows.region == "north", 0.4 * b, -np.inf)],
        }
        return np.array([nothing, *treated[self.assignment]])

    def _means(self, rows: pd.DataFrame) -> np.ndarray:
        a, b, c = (rows[name].to_numpy() for name in "abc")
        effects = [0 * a, 0.4 + 0.3 * a + 0.3 * (b > 0), 0.6 + 0.3 * np.sin(2 * c) + 0.2 * a * b]
        linear = 0.6 * a + 0.4 * np.abs(b) + np.array(effects[: self.n_arms])
        if self.outcome == "normal":
            return 3 + linear + 0.3 * a**2
        return expit(linear - (4.7 if self.outcome == "rare purchase" else 2.7))

    def table(self, seed: int, n_rows: int | None = None) -> pd.DataFrame:
        random, n = np.random.default_rng([seed, 27]), n_rows or self.n_rows
        rows = pd.DataFrame(random.normal(size=(n, 3)), columns=["a", "b", "c"])
        rows["region"] = random.choice(["east", "north", "south", "west"], n)
        rows["store"] = random.integers(max(self.n_rows // 100, 1), size=n).astype(str)
        rows["household"] = np.arange(n) // 3
        rows["weight"] = np.where(rows.a > 0, 2.5, 1) if self.is_tangled else 1.0
        chances, means = softmax(self._log_odds(rows), axis=0), self._means(rows)
        draws = random.random(n)
        if self.is_tangled and self.assignment == "random":
            draws = draws[rows.household]
        rows["arm"] = given = (draws > chances.cumsum(axis=0)[:-1]).sum(axis=0)
        rows["counts"], noise = 1.0, random.normal(size=n)
        if self.is_tangled:
            noise = (noise + random.normal(size=n)[rows.household]) / np.sqrt(2)
        if self.take_up is not None:
            (always, moved), keen = self.take_up, random.random(n)
            rows["counts"] = 1.0 * ((keen >= always) & (keen < always + moved))
            rows["took"] = given = 1 * (keen < always + moved * rows.arm)
            noise += 1.5 * (keen < always + moved / 2)
        mean = means[given, np.arange(n)]
        rows["y"] = mean + noise if self.outcome == "normal" else 1.0 * (random.random(n) < mean)
        if self.outcome == "spend":
            rows["y"], means = rows.y * random.lognormal(3, 0.8, n), means * np.exp(3.32)
        for k in range(self.n_arms):
            rows[f"chance{k}"], rows[f"mean{k}"] = chances[k], means[k]
        return rows

    @property
    def roles(self) -> dict[str, Any]:
        tangled = {"sample_weight": "weight", "cluster": "household"} if self.is_tangled else {}
        return {"features": FEATURES, **tangled}
