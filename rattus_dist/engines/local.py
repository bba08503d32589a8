"""The local engine's tables: arrays and frames in memory, and files read in batches."""

from abc import abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from functools import partial
from itertools import chain, islice, repeat
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from rattus_dist import progress
from rattus_dist.batches import batch_of, batch_rows, require_same_order, to_arrow, unmasked
from rattus_dist.engines.base import PREVIEW_ROWS, Partitions, RowFunction, Table
from rattus_dist.engines.threads import Piece, ThreadPartitions, thread_partitions
from rattus_dist.errors import DataError
from rattus_dist.files.source import Reader, Source
from rattus_dist.kernels.blocks import transposed
from rattus_dist.kernels.compiled import Array, read_only
from rattus_dist.kernels.ranks import ranks_among_equals

_ROWS_WORTH_A_THREAD = 16_384


class LocalTable(Table):
    threads: int

    @abstractmethod
    def _pieces(self, columns: Sequence[str]) -> list[Piece]: ...

    def _partitions(self, columns: Sequence[str]) -> ThreadPartitions:
        return ThreadPartitions(self._pieces(columns), self.threads)

    def scan(self, columns: Sequence[str]) -> AbstractContextManager[Partitions]:
        return thread_partitions(self._pieces(columns), self.threads)

    def head(self, columns: Sequence[str]) -> list[pa.RecordBatch]:
        return [batch[:PREVIEW_ROWS] for batch in islice(self._pieces(columns)[0](), 1)]

    def _ranks(self, function: RowFunction) -> list[Array | None]:
        """For each piece, its rows' ranks, if the function needs them."""
        batches = self._partitions(function.needs)
        if (order := function.order) is None:
            return [None] * batches.count
        by_piece = batches.map(lambda piece: [list(map(order, piece))]).collect("Numbering rows")
        columns = [np.concatenate(column) for column in zip(*chain.from_iterable(by_piece))]
        ends = np.cumsum([sum(len(keys[0]) for keys in piece) for piece in by_piece])
        return list(np.split(ranks_among_equals(columns or [np.empty(0, np.uint64)]), ends[:-1]))

    def _values(self, function: RowFunction) -> Array:
        def score(piece: Piece, ranks: Array | None) -> Iterator[Array]:
            return (values for _, values in function.over(piece(), ranks))

        with progress.job():
            pieces = map(
                partial, repeat(score), self._pieces(function.needs), self._ranks(function)
            )
            parts = ThreadPartitions(list(pieces), self.threads).collect("Scoring")
        if len(parts) == 1:
            return parts[0]
        return np.concatenate([np.empty((0, len(function.names)), function.dtype), *parts])

    def to_array(self, function: RowFunction) -> Array:
        return function.reshaped(self._values(function))


class MemoryTable(LocalTable):
    """A NumPy matrix, a pandas frame or an Arrow table, converted a batch at a time."""

    is_typed = False

    def __init__(self, data: Any, threads: int, extra: Mapping[str, Any] | None = None) -> None:
        self._data, self._extra, self.threads = data, dict(extra or {}), threads
        if isinstance(data, np.ndarray):
            names = [f"x{j}" for j in range(data.shape[1])]
            self.has_names = False
        elif isinstance(data, pd.DataFrame):
            names = [str(label) for label in data.columns]
        else:
            names = data.schema.names
        self._positions = {name: j for j, name in enumerate(names)}
        self.columns, self.rows_in_memory = [*names, *self._extra], len(data)

    def name_of(self, values: Any) -> str | None:
        if not (isinstance(values, pd.Series) and isinstance(self._data, pd.DataFrame)):
            return None
        position = self._positions.get(str(values.name))
        is_own = position is not None and values.equals(self._data.iloc[:, position])
        return str(values.name) if is_own else None

    def attach(self, arrays: Mapping[str, Any]) -> "MemoryTable":
        for name, values in arrays.items() if isinstance(self._data, pd.DataFrame) else ():
            require_same_order(values, self._data, name)
        extra = {
            name: one_column(values, name, self.rows_in_memory) for name, values in arrays.items()
        }
        return MemoryTable(self._data, self.threads, self._extra | extra)

    def _column(self, name: str) -> Any:
        if name in self._extra:
            return self._extra[name]
        position = self._positions[name]
        if isinstance(self._data, np.ndarray):
            return self._data[:, position]
        if isinstance(self._data, pd.DataFrame):
            return _sliceable(self._data.iloc[:, position])
        return self._data.column(position)

    def _batches(self, columns: dict[str, Any], start: int, stop: int) -> Iterator[pa.RecordBatch]:
        data, at_once = self._data, batch_rows(len(columns))
        is_row_major = isinstance(data, np.ndarray) and data.flags.c_contiguous
        for first in range(start, max(stop, start + 1), at_once):
            rows = slice(first, min(first + at_once, stop))
            parts = {name: values[rows] for name, values in columns.items()}
            if is_row_major and data.dtype in (np.float32, np.float64):
                parts.update(zip(self._positions, transposed(read_only(data[rows]))))
            yield batch_of({name: to_arrow(parts[name], name) for name in columns})

    def head(self, columns: Sequence[str]) -> list[pa.RecordBatch]:
        values = {name: self._column(name) for name in columns}
        return list(self._batches(values, 0, min(self.rows_in_memory, PREVIEW_ROWS)))

    def _pieces(self, columns: Sequence[str]) -> list[Piece]:
        n_rows = self.rows_in_memory
        count = max(1, min(self.threads, n_rows // _ROWS_WORTH_A_THREAD))
        values = {name: self._column(name) for name in columns}
        return [
            partial(self._batches, values, n_rows * i // count, n_rows * (i + 1) // count)
            for i in range(count)
        ]

    def to_frame(self, function: RowFunction) -> Any:
        self.require_free(function)
        data = self._data
        if isinstance(data, np.ndarray):
            data = pd.DataFrame(data, columns=list(self._positions))
        return function.added_to(data, self._values(function))


class FileTable(LocalTable):
    """Files, of which only a few batches are in memory at a time."""

    def __init__(self, source: Source, threads: int) -> None:
        self._source, self.threads = source, threads
        self.columns = source.schema.names

    def _pieces(self, columns: Sequence[str]) -> list[Piece]:
        return [partial(read, columns) for read in self._source.readers]

    def extended(self, function: RowFunction) -> "FileTable":
        self.require_free(function)

        needs, own_fields = [*function.needs, *(function.keeps or ())], self._source.schema

        def read(
            reader: Reader, ranks: Array | None, columns: Sequence[str]
        ) -> Iterator[pa.RecordBatch]:
            names = [name for name in self.columns if name in {*columns, *needs}]
            for batch, values in function.over(reader(names), ranks):
                yield function.added_to(batch, values).select(columns)

        schema = pa.schema([*_fields(own_fields, function.keeps), *function.fields])
        readers = map(partial, repeat(read), self._source.readers, self._ranks(function))
        return FileTable(Source(schema, list(readers)), self.threads)

    def to_frame(self, function: RowFunction) -> pa.Table:
        table = self.extended(function)
        batches = table._partitions(table.columns).collect("Scoring")
        return pa.Table.from_batches(batches, table._source.schema)


def _fields(schema: pa.Schema, names: Sequence[str] | None) -> list[pa.Field]:
    return list(schema if names is None else map(schema.field, names))


def _sliceable(series: pd.Series) -> Any:
    if isinstance(series.dtype, pd.SparseDtype):
        series = series.sparse.to_dense()
    return series.to_numpy() if isinstance(series.dtype, np.dtype) else series.array


def one_column(values: Any, name: str, n_rows: int) -> Any:
    """An array that was given beside a table, in a form that can be sliced."""
    if isinstance(values, pd.Series):
        values = _sliceable(values)
    elif type(values).__module__.startswith("polars") and values.shape[1:] == ():
        values = values.to_arrow()
    elif type(values).__module__.startswith("pyspark"):
        raise DataError(f"The table is in memory and {name} is on Spark; pass both of one kind.")
    elif not isinstance(values, pa.Array | pa.ChunkedArray | pd.api.extensions.ExtensionArray):
        is_list = isinstance(values, list | tuple)
        values = np.asarray(unmasked(values), dtype=object if is_list else None)
        if values.ndim == 2 and values.shape[1] == 1:
            values = values[:, 0]
        if values.ndim != 1:
            raise DataError(f"{name} must be one column; its shape is {values.shape}.")
    if len(values) != n_rows:
        raise DataError(f"{name} has {len(values):,} rows, but the table has {n_rows:,}.")
    return values
