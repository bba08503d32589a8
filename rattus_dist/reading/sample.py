"""A bounded sample that is the same however the rows are laid out."""

from collections.abc import Callable, Iterator, Sequence
from itertools import chain

import numpy as np

from rattus_dist.kernels.compiled import Array
from rattus_dist.kernels.hashing import U64, chain_numbers, chain_words


class Sample:
    """The `size` smallest distinct hashes seen, with how often each was, and values for each.

    Rows that share a hash must share their values. Read the attributes after `settle`.
    """

    def __init__(self, size: int) -> None:
        self.size = size
        self.hashes: Array = np.empty(0, U64)
        self.counts: Array = np.empty(0, np.int64)
        self.columns: list[Array] = []
        self._limit = U64(2**64 - 1)
        self._waiting: list[tuple[Array, Array, Sequence[Array]]] = []

    @property
    def is_complete(self) -> bool:
        return len(self.hashes) < self.size

    def add(self, hashes: Array, values: Callable[[Array], Sequence[Array]] = lambda _: []) -> None:
        """`values` gives the columns for the rows at some positions."""
        # Hashes are uniform, so without many repeats the smallest lie below this guess.
        guess = U64(min(int(self._limit), 2**64 * 5 * self.size // (4 * len(hashes) + 1)))
        for limit in (guess, self._limit):
            rows = np.flatnonzero(hashes <= limit)
            if len(rows):
                first, counts = self._smallest(hashes[rows], np.ones(len(rows), np.int64))
                if limit >= self._limit:
                    self._hold(hashes[rows[first]], counts, values(rows[first]))
                    return

    def add_rows(self, hashes: Array, columns: Sequence[Array]) -> None:
        self.add(hashes, lambda rows: [column[rows] for column in columns])

    def absorb(self, other: "Sample") -> None:
        for part in [(other.hashes, other.counts, other.columns), *other._waiting]:
            if len(part[0]):
                self._hold(*part)

    def _hold(self, hashes: Array, counts: Array, columns: Sequence[Array]) -> None:
        self._waiting.append((hashes, counts, columns))
        if sum(len(part[0]) for part in self._waiting) > 2 * self.size:
            self.settle()

    def _smallest(self, hashes: Array, counts: Array) -> tuple[Array, Array]:
        order = np.argsort(hashes)
        ordered = hashes[order]
        starts = np.flatnonzero(np.concatenate([[True], ordered[1:] != ordered[:-1]]))
        totals = np.add.reduceat(counts[order], starts)
        if len(starts) >= self.size:
            self._limit = min(self._limit, ordered[starts[self.size - 1]])
        return order[starts[: self.size]], totals[: self.size]

    def settle(self) -> "Sample":
        if self._waiting:
            if len(self.hashes):
                self._waiting.append((self.hashes, self.counts, self.columns))
            hashes, counts, columns = zip(*self._waiting)
            all_hashes = np.concatenate(hashes)
            kept, self.counts = self._smallest(all_hashes, np.concatenate(counts))
            self.hashes = all_hashes[kept]
            self.columns = [np.concatenate(parts)[kept] for parts in zip(*columns)]
            self._waiting = []
        return self


def merged_samples(samples: Iterator[Sample]) -> Sample:
    first = next(samples)
    total = Sample(first.size)
    for sample in chain([first], samples):
        total.absorb(sample)
    return total.settle()


def content_hashes(keys: Array, numbers: Sequence[Array], codes: Array) -> Array:
    """The rows of a cluster share a key, so their content tells them apart. Changes `keys`."""
    for column in numbers:
        chain_numbers(keys, column.astype(float))
    for column in codes:
        chain_words(keys, np.ascontiguousarray(column))
    return keys
