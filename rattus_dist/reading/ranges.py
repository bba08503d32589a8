"""How far a new row lies beyond the numbers that a model was fitted on, where it knows nothing."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from rattus_dist.errors import warn
from rattus_dist.kernels.compiled import Array, kernel
from rattus_dist.limits import MIN_ROWS_TO_SHOW

CODES_PER_RANGE = 32
# Some new rows always lie a little beyond. A batch draws a warning if many lie well beyond.
_NEAR, _FEW_ROWS = 0.1, 0.01
# One wild value must not stretch a range: it ends within so many lengths of the bulk.
_TAIL, _MOST_REACH = 0.001, 3.0
# A feature with no effect so far may have one further out.
_LEAST_WEIGHT = 0.01
# In an exponential tail, the furthest of ten values lies three times as far out as their mean.
_EXPECTED_REACH = 3


def extremes_of(values: Array) -> Array:
    """The least and the largest few, in order."""
    if len(values) > 2 * MIN_ROWS_TO_SHOW:
        values = np.partition(values, [MIN_ROWS_TO_SHOW, -MIN_ROWS_TO_SHOW])
        values = np.delete(values, slice(MIN_ROWS_TO_SHOW, -MIN_ROWS_TO_SHOW))
    return np.sort(values) + 0.0  # This turns -0.0 into 0.0, so the rows' order cannot show.


def ends_of(extremes: Array, reach: float) -> tuple[float, float]:
    """A range that shows no one row's value. With a `reach` of 1, each end is its tail's mean."""
    tails = extremes[:MIN_ROWS_TO_SHOW][::-1], extremes[-MIN_ROWS_TO_SHOW:]
    low, high = (float(tail[0] + reach * (tail - tail[0]).mean()) for tail in tails)
    return low, high


@dataclass(frozen=True, eq=False)
class Ranges:
    """By feature. A category's ends are both 0."""

    lows: Array
    highs: Array
    weights: Array
    """How much each counts in a row's distance."""

    @classmethod
    def from_columns(cls, columns: Sequence[Array | None]) -> "Ranges":
        ends = np.zeros((2, len(columns)))
        for j, values in enumerate(columns):
            numbers = np.empty(0) if values is None else values.astype(float)
            if len(finite := numbers[np.abs(numbers) < 1e150]) >= MIN_ROWS_TO_SHOW:
                bulk = np.quantile(finite, [_TAIL, 1 - _TAIL])
                reach = _MOST_REACH * (bulk[1] - bulk[0]) or np.inf
                low, high = ends_of(extremes_of(finite), _EXPECTED_REACH)
                ends[:, j] = max(low, bulk[0] - reach), min(high, bulk[1] + reach)
        return cls(ends[0], ends[1], np.zeros(len(columns)))

    def weighed(self, shares: Array) -> "Ranges":
        return replace(self, weights=shares + _LEAST_WEIGHT)

    def add(self, names: Sequence[str], first: int, columns: Array, squares: Array) -> None:
        """Add to the rows' squared distances, for `columns` of features from the `first` on."""
        ends = self.lows[first:], self.highs[first:], self.weights[first:]
        j, n_far = _add_squares(columns, *ends, squares)
        if n_far > _FEW_ROWS * len(squares):
            j += first
            warn(
                f"Column {names[j]!r} has values well outside those in fitting, nearly all of "
                f"which ran from {self.lows[j]:.6g} to {self.highs[j]:.6g}. Such rows get the "
                "effect at the nearer end, and wider intervals."
            )


def distance_codes(squares: Array) -> Array:
    return np.minimum(np.sqrt(squares) * CODES_PER_RANGE, 255).astype(np.uint8)


@kernel
def _add_squares(
    columns: Array, lows: Array, highs: Array, weights: Array, squares: Array
) -> tuple[int, int]:
    """Gives the column with the most rows that are far, and their number."""
    worst, most = 0, 0
    for j in range(len(columns)):
        low, high, values, n_far = lows[j], highs[j], columns[j], 0
        if high - low > 1e-300:
            inverse, weight = 1 / (high - low), weights[j]
            for i in range(len(values)):
                distance = max(values[i] - high, low - values[i]) * inverse
                distance = min(distance, 255.0) if distance > 0 else 0.0
                squares[i] += weight * distance * distance
                n_far += distance > _NEAR
        if n_far > most:
            worst, most = j, n_far
    return worst, most
