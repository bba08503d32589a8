"""Stepwise selection for several outputs, where a column may serve each pattern of them.

Efroymson (1960), "Multiple regression analysis".
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rattus_dist.kernels.compiled import Array
from rattus_dist.regression.problem import rounded

_MOST_CHOSEN, LEAST_SHARE = 12, 0.01


class Chosen(NamedTuple):
    column: int
    pattern: int
    share: float
    """Of the outputs' variance, beyond what those before it explain."""


class Stepwise(NamedTuple):
    gram: Array
    overlaps: Array
    """The Gram matrices of the columns, and of the patterns."""
    scores: Array
    """(columns, patterns), over the `scale`."""
    scale: float

    @classmethod
    def from_columns(cls, columns: Array, patterns: Array, outputs: Array) -> "Stepwise":
        """The columns and the outputs are centred, and have the rows on their last axis."""
        scale = float(np.linalg.norm(outputs))
        scores = columns @ (patterns @ outputs).T / scale
        return cls(columns @ columns.T, patterns @ patterns.T, scores, scale)

    def solved(self, chosen: Sequence[Chosen]) -> tuple[Array, Array]:
        """The coefficients, and the share that would be lost without each."""
        columns = [choice.column for choice in chosen]
        patterns = [choice.pattern for choice in chosen]
        gram = self.gram[np.ix_(columns, columns)] * self.overlaps[np.ix_(patterns, patterns)]
        coefficients = (inverse := np.linalg.inv(gram)) @ self.scores[columns, patterns]
        return coefficients * self.scale, rounded(coefficients**2 / inverse.diagonal())

    def _forward(self, preferences: Array, least: float) -> list[Chosen]:
        gram, overlaps, left, _ = self
        unexplained = variances = np.outer(gram.diagonal(), overlaps.diagonal())
        chosen, directions = list[Chosen](), list[Array]()
        for _ in range(_MOST_CHOSEN):
            shares = np.where(unexplained > 1e-6 * variances, left**2 / unexplained.clip(1e-300), 0)
            merits = rounded(shares * preferences) * (shares >= least)
            if not merits.any():
                break
            at = divmod(int(merits.argmax()), len(overlaps))
            covariances = np.outer(gram[at[0]], overlaps[at[1]]) - sum(
                direction * direction[at] for direction in directions
            )
            directions.append(covariances / np.sqrt(covariances[at]))
            chosen.append(Chosen(*at, float(rounded(shares[at]))))
            left = left - covariances * left[at] / covariances[at]
            unexplained = unexplained - directions[-1] ** 2
        return chosen

    def chosen(self, preferences: Array) -> list[Chosen]:
        """Each column's share counts times its preference. One that became needless is dropped."""
        chosen = self._forward(preferences[:, None], LEAST_SHARE)
        while chosen and (needed := self.solved(chosen)[1]).min() < LEAST_SHARE / 2:
            del chosen[int(needed.argmin())]
        kept = np.zeros(self.scores.shape)
        for choice in chosen:
            kept[choice.column, choice.pattern] = preferences[choice.column]
        return self._forward(kept, 0.0)
