"""The search's pass. Each row's values are rounded to integers, so their order cannot matter."""

from collections.abc import Sequence

import numpy as np

from rattus_dist.engines.summations import Summation
from rattus_dist.kernels.blocks import Block
from rattus_dist.kernels.compiled import CHUNK, Array, kernel
from rattus_dist.kernels.hashing import U64
from rattus_dist.kernels.products import Factor, Products, fill_products
from rattus_dist.kernels.vectors import add_term
from rattus_dist.regression.irls import WorkingResiduals

_PAIR = (1.0, 1.0)


class ScoreHistograms(Summation):
    """For each parent and each of its inputs, by code: parent times residual, and parent squared.

    That is enough to test the parent times any function of the input.
    """

    def __init__(
        self,
        parents: Sequence[Sequence[Factor]],
        inputs: Sequence[Sequence[int]],
        residuals: WorkingResiduals,
    ) -> None:
        self._parents, self._residuals = Products.of(parents), residuals
        self._inputs = np.concatenate(inputs).astype(np.int64)
        self._starts = np.cumsum([0, *map(len, inputs)])
        self.shape = (len(self._inputs), 256, 2)

    def add(self, block: Block, total: Array) -> None:
        scale, residual = self._residuals.of(block)
        where = (self._parents, self._starts, self._inputs)
        _add_block(*where, block.values, scale, residual, self._residuals.grain, total.reshape(-1))

    def by_parent(self, total: Array, dispersion: float) -> list[Array]:
        """For each parent, (2, inputs, 256): the scores and the information."""
        parts = np.split(self._residuals.scaled(total, dispersion), self._starts[1:-1])
        return [np.ascontiguousarray(part.transpose(2, 0, 1)) for part in parts]


@kernel
def _add_block(
    parents: Products,
    starts: Array,
    inputs: Array,
    codes: Array,
    scale: Array,
    residual: Array,
    grain: float,
    cells: Array,
) -> None:
    values, terms, rows = (
        np.empty((1, CHUNK)),
        np.empty(2 * CHUNK, np.int64),
        np.empty(CHUNK, np.uint16),
    )
    for first in range(0, len(scale), CHUNK):
        start, left = scale[first : first + CHUNK], residual[first : first + CHUNK]
        for parent in range(len(starts) - 1):
            own = Products(parents.inputs, parents.tables, parents.factors[parent : parent + 1])
            fill_products(own, codes, first, start, values)
            n_rows = U64(0)
            for i in range(len(start)):
                value = values[0, i]
                terms[U64(2) * n_rows] = np.int64(value * grain * left[i])
                terms[U64(2) * n_rows + U64(1)] = np.int64(value * grain * value)
                rows[n_rows] = i
                n_rows += U64(value != 0)
            _add_to_inputs(
                codes,
                first,
                rows[:n_rows],
                inputs,
                starts[parent],
                starts[parent + 1],
                terms,
                cells,
            )


@kernel
def _add_to_inputs(
    codes: Array,
    first: int,
    rows: Array,
    inputs: Array,
    begin: int,
    end: int,
    terms: Array,
    cells: Array,
) -> None:
    # Several inputs at a time share the loads, and hide the wait for a cell that repeats.
    whole = end - (end - begin) % 4
    for k in range(begin, whole, 4):
        a, b = codes[inputs[k], first:], codes[inputs[k + 1], first:]
        c, d = codes[inputs[k + 2], first:], codes[inputs[k + 3], first:]
        own = cells[512 * k :]
        for j in range(len(rows)):
            row = rows[j]
            places = (U64(a[row]), U64(256) + b[row], U64(512) + c[row], U64(768) + d[row])
            add_term(own, places, terms, j, _PAIR)
    for k in range(whole, end):
        a, own = codes[inputs[k], first:], cells[512 * k :]
        for j in range(len(rows)):
            add_term(own, (U64(a[rows[j]]),), terms, j, _PAIR)
