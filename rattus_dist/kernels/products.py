"""Functions of a row that are products of looked-up values.

A line, a curve, a threshold or a level's flag is a table, with a value for each of 256 codes.
Products of a few tables give interactions and segments. Only additions and multiplications are
used, each in a fixed order, so a row's value is the same in any batch and on any processor.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rattus_dist.kernels.compiled import Array, inlined, kernel

MAX_FACTORS = 8
NO_FACTOR = -1
_WIDTH = 2048

Factor = tuple[int, Array]
"""An input, which is a row of the codes, and its table."""


class Products(NamedTuple):
    inputs: Array
    tables: Array
    """(tables, 256)."""
    factors: Array
    """(products, MAX_FACTORS): tables, after NO_FACTOR as padding. Neighbours that differ only in
    the last share the work on the others."""

    @classmethod
    def of(cls, products: Sequence[Sequence[Factor]]) -> "Products":
        places: dict[tuple[int, bytes], int] = {}
        factors = np.full((len(products), MAX_FACTORS), NO_FACTOR)
        for row, product in zip(factors, products):
            row[MAX_FACTORS - max(len(product), 1) :] = [
                places.setdefault((int(at), table.astype(np.float32).tobytes()), len(places))
                for at, table in product or [(0, np.ones(256))]
            ]
        tables = np.frombuffer(b"".join(table for _, table in places), np.float32)
        inputs = np.array([at for at, _ in places], np.int64)
        return cls(inputs, tables.reshape(-1, 256).astype(float), factors)

    def collapsed(self, coefficients: Array) -> "Products":
        """Fewer products, whose plain sum is the sum of these times the coefficients."""
        merged: dict[tuple[int, ...], Array] = {}
        for (*others, last), coefficient in zip(self.factors.tolist(), coefficients):
            if coefficient != 0:
                key = (*others, self.inputs[last])
                merged[key] = merged.get(key, 0) + coefficient * self.tables[last]
        factors = np.array(sorted(merged), np.int64).reshape(-1, MAX_FACTORS)
        tables = [self.tables, *(merged[key][None] for key in sorted(merged))]
        inputs = np.concatenate([self.inputs, factors[:, -1]])
        factors[:, -1] = len(self.inputs) + np.arange(len(factors))
        return Products(inputs, np.concatenate(tables), factors)

    def columns(self, codes: Array) -> Array:
        """(products, rows)."""
        found = np.empty((len(self.factors), codes.shape[1]))
        fill_products(self, codes, 0, np.ones(codes.shape[1]), found)
        return found


@inlined
def _fill_shared(
    products: Products, product: int, codes: Array, first: int, start: Array, shared: Array
) -> None:
    """Write `start` times all factors but the last, unless the product before had the same."""
    is_same = product > 0
    for k in range(MAX_FACTORS - 1):
        is_same = is_same and products.factors[product, k] == products.factors[product - 1, k]
    if is_same:
        return
    for i in range(len(start)):
        shared[i] = start[i]
    for factor in products.factors[product, :-1]:
        if factor != NO_FACTOR:
            table, own = products.tables[factor], codes[products.inputs[factor], first:]
            for i in range(len(start)):
                shared[i] *= table[own[i]]


@kernel
def fill_products(products: Products, codes: Array, first: int, start: Array, found: Array) -> None:
    """Write to `found`, (products, rows), `start` times each product of the rows from `first`."""
    shared = np.empty(len(start))
    for product, last in enumerate(products.factors[:, -1]):
        _fill_shared(products, product, codes, first, start, shared)
        table, own, row = (
            products.tables[last],
            codes[products.inputs[last], first:],
            found[product],
        )
        for i in range(len(start)):
            row[i] = shared[i] * table[own[i]]


@kernel
def sum_of_products(products: Products, codes: Array) -> Array:
    totals, shared, ones = np.zeros(codes.shape[1]), np.empty(_WIDTH), np.ones(_WIDTH)
    for first in range(0, len(totals), _WIDTH):
        total = totals[first : first + _WIDTH]
        for product, last in enumerate(products.factors[:, -1]):
            _fill_shared(products, product, codes, first, ones[: len(total)], shared)
            table, own = products.tables[last], codes[products.inputs[last], first:]
            for i in range(len(total)):
                total[i] += shared[i] * table[own[i]]
    return totals


@kernel
def add_by_runs(products: Products, codes: Array, start: Array, ends: Array, totals: Array) -> None:
    """Add `start` times each product, as integers, to (products, runs) `totals`."""
    shared = np.empty(_WIDTH)
    for run in range(len(ends) - 1):
        for first in range(ends[run], ends[run + 1], _WIDTH):
            part = start[first : min(first + _WIDTH, ends[run + 1])]
            for product, last in enumerate(products.factors[:, -1]):
                _fill_shared(products, product, codes, first, part, shared)
                table, own = products.tables[last], codes[products.inputs[last], first:]
                total = np.int64(0)
                for i in range(len(part)):
                    total += np.int64(shared[i] * table[own[i]])
                totals[product, run] += total
