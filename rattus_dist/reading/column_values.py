"""What values a few columns hold, from one scan of just those."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa

from rattus_dist import progress
from rattus_dist.batches import resized
from rattus_dist.engines.base import Partitions, Table
from rattus_dist.errors import DataError
from rattus_dist.kernels.compiled import Array
from rattus_dist.kernels.hashing import U64
from rattus_dist.reading.arms import arm_from
from rattus_dist.reading.columns import (
    Kind,
    chain_column,
    has_values,
    kind_of,
    labels,
    plain_values,
)
from rattus_dist.reading.sample import Sample


@dataclass
class ColumnValues:
    sample: Sample
    """Of its distinct values, none of them missing."""
    kind: Kind = "empty"
    n_missing: int = 0
    order: tuple[str, ...] = ()
    """Of an ordered categorical's levels."""

    @property
    def levels(self) -> list[str]:
        """Of a column of labels, in their order or else by value."""
        places = {text: place for place, text in enumerate(self.order)}
        return sorted(
            self.values, key=lambda text: (places.get(text, -1), arm_from(text, self.kind))
        )

    @property
    def values(self) -> Array:
        return self.sample.columns[0]

    def add(self, array: pa.Array, name: str, categorical: bool) -> None:
        if not has_values(array):
            self.n_missing += len(array)
            return
        self.kind, hashes = kind_of(array, name, categorical), np.zeros(len(array), U64)
        if getattr(array.type, "ordered", False):
            self.order = _fuller(self.order, tuple(labels(array).levels.to_pylist()))
        chain_column(hashes, array, name, categorical)
        values = plain_values(array, name, categorical)
        is_there = ~pd.isna(values)
        self.n_missing += int((~is_there).sum())
        self.sample.add_rows(hashes[is_there], [values[is_there]])


def _fuller(*orders: tuple[str, ...]) -> tuple[str, ...]:
    return max(orders, key=lambda order: (len(order), order))


Found = dict[str, ColumnValues]


def _of_partition(
    names: Sequence[str], categorical: Sequence[str], size: int, batches: Iterator[pa.RecordBatch]
) -> Iterator[Found]:
    by_column = {name: ColumnValues(Sample(size)) for name in names}
    for batch in resized(batches):
        for name, column in by_column.items():
            column.add(batch[name], name, name in categorical)
    yield _merged(names, size, iter([by_column]))


def _merged(names: Sequence[str], size: int, parts: Iterator[Found]) -> Found:
    total = {name: ColumnValues(Sample(size)) for name in names}
    for name, part in (pair for by_column in parts for pair in by_column.items()):
        total[name].sample.absorb(part.sample)
        total[name].n_missing += part.n_missing
        total[name].order = _fuller(total[name].order, part.order)
        total[name].kind = total[name].kind if part.kind == "empty" else part.kind
    for column in total.values():
        column.sample.settle()
    return total


def values_in(
    batches: Partitions, names: Sequence[str], categorical: Sequence[str], size: int
) -> Found:
    parts = batches.bunched().map(partial(_of_partition, names, categorical, size))
    return parts.reduce(partial(_merged, names, size), 32 * size * len(names), "Sampling")


def column_values(
    table: Table, names: Sequence[str], categorical: Sequence[str], size: int
) -> Found:
    table.require(names)
    with progress.job(), table.scan(names) as batches:
        by_column = values_in(batches, names, categorical, size)
    for name, column in by_column.items():
        if column.kind == "empty":
            raise DataError(f"Column {name!r} has no values.")
    return by_column
