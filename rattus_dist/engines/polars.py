"""Polars frames as local tables, which give their results as frames of the same kind."""

import re
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import polars as pl
import pyarrow as pa

from rattus_dist.batches import batch_rows
from rattus_dist.engines.base import RowFunction, Table
from rattus_dist.engines.local import LocalTable, MemoryTable
from rattus_dist.engines.streams import Spool, SpooledTable
from rattus_dist.engines.threads import Piece
from rattus_dist.errors import DataError

# Steps of a query's plan, which lists the last one first.
_SHUFFLING = r"^\s*(\w+\[maintain_order: false|(\w+ )*JOIN\b)|\.(value_counts|unique)\(\)"
_SORTING = r"^\s*SORT BY.*"


def polars_table(data: Any, threads: int) -> Table:
    return _Lazy(data, threads) if isinstance(data, pl.LazyFrame) else _Eager(data, threads)


def _as_arrow(column: pl.Series) -> pa.Array:
    """Only columns that are used come here, so the others may have any type."""
    if str(column.dtype) in ("Int128", "UInt128"):  # Arrow has none. As text they are still ids.
        decimals = column.cast(pl.Decimal(38, 0), strict=False)
        column = (
            decimals if decimals.null_count() == column.null_count() else column.cast(pl.String)
        )
    if column.dtype == pl.Object or column.dtype.is_nested():
        raise DataError(
            f"Column {column.name!r} has the type {column.dtype}; convert it to numbers or to text."
        )
    return column.to_arrow(compat_level=pl.CompatLevel.oldest())


def _with(function: RowFunction, frame: pl.DataFrame, values: Any) -> pl.DataFrame:
    added = pl.DataFrame(pa.table(dict(zip(function.names, function.as_arrow(values)))))
    kept = frame.columns if function.keeps is None else function.keeps
    return pl.DataFrame([*(frame[name] for name in kept), *added])


class _Eager(MemoryTable):
    def __init__(
        self, frame: pl.DataFrame, threads: int, extra: Mapping[str, Any] | None = None
    ) -> None:
        outline = pa.table(dict.fromkeys(frame.columns, pa.nulls(len(frame))))
        super().__init__(outline, threads, extra)
        self._frame = frame

    def name_of(self, values: Any) -> str | None:
        is_named = isinstance(values, pl.Series) and values.name in self._frame.columns
        return values.name if is_named and values.equals(self._frame[values.name]) else None

    def attach(self, arrays: Mapping[str, Any]) -> "_Eager":
        return _Eager(self._frame, self.threads, super().attach(arrays)._extra)

    def _column(self, name: str) -> Any:
        return self._extra[name] if name in self._extra else _as_arrow(self._frame[name])

    def to_frame(self, function: RowFunction) -> pl.DataFrame:
        self.require_free(function)
        return _with(function, self._frame, self._values(function))


def _scored(function: RowFunction, frame: pl.DataFrame) -> pl.DataFrame:
    return _Eager(frame, 1).to_frame(function)


def _batch_of(frame: pl.DataFrame) -> pa.RecordBatch:
    return pa.record_batch([_as_arrow(column.rechunk()) for column in frame], frame.columns)


class _Lazy(LocalTable):
    """A query's rows can differ between its runs, so the columns in use are copied to disk."""

    is_typed = False

    def __init__(
        self, frame: pl.LazyFrame, threads: int, extra: Mapping[str, Any] | None = None
    ) -> None:
        self._frame, self._empty = frame, pl.DataFrame(schema=frame.collect_schema())
        self._extra, self.threads = dict(extra or {}), threads
        self.columns = [*self._empty.columns, *self._extra]
        self._copies: list[Spool] = []

    def head(self, columns: Sequence[str]) -> list[pa.RecordBatch]:
        return [_batch_of(self._empty[list(columns)])]

    def _copy_with(self, names: Sequence[str]) -> Spool:
        if not (self._copies and set(names) <= set(self._copies[0].schema.names)):
            chosen = self._frame.select(pl.nth(list(map(self._empty.columns.index, names))))
            parts: Iterator[pl.DataFrame] = chosen.collect_batches(
                chunk_size=batch_rows(len(names))
            )
            self._copies[:] = [Spool(_batch_of(self._empty[names]).schema, map(_batch_of, parts))]
        return self._copies[0]

    def _pieces(self, columns: Sequence[str]) -> list[Piece]:
        queried = [name for name in columns if name not in self._extra] or self.columns[:1]
        table = SpooledTable(self._copy_with(queried), self.threads)
        return table.attach(self._extra)._pieces(columns)

    def _is_shuffled(self) -> bool:
        plan = self._frame.explain(optimized=False)
        last = re.search(f"(?P<sorts>{_SORTING})|{_SHUFFLING}", plan, re.M)
        if last is None or not last["sorts"]:
            return last is not None
        keys = list(dict.fromkeys(re.findall(r'col\("(.*?)"\)', last["sorts"])))
        if not re.search(_SHUFFLING, plan, re.M) or not {*keys} <= {*self._empty.columns}:
            return False
        return bool(self._frame.select(pl.struct(keys).is_duplicated().any()).collect().item())

    def _require_order(self, what: str) -> None:
        if self._is_shuffled():
            raise DataError(
                "This LazyFrame has a join, a group_by or a unique, so its rows may come in "
                f"another order each time, and {what}. Sort it last by a unique key, or collect it "
                "first."
            )

    def attach(self, arrays: Mapping[str, Any]) -> Table:
        self._require_order("arrays beside it go by position")
        return _Lazy(self._frame, self.threads, self._extra | dict(arrays))

    def to_array(self, function: RowFunction) -> Any:
        self._require_order("only predict_frame keeps each score with its row")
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
