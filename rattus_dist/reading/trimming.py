"""Which rows have like ones in another arm, and so can be compared.

Crump, Hotz, Imbens and Mitnik (2009), "Dealing with limited overlap in estimation of average
treatment effects".
"""

from typing import NamedTuple

import numpy as np

from rattus_dist.kernels.compiled import Array

USUAL_TRIM = 0.05
ON_THE_TREATED = (
    "If a small group was chosen from a large base, ask the ensemble for the effect on that "
    'group, by target="treated".'
)


class Trimming(NamedTuple):
    """Its methods take the chances as (arms, rows), control first."""

    trim: float
    target: str = "all"
    rarities: tuple[float, ...] = ()
    """By arm, a factor on its limit. It is below 1 for an arm that is rare everywhere."""

    @property
    def reason(self) -> str:
        return f"too extreme (propensity_trim={self.trim})" if self.trim else "0 for some arm"

    def limits(self, n_arms: int) -> Array:
        return self.trim * 2 / n_arms * np.array(self.rarities or [1.0] * n_arms)

    def comparable(self, chances: Array) -> Array:
        """(treated arms, rows): where each can be compared with control."""
        is_fair = _reach(chances, self.limits(len(chances)))
        # The treated need like controls, but the controls need no like treated.
        return is_fair[0] & (is_fair[1:] | (self.target == "treated"))

    def are_extreme(self, chances: Array) -> Array:
        """The rows to leave out, if all arms are to be judged on the same ones."""
        is_kept = np.asarray(self.comparable(chances).all(axis=0))
        if self.target == "treated":
            limits = Trimming(self.trim).limits(len(chances))[1:]
            is_kept &= _reach(chances[1:] / chances[1:].sum(axis=0).clip(1e-300), limits).all(0)
        return ~is_kept

    def relevance(self, chances: Array) -> Array | float:
        """How much each of those rows counts."""
        return chances[1:].sum(axis=0) if self.target == "treated" else 1.0


def _reach(chances: Array, limits: Array) -> Array:
    # The slack keeps 1 - 0.95 and a float32 0.05 inside a limit of 0.05.
    return (chances >= limits[:, None] * (1 - 1e-6)) & (chances > 0)
