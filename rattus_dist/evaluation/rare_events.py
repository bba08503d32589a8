"""The variance that a few rows hide: with no buyer in a group, its outcomes show no spread.

An arm's mean gets the variance of one more event, as in Agresti and Caffo (2000), "Simple and
effective confidence intervals for proportions and differences of proportions result from adding two
successes and two failures". An *event* is an outcome other than the table's commonest.
"""

from dataclasses import dataclass

import numpy as np

from rattus_dist.kernels.blocks import Block
from rattus_dist.kernels.compiled import Array
from rattus_dist.reading.profile import Profile

N_TALLIES = 5
# From so many on, the usual error holds. `decisions.questions` benchmarks it.
_ENOUGH_EVENTS = 10


@dataclass(frozen=True)
class Events:
    commonest: float
    """As the blocks hold it."""
    is_binary: bool

    @classmethod
    def from_profile(cls, profile: Profile) -> "Events":
        return cls(profile.outcome.commonest - profile.outcome.centre, profile.outcome.is_binary)

    def tallies(self, block: Block, weight: Array) -> Array:
        """(N_TALLIES, rows), to be summed over an arm's rows."""
        counts, size = weight > 0, block.outcome - self.commonest
        return np.array([counts, counts & (size != 0), counts * size**2, weight, weight**2])

    def hidden_variance(self, tallies: Array, table: Array) -> Array:
        """Of a mean, from its rows' summed tallies, (..., N_TALLIES), and those of all rows."""
        n_rows, n_events, _, weight, squares = np.moveaxis(tallies, -1, 0)
        size = table[2] / table[1] * (1 - table[1] / table[0]) if table[1] else 0.0
        if self.is_binary:
            n_events, size = np.minimum(n_events, n_rows - n_events), 1.0
        with np.errstate(all="ignore"):
            return size * (1 - n_events / _ENOUGH_EVENTS).clip(0) * squares / n_rows / weight**2
