"""The search's pass. Each row's values are rounded to integers, so their order cannot matter."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from rattus_dist.engines.summations import Summation
from rattus_dist.kernels.blocks import Block, aligned_zeros
from rattus_dist.kernels.compiled import Array, in_place, inlined
from rattus_dist.kernels.hashing import U64
from rattus_dist.kernels.products import (
    WIDTH,
    Factor,
    Products,
    begin_rows,
    leading_factors,
    scratch,
)
from rattus_dist.kernels.vectors import add_term, rounded_to_integer
from rattus_dist.regression.irls import WorkingResiduals

# Two parents' scores and information fill one vector, which costs little more than one parent's.
_LANES = (1.0, 1.0, 1.0, 1.0)
_CELLS, _CHUNK = 256 * len(_LANES), 4 * WIDTH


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
        products = Products.from_factors(parents)
        order = _in_pairs(products, inputs)
        self._parents, self._residuals = products.chosen(order), residuals
        self._places = np.unique(order, return_index=True)[1]
        by_pair = [inputs[k] for k in order[::2]]
        self._inputs = np.concatenate(by_pair).astype(np.int32)
        self._starts = np.cumsum([0, *map(len, by_pair)])
        self.shape = (len(self._inputs), 256, len(_LANES))

    def add(self, block: Block, total: Array) -> None:
        scale, residual = self._residuals.by_row(block)
        where = (self._parents, self._starts, self._inputs)
        rows = (block.values, scale, residual, self._residuals.grain)
        terms, visited = aligned_zeros((len(_LANES) * _CHUNK,)), np.empty(_CHUNK, np.uint16)
        _add_block(
            *where, *rows, total.reshape(-1), scratch(), np.empty((2, WIDTH)), terms, visited
        )

    def of_parent(self, total: Array, parent: int, dispersion: float) -> Array:
        """(2, inputs, 256): the scores and the information."""
        pair, side = divmod(self._places[parent], 2)
        sums = total[self._starts[pair] : self._starts[pair + 1], :, 2 * side : 2 * side + 2]
        scales = self._residuals.scaled(np.ones(2), dispersion)[:, None, None]
        return np.multiply(sums.transpose(2, 0, 1), scales, order="C")


def _in_pairs(parents: Products, inputs: Sequence[Sequence[int]]) -> Array:
    """An order in which each two have the same inputs, and are 0 in like rows. Some come twice."""
    has_zeros: Array = np.append((parents.tables[:, 1:] == 0).any(axis=1), False)
    is_gated: Array = np.any(has_zeros[parents.factors], axis=1)
    order, groups = parents.sharing_order, defaultdict(list)
    for k in order[np.argsort(is_gated[order], kind="stable")].tolist():
        groups[tuple(inputs[k])].append(k)
    return np.array([k for group in groups.values() for k in group + group[-1:] * (len(group) % 2)])


@in_place
def _add_block(
    parents: Products,
    starts: Array,
    inputs: Array,
    codes: Array,
    scale: Array,
    residual: Array,
    grain: float,
    cells: Array,
    work: tuple[Array, ...],
    values: Array,
    terms: Array,
    rows: Array,
) -> None:
    for chunk in range(0, len(scale), _CHUNK):
        for pair in range(len(starts) - 1):
            n_rows = U64(0)
            for first in range(chunk, min(chunk + _CHUNK, len(scale)), WIDTH):
                part, left = scale[first : first + WIDTH], residual[first:]
                begin_rows(part, *work)
                for side in range(2):
                    depth = leading_factors(parents, 2 * pair + side, codes, first, len(part), work)
                    last, leading = parents.factors[2 * pair + side, -1], work[0][depth]
                    table, input_codes = parents.tables[last], codes[parents.inputs[last], first:]
                    for i in range(len(part)):
                        values[side, i] = leading[i] * table[input_codes[i]]
                for i in range(len(part)):
                    a, b, at = values[0, i], values[1, i], U64(4) * n_rows
                    weighted = grain * left[i]
                    terms[at] = rounded_to_integer(a * weighted)
                    terms[at + U64(1)] = rounded_to_integer(a * (grain * a))
                    terms[at + U64(2)] = rounded_to_integer(b * weighted)
                    terms[at + U64(3)] = rounded_to_integer(b * (grain * b))
                    rows[n_rows] = first - chunk + i
                    n_rows += U64((a != 0) | (b != 0))
            own_inputs, own_cells = inputs[starts[pair] : starts[pair + 1]], _CELLS * starts[pair]
            _add_to_inputs(codes, chunk, rows[:n_rows], own_inputs, terms, cells[own_cells:])


@inlined
def _add_to_inputs(
    codes: Array, first: int, rows: Array, inputs: Array, terms: Array, cells: Array
) -> None:
    # Several inputs at a time share the loads, and hide the wait for a cell that repeats.
    whole = len(inputs) - len(inputs) % 4
    for k in range(0, whole, 4):
        a, b = codes[inputs[k], first:], codes[inputs[k + 1], first:]
        c, d = codes[inputs[k + 2], first:], codes[inputs[k + 3], first:]
        input_cells = cells[_CELLS * k :]
        for j in range(len(rows)):
            row = rows[j]
            places = (U64(a[row]), U64(256) + b[row], U64(512) + c[row], U64(768) + d[row])
            add_term(input_cells, places, terms, j, _LANES)
    for k in range(whole, len(inputs)):
        a, input_cells = codes[inputs[k], first:], cells[_CELLS * k :]
        for j in range(len(rows)):
            add_term(input_cells, (U64(a[rows[j]]),), terms, j, _LANES)
