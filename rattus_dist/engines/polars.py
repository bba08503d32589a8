"""Polars frames as local tables, which give their results as frames of the same kind."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import polars as pl
import pyarrow as pa

from rattus_dist.batches import batch_rows
from rattus_dist.engines.base import RowFunction, Table
from rattus_dist.engines.local import FileTable, MemoryTable
from rattus_dist.engines.streams import Spool, SpooledTable
from rattus_dist.files.source import Source


def polars_table(data: Any, threads: int) -> Table:
    return _Lazy(data, threads) if isinstance(data, pl.LazyFrame) else _Eager(data, threads)


def _as_arrow(frame: pl.DataFrame) -> pa.Table:
    return frame.to_arrow(compat_level=pl.CompatLevel.oldest())


def _with(function: RowFunction, frame: pl.DataFrame, values: Any) -> pl.DataFrame:
    added = pl.DataFrame(pa.table(dict(zip(function.names, function.as_arrow(values)))))
    kept = frame.columns if function.keeps is None else function.keeps
    return pl.DataFrame([*(frame[name] for name in kept), *added])


class _Eager(MemoryTable):
    def __init__(self, frame: pl.DataFrame, threads: int) -> None:
        super().__init__(_as_arrow(frame), threads)
        self._frame = frame

    def name_of(self, values: Any) -> str | None:
        is_named = isinstance(values, pl.Series) and values.name in self._frame.columns
        return values.name if is_named and values.equals(self._frame[values.name]) else None

    def to_frame(self, function: RowFunction) -> pl.DataFrame:
        self.require_free(function)
        return _with(function, self._frame, self._values(function))


def _batches(frame: pl.LazyFrame, columns: Sequence[str]) -> Iterator[pa.RecordBatch]:
    chosen = frame.select(pl.nth([frame.collect_schema().names().index(one) for one in columns]))
    for part in chosen.collect_batches(chunk_size=batch_rows(len(columns))):
        yield from _as_arrow(part).to_batches()


def _scored(function: RowFunction, frame: pl.DataFrame) -> pl.DataFrame:
    return _Eager(frame, 1).to_frame(function)


class _Lazy(FileTable):
    def __init__(self, frame: pl.LazyFrame, threads: int) -> None:
        self._frame, self._empty = frame, pl.DataFrame(schema=frame.collect_schema())
        super().__init__(Source(_as_arrow(self._empty).schema, [partial(_batches, frame)]), threads)

    def _spooled(self) -> SpooledTable:
        """For work that goes by position, since a query's order can differ between its runs."""
        return SpooledTable(
            Spool(self._source.schema, _batches(self._frame, self.columns)), self.threads
        )

    def attach(self, arrays: Mapping[str, Any]) -> Table:
        return self._spooled().attach(arrays)

    def to_array(self, function: RowFunction) -> Any:
        if function.order is not None:
            return self._spooled().to_array(function)
        return super().to_array(function)

    def to_frame(self, function: RowFunction) -> pl.LazyFrame:
        self.require_free(function)
        if function.order is not None:
            return _Eager(self._frame.collect(), self.threads).to_frame(function).lazy()
        return self._frame.map_batches(
            partial(_scored, function),
            schema=_scored(function, self._empty).schema,
            streamable=True,
            predicate_pushdown=False,
            projection_pushdown=False,
        )
