"""Small campaigns with prices, in which a wrong decision is easy to make."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

FEATURES = ["a", "b", "c", "d"]
VALUE, COST = 40.0, 0.5
WORLDS = ("none", "constant", "varied", "harmful")
COMPLICATIONS = ("none", "budget", "weights", "trimming", "all three")


@dataclass(frozen=True)
class Offers:
    world: str
    n_arms: int
    complication: str
    seed: int
    n_rows: int = 8000

    def has(self, complication: str) -> bool:
        return self.complication in (complication, "all three")

    @property
    def budget(self) -> float | None:
        return COST * self.n_rows / 4 if self.has("budget") else None

    @property
    def _entropy(self) -> list[int]:
        place = WORLDS.index(self.world), COMPLICATIONS.index(self.complication)
        return [self.seed, self.n_arms, *place]

    def effects(self, rows: pd.DataFrame) -> np.ndarray:
        """(rows, arms), control first. Each campaign has its own sizes, from faint to plain."""
        random = np.random.default_rng([*self._entropy, 1])
        sizes = random.uniform(0.01, 0.08) * random.uniform(0.3, 1, self.n_arms - 1)
        # Each arm has a group of its own.
        is_in = rows[["a", "b"]].to_numpy()[:, np.arange(self.n_arms - 1) % 2] > 0.6
        shape = {"none": 0, "constant": 1, "varied": 3.0 * is_in - 0.7, "harmful": -1}[self.world]
        return np.pad(np.ones(is_in.shape) * sizes * shape, ((0, 0), (1, 0)))

    def table(self) -> pd.DataFrame:
        random, n = np.random.default_rng([*self._entropy, 2]), self.n_rows
        rows = pd.DataFrame(random.random((n, 4)), columns=FEATURES).assign(id=np.arange(n))
        treated = np.full(n, 1 - 1 / self.n_arms)
        if self.has("trimming"):
            treated = np.where(rows.a > 0.88, 0.995, treated * (0.7 + 0.45 * rows.c))
            rows["p0"] = 1 - treated
            rows[[f"p{k}" for k in range(1, self.n_arms)]] = np.outer(
                treated / (self.n_arms - 1), np.ones(self.n_arms - 1)
            )
        if self.has("weights"):
            rows["weight"] = 5 + 10 * rows.a
        rows["arm"] = (random.random(n) < treated) * random.integers(1, self.n_arms, n)
        chance = 0.1 + 0.2 * rows.c + self.effects(rows)[np.arange(n), rows.arm]
        return rows.assign(y=1 * (random.random(n) < chance))

    def flags(self) -> list[str]:
        """For `decide`."""
        flags = f"--outcome y --treatment arm --id-col id --value {VALUE} --cost {COST}".split()
        flags += ["--features", ",".join(FEATURES)]
        flags += ["--budget", str(self.budget)] if self.has("budget") else []
        flags += ["--sample-weight", "weight"] if self.has("weights") else []
        chances = ",".join(f"{k}=p{k}" for k in range(self.n_arms))
        return flags + (["--propensity", chances] if self.has("trimming") else [])

    def true_gain(self, rows: pd.DataFrame, actions: np.ndarray) -> float:
        gains = VALUE * self.effects(rows)[np.arange(len(rows)), actions] - COST * (actions > 0)
        return float(gains.sum())
