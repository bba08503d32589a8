"""Passes that sum any quantities of the rows, exactly."""

from collections.abc import Callable, Iterable, Sequence
from math import prod

import numpy as np

from rattus_dist.engines.passes import Blocks
from rattus_dist.engines.summations import Summation
from rattus_dist.errors import DataError
from rattus_dist.kernels.blocks import Block
from rattus_dist.kernels.cells import Scale, add_magnitudes, no_magnitudes
from rattus_dist.kernels.compiled import Array
from rattus_dist.kernels.exact import WIDTH, add_exactly, as_floats

_SMALLEST = 2.0**-240
_VALUES_AT_ONCE, _MOST_ROWS = 2**21, 2**16

Terms = Iterable[tuple[Array | int, Sequence[Array] | Array]]
"""Pairs of each row's flat cell, or -1 to leave it out, and of (quantities, rows) to add there."""


class Totals(Summation):
    """Sums (*cells, quantities)."""

    def __init__(self, shape: tuple[int, ...], terms_of: Callable[[Block], Terms]) -> None:
        self._shape, self._terms_of = shape, terms_of
        self.shape = (prod(shape[:-1]), shape[-1], WIDTH)

    def add(self, block: Block, total: Array) -> None:
        step = min(_MOST_ROWS, max(256, _VALUES_AT_ONCE // self.shape[1]))
        for first in range(0, len(block), step):
            rows = np.arange(first, min(first + step, len(block)))
            for cell_of, values in self._terms_of(block.take(rows)):
                cells = np.zeros(len(rows), np.int64) + cell_of
                values = np.array(values, float, order="C")
                # Or a sum of terms that are all too small would pass for 0.
                is_tiny = (np.abs(values) < _SMALLEST) & (values != 0)
                values[is_tiny] = np.sign(values[is_tiny]) * _SMALLEST
                add_exactly(values, cells, total)

    def floats(self, total: Array) -> Array:
        largest = np.abs(found := as_floats(total)).max(axis=0)
        if np.isnan(largest).any() or ((largest > 0) & (largest < 1e9 * _SMALLEST)).any():
            raise DataError(
                "Some outcomes, weights or amounts are too large or too small to be summed; "
                "rescale them to between 1e-30 and 1e30."
            )
        return found.reshape(self._shape)


def summed(blocks: Blocks, totals: Sequence[Totals], label: str) -> list[Array]:
    """In one pass."""
    found = blocks.run(totals, label)
    return [one.floats(np.concatenate(parts)) for one, parts in zip(totals, found)]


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
    return Scale.of(magnitudes, scale.n_rows, scale.is_binary, scale.is_weighted)


def weights_of(block: Block) -> Array:
    return block.weight if len(block.weight) else np.ones(len(block))
