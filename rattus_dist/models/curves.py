"""Some rows' dose-response curves, which may be kept from turning or from leaving a range."""

from dataclasses import dataclass

import numpy as np

from rattus_dist.inference.dose_basis import DoseBasis, mixed
from rattus_dist.kernels.compiled import Array

# A monotone curve is straight between so many doses.
_MONOTONE_KNOTS = 64


@dataclass(frozen=True)
class Curves:
    basis: DoseBasis
    direction: int
    coefficients: Array
    """(functions, rows), in the user's units."""
    heights: Array | float = 0.0
    """Where all functions are 0."""
    ends: tuple[float, float] = (-np.inf, np.inf)

    def at(self, doses: Array) -> Array:
        """(any, rows), at (any, 1 or rows) doses."""
        rises = self._monotone_at(doses) if self.direction else self._free_at(doses)
        return np.asarray((self.heights + rises).clip(*self.ends))

    def between(self, references: Array, doses: Array) -> Array:
        return self.at(doses) - self.at(references)

    def _free_at(self, doses: Array) -> Array:
        functions = self.basis.at(doses.ravel()).reshape(len(self.basis), *doses.shape)
        return np.asarray(
            sum(
                function * coefficient
                for function, coefficient in zip(functions, self.coefficients)
            )
        )

    @property
    def _knots(self) -> Array:
        knots = self.basis.knots
        if len(knots) <= _MONOTONE_KNOTS // 2:
            between = np.linspace(0, len(knots) - 1, 2 * len(knots) - 1)
            return np.interp(between, np.arange(len(knots)), knots)
        return np.unique([*knots[:2], *knots[:: -(-len(knots) // _MONOTONE_KNOTS)], knots[-1]])

    def _monotone_at(self, doses: Array) -> Array:
        knots = self._knots
        rising = self.direction * mixed(self.basis.at(knots).T, self.coefficients)
        # Halfway between the least rising curve above it, and the greatest one below it.
        above, below = np.maximum.accumulate(rising), np.minimum.accumulate(rising[::-1])[::-1]
        curves, places = self.direction * (above + below) / 2, np.arange(len(knots))
        place = np.interp(doses, knots, places) + np.zeros(self.coefficients.shape[1])
        first = place.astype(np.int64).clip(max=len(knots) - 2)
        start, end = (np.take_along_axis(curves, first + k, 0) for k in (0, 1))
        return np.minimum(start + (place - first) * (end - start), np.maximum(start, end))
