"""Integer sums as few bytes, for the way between workers.

A task's cell holds a small part of what its lanes must be able to hold, and many cells are empty.
So each lane drops the low zeros that all its cells share, and each sum takes 7 bits a byte.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from rattus_dist.kernels.compiled import Array, kernel, read_only
from rattus_dist.kernels.hashing import U64

_MOST_LANES, _MOST_BYTES_PER_SUM = 11, 10


@dataclass(frozen=True)
class _Packed:
    shape: tuple[int, ...]
    shifts: tuple[int, ...]
    content: Array


class Sums:
    """An int64 array that is packed when it is pickled, and unpacked when it is next read."""

    def __init__(self, held: Array | _Packed) -> None:
        self._held = held

    def __reduce__(self) -> tuple[Any, ...]:
        return Sums, (self._held if isinstance(self._held, _Packed) else _packed(self._held),)

    def __sizeof__(self) -> int:
        return (self._held.content if isinstance(self._held, _Packed) else self._held).nbytes

    @property
    def shape(self) -> tuple[int, ...]:
        return self._held.shape

    def add_to(self, total: Array) -> None:
        if isinstance(held := self._held, _Packed):
            _add_unpacked(read_only(held.content), np.array(held.shifts), total.reshape(-1))
        else:
            total += held

    def array(self) -> Array:
        """It may be shared with other tasks, so it must not be changed."""
        if not isinstance(self._held, _Packed):
            return self._held
        total = np.zeros(self.shape, np.int64)
        self.add_to(total)
        return total


def _packed(sums: Array) -> _Packed:
    n_lanes = sums.shape[-1] if 0 < sums.shape[-1] <= _MOST_LANES else 1
    # Only the pages that are written take memory.
    shifts, content = np.zeros(n_lanes, np.int64), np.empty(sums.size * _MOST_BYTES_PER_SUM, "u1")
    n_bytes = _pack(read_only(np.ravel(sums)), shifts, content)
    return _Packed(sums.shape, tuple(shifts.tolist()), content[:n_bytes])


@kernel
def _pack(sums: Array, shifts: Array, content: Array) -> int:
    n_lanes, at = len(shifts), U64(0)
    for lane in range(n_lanes):
        bits, shift = 0, 0
        for i in range(lane, len(sums), n_lanes):
            bits |= sums[U64(i)]
        while shift < 63 and not bits >> shift & 1:
            shift += 1
        shifts[lane] = shift
        for i in range(lane, len(sums), n_lanes):
            value = sums[U64(i)] >> shift
            word = U64((value << 1) ^ (value >> 63))  # The sign goes last, so -1 is short too.
            while word > U64(127):
                content[at] = word | U64(128)
                word, at = word >> U64(7), at + U64(1)
            content[at] = word
            at += U64(1)
    return np.int64(at)  # type: ignore[return-value]


@kernel
def _add_unpacked(content: Array, shifts: Array, total: Array) -> None:
    n_lanes, at = len(shifts), U64(0)
    for lane in range(n_lanes):
        shift = shifts[lane]
        for i in range(lane, len(total), n_lanes):
            word, place = U64(0), U64(0)
            while content[at] > 127:
                word |= (U64(content[at]) & U64(127)) << place
                place, at = place + U64(7), at + U64(1)
            word |= U64(content[at]) << place
            at += U64(1)
            total[U64(i)] += (np.int64(word >> U64(1)) ^ -np.int64(word & U64(1))) << shift
