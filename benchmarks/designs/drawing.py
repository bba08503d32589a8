"""Campaigns whose arms or doses were drawn in the ways that people really draw them.

The average effect of the first arm, or of a unit of the dose, is `EFFECT`. A *unit* is what draws
one treatment: a row, or a household of four rows that share some noise.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.designs.uniform import Array

EFFECT = 0.5
WAYS = (
    "Alike for all",
    "Two waves",
    "Within 40 stores",
    "Stores as feature and cluster",
    "Pairs",
    "Panels of four",
    "A known holdout of 2%",
    "A known ramp-up of 1%",
    "Last round's list",
    "Waves that followed a list",
    "Repeated ids",
)


@dataclass(frozen=True)
class Drawing:
    way: str
    treatment: str = "two arms"
    """Or "three arms", or "dose"."""
    is_weighted: bool = False
    has_households: bool = False
    n_units: int = 2000

    @property
    def exists(self) -> bool:
        return not (self.treatment == "dose" and "known" in self.way)

    @property
    def _n_arms(self) -> int:
        return 3 if self.treatment == "three arms" else 2

    @property
    def roles(self) -> dict[str, Any]:
        """The arguments of `fit`, after the outcome "y" and the treatment "given"."""
        roles: dict[str, Any] = {"features": ["x0", "x1", "x2"]}
        roles |= {"sample_weight": "weight"} if self.is_weighted else {}
        roles |= {"cluster": "household"} if self.has_households else {}
        if self.way == "Stores as feature and cluster":
            return roles | {"features": [*roles["features"], "group"], "cluster": "group"}
        if self.way == "Repeated ids":
            return roles | {"id_col": "household"}
        if "known" in self.way:
            return roles | {"propensity": [f"chance{k}" for k in range(self._n_arms)]}
        is_plain = self.way in ("Alike for all", "Last round's list")
        return roles if is_plain else roles | {"strata": "group"}

    def _groups(self, n: int, x0: Array, random: np.random.Generator) -> tuple[Array, Array, Array]:
        """Each unit's group, that one's level of the outcome, and its chance of any treatment."""
        size = {"Pairs": self._n_arms, "Panels of four": 4}.get(self.way)
        n_groups = n // size + 1 if size else 40 if "tores" in self.way else 2
        group = np.arange(n) // size if size else random.integers(0, n_groups, n)
        keenness = (random.uniform(-1, 1, n_groups) if n_groups > 2 else np.array([-1, 1]))[group]
        chance = {
            "Alike for all": 0.5,
            "Repeated ids": 0.5,
            "A known holdout of 2%": 0.98,
            "A known ramp-up of 1%": np.where(group, 0.5, 0.01),
            "Last round's list": np.where(x0 > 0.5, 0.85, 0.15),
            "Waves that followed a list": np.where(group, np.where(x0 > 0.5, 0.85, 0.3), 0.3),
        }.get(self.way, 0.5 + 0.3 * keenness)
        return group, keenness, chance + np.zeros(n)

    def table(self, seed: int) -> pd.DataFrame:
        random = np.random.default_rng([seed, WAYS.index(self.way)])
        n = self.n_units * (4 if "known" in self.way else 1)
        x0, shared = random.normal(size=(2, n))
        group, keenness, chance = self._groups(n, x0, random)
        chances = np.array([1 - chance, *[chance / (self._n_arms - 1)] * (self._n_arms - 1)])
        given = (random.random(n) > np.cumsum(chances, axis=0)[:-1]).sum(axis=0)
        if self.treatment == "dose":
            given = random.uniform(0, 2, n) + 2 * chance
        elif self.way == "Pairs":
            given = np.lexsort([random.random(n), group]) % self._n_arms
        rows = pd.DataFrame({"household": np.arange(n), "x0": x0, "given": given})
        rows = rows.assign(group=[f"g{one}" for one in group], y=keenness + shared / 2)
        rows[[f"chance{k}" for k in range(self._n_arms)]] = chances.T
        if self.has_households or self.way == "Repeated ids":
            rows = rows.loc[rows.index.repeat(4)].reset_index(drop=True)
        rows[["x1", "x2", "noise"]] = random.normal(size=(len(rows), 3))
        rows["weight"] = random.uniform(0.3, 3, len(rows))
        rows["y"] += rows.x0 + rows.given * (EFFECT + 0.3 * rows.x1) + rows.noise
        roles = self.roles
        used = [*roles["features"], *roles.get("propensity", []), *map(str, roles.values())]
        return rows[[name for name in rows if name in ("y", "given", *used)]]
