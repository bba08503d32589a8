"""Functions of a row that are products of looked-up values.

A line, a curve, a threshold or a level's flag is a table, with a value for each of 256 codes.
Products of a few tables give interactions and segments. Only additions and multiplications are
used, each in a fixed order, so a row's value is the same in any batch and on any processor.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rattus_dist.kernels.compiled import Array, in_place, inlined
from rattus_dist.kernels.vectors import sum_of_lookups

MAX_FACTORS = 8
NO_FACTOR = -1
# So many rows' values stay in the nearest cache.
WIDTH = 1024

Factor = tuple[int, Array]
"""An input, which is a row of the codes, and its table."""
_ONE: Factor = (0, np.ones(256))


class Products(NamedTuple):
    inputs: Array
    tables: Array
    """(tables, 256)."""
    factors: Array
    """(products, MAX_FACTORS): tables, after NO_FACTOR as padding. Like starts share their work."""

    @classmethod
    def from_factors(cls, products: Sequence[Sequence[Factor]]) -> "Products":
        places: dict[tuple[int, bytes], int] = {}
        # Most factors come again as the same object, whose bytes need no second look.
        seen: dict[int, int] = {}
        rows = []
        for product in products:
            rows += [NO_FACTOR] * (MAX_FACTORS - max(len(product), 1))
            for factor in product or [_ONE]:
                if (place := seen.get(id(factor))) is None:
                    key = int(factor[0]), factor[1].astype(np.float32, copy=False).tobytes()
                    place = seen[id(factor)] = places.setdefault(key, len(places))
                rows.append(place)
        factors = np.array(rows, np.int64).reshape(-1, MAX_FACTORS)
        tables = np.frombuffer(b"".join(table for _, table in places), np.float32)
        inputs = np.array([at for at, _ in places], np.int64)
        return cls(inputs, tables.reshape(-1, 256).astype(float), factors)

    def collapsed(self, coefficients: Array) -> "Products":
        """Fewer products, whose plain sum is the sum of these times the coefficients."""
        used = np.flatnonzero(coefficients)
        keys, last = self.factors[used], self.factors[used, -1]
        keys[:, -1] = self.inputs[last]
        order = np.lexsort(keys.T[::-1])
        is_first = np.diff(keys[order], axis=0, prepend=NO_FACTOR - 1).any(axis=1)
        factors = keys[order[is_first]]
        tables = np.concatenate([self.tables, np.zeros((len(factors), 256))])
        targets = len(self.tables) - 1 + np.cumsum(is_first)
        _add_tables(tables, last[order], np.asarray(coefficients, float)[used[order]], targets)
        inputs = np.concatenate([self.inputs, factors[:, -1]])
        factors[:, -1] = len(self.inputs) + np.arange(len(factors))
        return Products(inputs, tables, factors)

    @property
    def sharing_order(self) -> Array:
        """The order of the products in which neighbours share the most."""
        keys = [[factor for factor in row if factor != NO_FACTOR] for row in self.factors.tolist()]
        return np.array(sorted(range(len(keys)), key=keys.__getitem__), np.int64)

    def chosen(self, products: Array | slice) -> "Products":
        return self._replace(factors=self.factors[products])

    def columns(self, codes: Array) -> Array:
        """(products, rows)."""
        columns = np.empty((len(self.factors), codes.shape[1]))
        fill_products(self, codes, 0, np.ones(codes.shape[1]), columns)
        return columns


@in_place
def _add_tables(tables: Array, sources: Array, multiples: Array, targets: Array) -> None:
    for k in range(len(sources)):
        source, target = tables[sources[k]], tables[targets[k]]
        for code in range(256):
            target[code] += multiples[k] * source[code]


def scratch(n_rows: int = WIDTH) -> tuple[Array, Array]:
    """For `leading_factors`: a row for the start and for each factor, and what each holds."""
    return np.empty((MAX_FACTORS, min(n_rows, WIDTH))), np.empty(MAX_FACTORS, np.int64)


@inlined
def begin_rows(start: Array, partials: Array, held: Array) -> None:
    held[0] = NO_FACTOR
    for i in range(len(start)):
        partials[0, i] = start[i]


@inlined
def leading_factors(
    products: Products, product: int, codes: Array, first: int, n_rows: int, work: tuple[Array, ...]
) -> int:
    """The row of the scratch that now holds the start times all factors but the last."""
    (partials, held), depth = work, 0
    for k in range(MAX_FACTORS - 1):
        factor = products.factors[product, k]
        if factor == NO_FACTOR:
            continue
        if held[depth] != factor:
            held[depth], held[depth + 1] = factor, NO_FACTOR
            table, input_codes = products.tables[factor], codes[products.inputs[factor], first:]
            before, after = partials[depth], partials[depth + 1]
            for i in range(n_rows):
                after[i] = before[i] * table[input_codes[i]]
        depth += 1
    return depth


def fill_products(
    products: Products, codes: Array, first: int, start: Array, columns: Array
) -> None:
    """Write to `columns`, (products, rows), `start` times each product of the rows from `first`."""
    _evaluate(products, codes, first, start, columns, False, scratch(len(start)))


def sum_of_products(products: Products, codes: Array) -> Array:
    n_rows = codes.shape[1]
    totals = np.zeros((1, n_rows))
    _evaluate(products, codes, 0, np.ones(n_rows), totals, True, scratch(n_rows))
    return totals[0]


@in_place
def _evaluate(
    products: Products,
    codes: Array,
    offset: int,
    start: Array,
    out: Array,
    adds: bool,
    work: tuple[Array, ...],
) -> None:
    for first in range(0, len(start), WIDTH):
        part = start[first : first + WIDTH]
        begin_rows(part, *work)
        for product in range(len(products.factors)):
            depth = leading_factors(products, product, codes, offset + first, len(part), work)
            last, leading = products.factors[product, -1], work[0][depth]
            table = products.tables[last]
            input_codes = codes[products.inputs[last], offset + first :]
            row = out[0 if adds else product, first:]
            if adds:
                for i in range(len(part)):
                    row[i] += leading[i] * table[input_codes[i]]
            else:
                for i in range(len(part)):
                    row[i] = leading[i] * table[input_codes[i]]


def add_by_runs(products: Products, codes: Array, start: Array, ends: Array, totals: Array) -> None:
    """Add `start` times each product, as integers, to (products, runs) `totals`."""
    _add_by_runs(products, codes, start, ends, totals, scratch(len(start)))


@in_place
def _add_by_runs(
    products: Products,
    codes: Array,
    start: Array,
    ends: Array,
    totals: Array,
    work: tuple[Array, ...],
) -> None:
    first_run = 0
    for first in range(0, len(start), WIDTH):
        part = start[first : first + WIDTH]
        begin_rows(part, *work)
        while ends[first_run + 1] <= first:
            first_run += 1
        for product in range(len(products.factors)):
            depth = leading_factors(products, product, codes, first, len(part), work)
            last, leading = products.factors[product, -1], work[0][depth]
            table, input_codes = products.tables[last], codes[products.inputs[last], first:]
            run, begin = first_run, 0
            while begin < len(part):
                end = min(ends[run + 1] - first, len(part))
                totals[product, run] += sum_of_lookups(leading, table, input_codes, begin, end)
                run, begin = run + 1, end
