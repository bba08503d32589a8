"""The functions of a dose that a row's curve is a sum of."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from rattus_dist import tuning
from rattus_dist.kernels.compiled import Array
from rattus_dist.limits import MAX_ARMS
from rattus_dist.pickling import FieldsOnly
from rattus_dist.reading.doses import places_of

# The share of a function that must be new, beside those before it. A warped axis needs more, or an
# even dose would get the noise of its own ranks as a function.
_LEAST_NEW, _LEAST_WARP = 1e-5, 0.02
# The least dose is a mass, with a jump of its own, from this share and this multiple of a bin's.
_MASS_SHARE, _MASS_MULTIPLE = 0.02, 2.0


def mixed(weights: Array, parts: Array) -> Array:
    """`weights @ parts`, with the same digits however many rows the parts have."""
    return np.asarray(
        sum(np.multiply.outer(column, part) for column, part in zip(weights.T, parts))
    )


@dataclass(frozen=True, eq=False)
class DoseBasis(FieldsOnly):
    """Over the training rows they are uncorrelated, with a mean of 0 and a variance of 1."""

    knots: Array
    values: Array
    """(functions, knots)."""

    @classmethod
    def from_doses(
        cls, means: Array, counts: Array, ends: tuple[float, float], n_rows: float
    ) -> "DoseBasis":
        """From the dose's bins: a line, then ever more bends. So a straight curve needs one."""
        knots = np.unique([ends[0], *means, ends[1]])
        shares = np.bincount(np.searchsorted(knots, means), counts / counts.sum(), len(knots))
        places = places_of(means, counts)
        # The bends go on for half a bin. Beyond that there are too few rows to hold them.
        reach = np.array([3 * means[0] - means[1], 3 * means[-1] - means[-2]]) / 2
        beyond = np.array([3 * places[0] - places[1], 3 * places[-1] - places[-2]]) / 2
        axis = np.interp(knots, np.insert(reach, 1, means), np.insert(beyond, 1, places))
        most = tuning.DOSE_FUNCTIONS + 2 * sum(
            n_rows > least_rows for least_rows in tuning.ROWS_FOR_MORE_BENDS
        )
        _, warp, *bends = np.polynomial.legendre.legvander(2 * axis - 1, most).T
        has_mass = counts[0] > max(_MASS_SHARE * counts.sum(), _MASS_MULTIPLE * np.median(counts))
        jump = [1.0 * (knots > means[0])] * bool(has_mass and len(means) > 3)
        functions = [np.ones(len(knots))]
        for function in ((knots - knots[0]) / np.ptp(knots), warp, bends[0], *jump, *bends[1:]):
            whole = shares @ (function - shares @ function) ** 2
            least = whole * (_LEAST_WARP if function is warp else _LEAST_NEW)
            for known in (*functions, *functions):
                function = function - (shares @ (function * known)) * known
            if shares @ function**2 > least:
                functions.append(function / np.sqrt(shares @ function**2))
        return cls(knots, np.array(functions[1 : 1 + most]).astype(np.float32).astype(float))

    def __len__(self) -> int:
        return len(self.values)

    def rotated(self, rotation: Array) -> "DoseBasis":
        return replace(self, values=mixed(rotation, self.values))

    @cached_property
    def _spline(self) -> Any:
        """Between a few tested levels it bends as little as it can."""
        from scipy.interpolate import CubicSpline  # Slow to import.

        return CubicSpline(self.knots, self.values, axis=1, bc_type="natural")

    def at(self, doses: Array) -> Array:
        """(functions, doses). Beyond the knots, each goes on along its last secant."""
        knots, inside = self.knots, doses.clip(self.knots[0], self.knots[-1])
        if len(knots) <= MAX_ARMS:
            values = self._spline(inside)
        else:
            values = np.array([np.interp(inside, knots, function) for function in self.values])
        for near, end in ((len(knots) // 8 or 1, 0), (-1 - (len(knots) // 8 or 1), -1)):
            slopes = (self.values[:, end] - self.values[:, near]) / (knots[end] - knots[near])
            values += np.outer(slopes, (doses - inside) * (inside == knots[end]))
        return np.asarray(values)
