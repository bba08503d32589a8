"""Dask DataFrames and arrays as tables."""

import weakref
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa

from rattus_dist.batches import frame_batches, unmasked
from rattus_dist.dask.graphs import Graph, as_layer, standalone_tasks
from rattus_dist.dask.pairing import with_columns
from rattus_dist.dask.partitions import TINY_BYTES, DaskPartitions, release
from rattus_dist.engines.base import PREVIEW_ROWS, RowFunction, Stage, Table
from rattus_dist.engines.local import MemoryTable
from rattus_dist.errors import DataError
from rattus_dist.files.source import Source
from rattus_dist.kernels.compiled import Array
from rattus_dist.kernels.ranks import ranks_among_equals

_MANY_PER_CORE, _KEPT_BYTES_PER_CORE = 64, 512 * 2**20
# By its name, the files behind each frame that `read_table` gave. A scan of them needs no pandas.
_SOURCES: dict[str, Source] = {}


def dask_table(data: Any) -> "DaskTable":
    if isinstance(data, da.Array) and data.ndim == 2:
        return DaskTable(data.rechunk({1: -1}), {})
    if isinstance(data, dd.DataFrame):
        return DaskTable(data, {})
    raise DataError(f"X must be a Dask DataFrame or a 2-D Dask array; got {type(data).__name__}.")


class _Readers(DaskPartitions):
    """Partitions that each read their own rows, as from a file."""

    def reusable(self) -> Any:
        """Opening a tiny file costs more than all else that is done with it."""
        if self.count <= _MANY_PER_CORE * self.slots:
            return self
        (read,), unread = self._stages, self._like(self.parts).bunched()
        room = _KEPT_BYTES_PER_CORE * self.slots // unread.count
        return unread.map(partial(_read_while_tiny, read, room)).keep("Reading").map(read)


def _read_while_tiny(read: Stage, room: int, readers: Iterator[Any]) -> Iterator[Any]:
    """Batches and, from the first partition that is large or finds no room, readers."""
    for reader in readers:
        batches = list(read(iter([reader])))
        room -= (nbytes := sum(batch.nbytes for batch in batches))
        if nbytes >= TINY_BYTES or room < 0:
            yield from (reader, *readers)
        else:
            yield from batches


class DaskTable(Table):
    def __init__(self, data: Any, extra: Mapping[str, Any]) -> None:
        """`extra` holds, for an array, more columns that are cut into the same chunks."""
        self._data, self._extra = data, dict(extra)
        self.has_names = isinstance(data, dd.DataFrame)
        names = data.columns if self.has_names else (f"x{j}" for j in range(data.shape[1]))
        self.columns = [*map(str, names), *extra]
        self.is_typed = not (self.has_names and any(dtype == "object" for dtype in data.dtypes))

    def name_of(self, values: Any) -> str | None:
        if not (
            self.has_names and isinstance(values, dd.Series) and values.name in self._data.columns
        ):
            return None
        return str(values.name) if self._data[values.name]._name == values._name else None

    def attach(self, arrays: Mapping[str, Any]) -> "DaskTable":
        if not self.has_names:
            chunks = self._data.chunks[0]
            extra = {name: _chunked(values, name, chunks) for name, values in arrays.items()}
            return DaskTable(self._data, self._extra | extra)
        return DaskTable(with_columns(self._data, arrays), {})

    def preview(self, columns: Sequence[str]) -> list[pa.RecordBatch]:
        first = Graph().add("preview", pd.DataFrame.head, self._frames(columns)[0], PREVIEW_ROWS)
        return list(frame_batches(first.compute(), columns))

    def _frames(self, columns: Sequence[str] | None) -> list[Any]:
        """A delayed pandas frame or `MemoryTable` per partition."""
        if self.has_names:
            labels = {str(label): label for label in self._data.columns}
            chosen = self._data if columns is None else self._data[[labels[n] for n in columns]]
            return chosen.to_delayed()
        pieces = [array.to_delayed().ravel() for array in (self._data, *self._extra.values())]
        graph = Graph()
        return [graph.add("frame", _frame, list(self._extra), *parts) for parts in zip(*pieces)]

    @contextmanager
    def scan(self, columns: Sequence[str]) -> Iterator[DaskPartitions]:
        held: list[Any] = []
        try:
            if self.has_names and (source := _SOURCES.get(self._data._name)):
                readers = [[partial(read, columns)] for read in source.readers]
                yield _Readers(readers, [partial(_batches, columns)], held)
                return
            frames = self._frames(columns)
            # One task can then read many partitions in turn, holding only one at a time.
            alone = standalone_tasks(frames)
            kind = _Readers if alone else DaskPartitions
            yield kind([[part] for part in alone or frames], [partial(_batches, columns)], held)
        finally:
            release(held)

    def _check(self, function: RowFunction) -> None:
        """Fail now, and not at `compute`, if the column types already show a fault."""
        if self.has_names:
            # Unknown categories have a placeholder of text, whatever they really are.
            empty = self._data._meta
            unsure = dict.fromkeys(empty.select_dtypes("category"), object)
            _values(function, empty.astype(unsure), None)

    def _per_partition(self, function: RowFunction, finish: Any, frames: list[Any]) -> list[Any]:
        ranks: Sequence[Any] = [None] * len(frames)
        if function.order is not None:
            ranks = _ranks(function, frames)
        return Graph().mapped("score", partial(finish, function), zip(frames, ranks))

    def to_array(self, function: RowFunction) -> Any:
        self._check(function)
        parts = self._per_partition(function, _array_part, self._frames(function.needs))
        lengths = [np.nan] * len(parts) if self.has_names else self._data.chunks[0]
        row = function.reshaped(np.empty((0, len(function.names)), function.dtype))
        graph, name, _ = as_layer(parts, row.ndim)
        return da.Array(graph, name, (tuple(lengths), *zip(row.shape[1:])), meta=row)

    def extended(self, function: RowFunction) -> "DaskTable":
        return DaskTable(self.to_frame(function), {})

    def to_frame(self, function: RowFunction) -> Any:
        self.require_free(function)
        self._check(function)
        empty = (
            self._data._meta
            if self.has_names
            else _frame([], self._data._meta.reshape(0, len(self.columns)))
        )
        meta = function.added_to(empty, np.empty((0, len(function.names)), function.dtype))
        # Otherwise Dask turns decimals, dates and other objects that pass through into text.
        with dask.config.set({"dataframe.convert-string": False}):
            if self.has_names and function.order is None:
                call, packed = Graph().shipped(partial(_frame_part, function))
                flipped = lambda frame, packed: call(packed, frame, None)  # noqa: E731
                return self._data.map_partitions(flipped, packed, meta=meta, enforce_metadata=False)
            graph, name, keys = as_layer(
                self._per_partition(function, _frame_part, self._frames(None))
            )
            return dd.from_graph(graph, meta, (None,) * (len(keys) + 1), keys, name)


def _chunked(values: Any, name: str, chunks: tuple[Any, ...]) -> Any:
    if isinstance(values, dd.Series):
        values = values.to_dask_array()
    if isinstance(values, np.ma.MaskedArray):
        values = unmasked(values)
    values = da.asarray(values if isinstance(values, da.Array) else np.asarray(values))
    if not np.isnan(sum(chunks) + values.shape[0]):
        if values.shape[0] != sum(chunks):
            raise DataError(f"{name} has {len(values):,} rows, but the table has {sum(chunks):,}.")
        return values.rechunk({0: chunks})
    if values.npartitions != len(chunks):
        raise DataError(f"{name} is not chunked like X; call compute_chunk_sizes() on both.")
    return values


def _frame(names: Sequence[str], matrix: Array, *columns: Array) -> pd.DataFrame:
    matrix, *columns = map(unmasked, (matrix, *columns))  # type: ignore[assignment]
    table = MemoryTable(matrix, 1)
    table.attach(dict(zip(names, columns)))  # Checks the lengths, which Dask may not have known.
    frame = pd.DataFrame(matrix, columns=table.columns, copy=False)
    return frame.assign(**{name: column.ravel() for name, column in zip(names, columns)})


def _batches(columns: Sequence[str], items: Iterator[Any]) -> Iterator[pa.RecordBatch]:
    """Each item is a batch, a frame, or a function that reads a frame or batches."""
    for item in items:
        read = item() if callable(item) else item
        if isinstance(read, pd.DataFrame):
            yield from frame_batches(read, columns)
        else:
            yield from [read] if isinstance(read, pa.RecordBatch) else read


def _values(function: RowFunction, frame: pd.DataFrame, ranks: Array | None) -> Array:
    scored = function.over(frame_batches(frame, function.needs), ranks)
    return np.concatenate([values for _, values in scored])


def _array_part(function: RowFunction, frame: pd.DataFrame, ranks: Array | None) -> Array:
    return function.reshaped(_values(function, frame, ranks))


def _frame_part(function: RowFunction, frame: pd.DataFrame, ranks: Array | None) -> pd.DataFrame:
    return function.added_to(frame, _values(function, frame, ranks))


def _ranks(function: RowFunction, frames: Sequence[Any]) -> list[Any]:
    """Lazy ranks for each partition: its sort columns go to their hash's partition, and back."""
    count, graph = len(frames), Graph()
    numbered = DaskPartitions(
        [[graph.add("home", _pair, *pair)] for pair in enumerate(frames)], (), []
    )
    ranked = numbered.map(partial(_by_hash, function, count)).exchange(count).map(_rank_and_return)
    return [graph.add("ranks", _in_row_order, part) for part in ranked.exchange(count).parts]


def _pair(home: int, frame: pd.DataFrame) -> tuple[int, pd.DataFrame]:
    return home, frame


def _by_hash(function: RowFunction, count: int, items: Iterator[Any]) -> Iterator[Any]:
    assert function.order is not None
    for home, frame in items:
        orders = map(function.order, frame_batches(frame, function.needs))
        order = [np.concatenate(column) for column in zip(*orders)]
        for destination, rows in pd.Series(order[0]).groupby(order[0] % count).indices.items():
            yield int(destination), home, rows, [column[rows] for column in order]


def _rank_and_return(items: Iterator[Any]) -> Iterator[Any]:
    if received := sorted(items, key=lambda item: item[1]):
        _, homes, rows, orders = zip(*received)
        ranks = ranks_among_equals([np.concatenate(column) for column in zip(*orders)])
        yield from zip(homes, rows, np.split(ranks, np.cumsum([len(share) for share in rows])))


def _in_row_order(items: list[Any]) -> Array:
    ranks = np.empty(sum(len(rows) for _, rows, _ in items), np.int64)
    for _, rows, share in items:
        ranks[rows] = share
    return ranks


def frame_from(source: Source) -> Any:
    """Files as a DataFrame of Arrow types, which keeps ids, decimals and nulls as they are."""
    meta = source.schema.empty_table().to_pandas(types_mapper=pd.ArrowDtype, ignore_metadata=True)
    with dask.config.set({"dataframe.convert-string": False}):
        frame = dd.from_map(
            _read_piece, source.readers, schema=source.schema, meta=meta, enforce_metadata=False
        )
    _SOURCES[frame._name] = source
    weakref.finalize(frame.expr, _SOURCES.pop, frame._name, None)
    return frame


def _read_piece(read: Any, schema: pa.Schema, columns: Sequence[str] | None = None) -> pd.DataFrame:
    names = schema.names if columns is None else list(columns)
    table = pa.Table.from_batches(read(names), pa.schema(map(schema.field, names)))
    return table.to_pandas(types_mapper=pd.ArrowDtype, ignore_metadata=True)
