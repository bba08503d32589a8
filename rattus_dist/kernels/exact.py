"""Sums of floats of any size, with no rounding, and so the same in any order.

A sum is a row of integer limbs, each for 30 bits of a range of about 1e-72 to 1e70. Unlike a cell,
it needs no pass beforehand to bound its terms.
"""

import numpy as np

from rattus_dist.kernels.compiled import Array, in_place

_N_LIMBS, _BITS, _LOWEST = 16, 30, -240
SMALLEST = 2.0**_LOWEST
WIDTH = _N_LIMBS + 1
"""The last entry counts terms that were too large or not numbers."""


@in_place
def add_exactly(values: Array, cell_of: Array, sums: Array) -> None:
    """Add (quantities, rows) `values` to (cells, quantities, WIDTH). Cell -1 is left out."""
    for k in range(len(values)):
        for i in range(len(cell_of)):
            bits = np.float64(values[k, i]).view(np.int64)
            place = int(bits >> 52 & 2047) - 1075 - _LOWEST
            if cell_of[i] < 0 or place <= -53:
                continue
            digits = (bits & (2**52 - 1) | 2**52) >> max(-place, 0)
            limb, shift = divmod(max(place, 0), _BITS)
            if limb + 2 >= _N_LIMBS:
                sums[cell_of[i], k, _N_LIMBS] += 1
                continue
            sign, high = 1 | bits >> 63, digits >> _BITS - shift
            sums[cell_of[i], k, limb] += sign * (digits << shift & 2**_BITS - 1)
            sums[cell_of[i], k, limb + 1] += sign * (high & 2**_BITS - 1)
            sums[cell_of[i], k, limb + 2] += sign * (high >> _BITS)


def as_floats(sums: Array) -> Array:
    floats = np.zeros(sums.shape[:-1])
    for limb in reversed(range(_N_LIMBS)):
        floats += sums[..., limb] * 2.0 ** (_LOWEST + _BITS * limb)
    return np.where(sums[..., _N_LIMBS] > 0, np.nan, floats)
