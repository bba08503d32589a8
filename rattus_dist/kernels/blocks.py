"""The encoded rows that every pass after the two scans reads."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from math import prod
from typing import Any

import numpy as np

from rattus_dist.kernels.compiled import Array, in_place, kernel

# Large enough that a tree's histograms stay in cache for long, small enough for a Spark cell.
BLOCK_BYTES = 6 * 2**20
_COLUMNS = ("arm", "outcome", "weight", "key", "digest", "chances", "stratum", "responses")
NO_CHANCES: Array = np.empty((0, 0))
NO_STRATA: Array = np.empty(0, np.uint32)


@dataclass(frozen=True)
class Block:
    values: Array
    """(columns, rows): bin codes for fitting, or scores for evaluation."""
    arm: Array
    outcome: Array
    """uint8 if every outcome is 0 or 1, else float64."""
    weight: Array
    """Empty if the rows are not weighted."""
    key: Array
    digest: Array
    """A hash per row. `sealed` replaces it with its sum, which is all that the passes need."""
    chances: Array = field(default_factory=NO_CHANCES.copy)
    """(rows, arms): a given propensity, where each arm is trimmed apart."""
    stratum: Array = field(default_factory=NO_STRATA.copy)
    """Each row's number, if there are strata."""
    responses: Array = field(default_factory=NO_CHANCES.copy)
    """(rows, `Roles.responses`), with NaN for missing, until one of them becomes the outcome."""
    bucket: int = 0
    continued: tuple[Array, Array] | None = None
    """Positions and numbers of rows that may have equals in earlier buckets; see `numbering`."""
    n_passed_on: int = 0
    """How many rows may have equals in the next bucket."""
    replica: int = 0
    """Which copy of the table this is part of; see `layout`."""

    def __len__(self) -> int:
        return len(self.arm)

    @property
    def weights(self) -> Array:
        """`weight`, or ones in its absence."""
        return self.weight if len(self.weight) else np.ones(len(self))

    @property
    def nbytes(self) -> int:
        return self.values.nbytes + sum(getattr(self, name).nbytes for name in _COLUMNS)

    def __sizeof__(self) -> int:
        return self.nbytes  # Dask decides from this what to spill and what to move.

    @property
    def checksum(self) -> int:
        return int(self.digest.sum())

    def sealed(self) -> "Block":
        return replace(self, digest=self.digest.sum(keepdims=True))

    def less(self, amount: float) -> "Block":
        return replace(self, outcome=self.outcome - amount) if amount else self

    def take(self, rows: Array) -> "Block":
        columns = {name: getattr(self, name) for name in _COLUMNS}
        taken = {
            name: column.take(rows, axis=0) if len(column) == len(self) else column
            for name, column in columns.items()
        }
        values = np.empty((len(self.values), len(rows)), self.values.dtype)
        _take_columns(self.values, rows, values)
        return Block(values, **taken)


OfBlock = Callable[[Block], Array]


def aligned_zeros(shape: tuple[int, ...]) -> Array:
    """Integers that start on a line of the cache, so that no cell lies across two."""
    memory = np.zeros((size := prod(shape)) + 8, np.int64)
    first = -memory.ctypes.data // 8 % 8
    return memory[first : first + size].reshape(shape)


@in_place
def _take_columns(values: Array, rows: Array, taken: Array) -> None:
    for j in range(len(values)):
        for i in range(len(rows)):
            taken[j, i] = values[j, np.uint64(rows[i])]


def concatenated(blocks: Sequence[Block]) -> Block:
    if len(blocks) == 1:
        return blocks[0]
    columns: dict[str, Any] = {
        name: np.concatenate([getattr(block, name) for block in blocks]) for name in _COLUMNS
    }
    return Block(np.concatenate([block.values for block in blocks], axis=1), **columns)


def joined(blocks: Iterable[Block], nbytes: int = BLOCK_BYTES) -> Iterator[Block]:
    """The same rows, with neighbours joined while they would stay under `nbytes` once sealed."""
    waiting: list[Block] = []
    size = 0
    for block in blocks:
        sealed_size = block.nbytes - block.digest.nbytes
        if waiting and size + sealed_size > nbytes:
            yield concatenated(waiting)
            waiting, size = [], 0
        waiting.append(block)
        size += sealed_size
    if waiting:
        yield concatenated(waiting)


@kernel
def transposed(matrix: Array) -> Array:
    """Several times faster than NumPy's copy, which reads the whole matrix once per column."""
    n_rows, n_columns = matrix.shape
    columns = np.empty((n_columns, n_rows), matrix.dtype)
    for first in range(0, n_rows, 256):
        tile = matrix[first : first + 256]
        for j in range(n_columns):
            target = columns[j, first : first + 256]
            for i in range(len(tile)):
                target[i] = tile[i, j]
    return columns
