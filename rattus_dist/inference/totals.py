"""Passes that sum any quantities of the rows, exactly."""

from collections.abc import Callable, Iterable, Sequence
from math import prod

import numpy as np

from rattus_dist.engines.passes import Blocks
from rattus_dist.engines.summations import Summation
from rattus_dist.errors import DataError
from rattus_dist.kernels.blocks import Block
from rattus_dist.kernels.cells import Lanes, Scale, add_magnitudes, add_rows, no_magnitudes
from rattus_dist.kernels.compiled import Array
from rattus_dist.kernels.exact import SMALLEST, WIDTH, add_exactly, as_floats

_VALUES_AT_ONCE, _MOST_ROWS = 2**21, 2**16

Summands = Iterable[tuple[Array | int, Sequence[Array] | Array]]
"""Pairs of each row's flat cell, or -1 to leave it out, and of (quantities, rows) to add there."""


class Totals(Summation):
    """Sums (*cells, quantities)."""

    def __init__(self, shape: tuple[int, ...], summands_of: Callable[[Block], Summands]) -> None:
        self._shape, self._summands_of = shape, summands_of
        self.shape = (prod(shape[:-1]), shape[-1], WIDTH)

    def add(self, block: Block, total: Array) -> None:
        at_once = min(_MOST_ROWS, max(256, _VALUES_AT_ONCE // self.shape[1]))
        for first in range(0, len(block), at_once):
            rows = np.arange(first, min(first + at_once, len(block)))
            for cell_of, values in self._summands_of(block.take(rows)):
                cells = np.zeros(len(rows), np.int64) + cell_of
                values = np.array(values, float, order="C")
                # Or a sum of values that are all too small would pass for 0.
                is_tiny = (np.abs(values) < SMALLEST) & (values != 0)
                values[is_tiny] = np.sign(values[is_tiny]) * SMALLEST
                add_exactly(values, cells, total)

    def floats(self, total: Array) -> Array:
        largest = np.abs(sums := as_floats(total)).max(axis=0)
        if np.isnan(largest).any() or ((largest > 0) & (largest < 1e9 * SMALLEST)).any():
            raise DataError(
                "Some outcomes, weights or amounts are too large or too small to be summed; "
                "rescale them to between 1e-30 and 1e30."
            )
        return sums.reshape(self._shape)


def summed(blocks: Blocks, totals: Sequence[Totals], label: str) -> list[Array]:
    """In one pass."""
    by_total = blocks.run(totals, label)
    return [total.floats(np.concatenate(parts)) for total, parts in zip(totals, by_total)]


class Cells(Summation):
    """Cells (*shape, lanes). They are far smaller than `Totals`, but need the table's scale."""

    def __init__(
        self,
        shape: tuple[int, ...],
        units: Lanes,
        rows_of: Callable[[Block], Iterable[tuple[Array, Array, Array]]],
    ) -> None:
        """`rows_of` gives flat cells, or -1 to leave a row out, with outcomes and weights."""
        self._shape, self._units, self._rows_of = shape, units, rows_of
        self.shape = (1 + prod(shape), len(units))

    def add(self, block: Block, total: Array) -> None:
        for cell_of, outcome, weight in self._rows_of(block):
            add_rows(outcome, weight, cell_of.astype(np.int64) + 1, self._units, total.reshape(-1))

    def shaped(self, total: Array) -> Array:
        return total[1:].reshape(*self._shape, -1)


class Through(Summation):
    """Another summation, of what a function makes of each block. That may have fewer rows."""

    def __init__(self, function: Callable[[Block], Block], summation: Summation) -> None:
        self._function, self._summation, self.shape = function, summation, summation.shape

    def add(self, block: Block, total: Array) -> None:
        self._summation.add(self._function(block), total)


class _Magnitudes(Summation):
    shape = no_magnitudes().shape

    def add(self, block: Block, total: Array) -> None:
        add_magnitudes(block.outcome, block.weight, total)


def measured(blocks: Blocks, scale: Scale) -> Scale:
    """The scale of blocks whose outcomes or weights have changed."""
    magnitudes = blocks.total(_Magnitudes(), "Measuring")
    return Scale.from_magnitudes(magnitudes, scale.n_rows, scale.is_binary, scale.is_weighted)
