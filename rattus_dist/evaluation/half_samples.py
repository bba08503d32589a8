"""Standard errors from balanced half-samples.

McCarthy (1969), "Pseudo-replication: half samples".

Row keys are hashed into groups, and each row of a Hadamard matrix picks half of the groups. The
halves follow from the keys alone, so two models on one table get the same ones.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import hadamard

from rattus_dist.inference.estimation import critical_over_groups
from rattus_dist.kernels.compiled import Array
from rattus_dist.kernels.draws import Stream, draw_groups, seeds

N_GROUPS = 128


def groups_of(keys: Array) -> Array:
    return draw_groups(keys, seeds(0, Stream.HALF_SAMPLES)[0], N_GROUPS)


def replicates(by_group: Array) -> Array:
    """Sums over the first axis: first over all groups, then over each half-sample."""
    return np.einsum("hg,g...->h...", (hadamard(N_GROUPS) > 0).astype(float), by_group)


def count_groups(is_filled: Array) -> int:
    """From (groups, arms): those with rows, or 0 if an arm lies in one and shows no spread."""
    return int(is_filled.any(axis=1).sum()) if is_filled.sum(axis=0).min() > 1 else 0


@dataclass(frozen=True)
class Uncertainty:
    alpha: float
    n_groups: int
    """That hold rows, which with few clusters is far below N_GROUPS. At 0 there is no interval."""

    @property
    def critical(self) -> float:
        return critical_over_groups(self.alpha, self.n_groups)

    def covariance(self, replicated: Array) -> Array:
        """From (1 + half-samples, estimates), over the half-samples in which all are known."""
        deviations = replicated[1:] - replicated[0]
        known = deviations[np.isfinite(deviations).all(axis=1)]
        n_known = len(known) if self.n_groups and len(known) else np.nan
        return np.einsum("hj,hk->jk", known, known) / n_known

    def bounds(
        self, replicated: Array, value: Array | None = None, shared: Array | float = 0.0
    ) -> dict[str, Array]:
        """`value` replaces the whole sample's. `shared` is an error that all half-samples have."""
        value = replicated[0] if value is None else value
        deviations = replicated[1:] - replicated[0]
        is_known = np.isfinite(deviations)
        with np.errstate(all="ignore"):
            se = np.sqrt(
                (np.where(is_known, deviations, 0) ** 2).sum(axis=0) / is_known.sum(axis=0)
            )
        se = np.hypot(se, shared) if self.n_groups else se * np.nan
        margin = self.critical * se
        return {"value": value, "se": se, "lower": value - margin, "upper": value + margin}
