"""Spark DataFrames as tables."""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
from pyspark.sql import Window, types
from pyspark.sql import functions as F
from pyspark.sql.pandas.types import from_arrow_type, to_arrow_type

from rattus_dist.engines.base import RowFunction, Table
from rattus_dist.engines.spark.partitions import SparkPartitions, map_batches, slots_of
from rattus_dist.errors import DataError
from rattus_dist.files.source import Source

_ELEMENT = re.compile(r"(.+)\[(\d+)\]", re.S)
_ORDER_TYPES = (types.LongType(), types.LongType(), types.DoubleType(), types.LongType())


class SparkTable(Table):
    """A vector column `v` also offers its elements, as `v[0]`, `v[1]`, ..."""

    def __init__(self, frame: Any) -> None:
        if not hasattr(frame, "mapInArrow"):
            raise DataError(f"X must be a pyspark.sql.DataFrame; got {type(frame).__name__}.")
        self.columns, self._fields = list(frame.columns), frame.schema.fields
        # Spark parses dots and back-ticks in names, so here the columns go by their position.
        self._frame = frame.toDF(*(f"c{j}" for j in range(len(self.columns))))
        self._sizes: dict[str, int] = {}

    def _is_vector(self, name: str) -> bool:
        kind = self._fields[self.columns.index(name)].dataType if name in self.columns else None
        return type(kind).__name__ == "VectorUDT"

    def _vector(self, name: str) -> Any:
        from pyspark.ml.functions import vector_to_array

        column = F.col(f"c{self.columns.index(name)}")
        return F.when(column.isNotNull(), vector_to_array(column))

    def _size(self, name: str) -> int:
        if name not in self._sizes:
            metadata = self._fields[self.columns.index(name)].metadata
            if (size := metadata.get("ml_attr", {}).get("num_attrs")) is None:
                first = self._frame.select(self._vector(name)).dropna().first()
                size = 0 if first is None else len(first[0])
            self._sizes[name] = size
        return self._sizes[name]

    def expand(self, names: Sequence[str]) -> list[str]:
        expanded: list[str] = []
        for name in names:
            is_vector = self._is_vector(name)
            expanded += [f"{name}[{j}]" for j in range(self._size(name))] if is_vector else [name]
        return expanded

    def has(self, name: str) -> bool:
        if name in self.columns:
            return True
        found = _ELEMENT.fullmatch(name)
        return (
            found is not None and self._is_vector(found[1]) and int(found[2]) < self._size(found[1])
        )

    def _reading(self, names: Sequence[str], sources: list[int]) -> tuple[list[Any], "_Picker"]:
        """Columns to select, starting with those at `sources`, and how to find `names` in them."""
        columns = [F.col(f"c{j}") for j in sources]
        at: dict[Any, int] = {j: position for position, j in enumerate(sources)}
        picks = []
        for name in names:
            found = None if name in self.columns else _ELEMENT.fullmatch(name)
            source = self.columns.index(name) if found is None else found[1]
            if source not in at:
                at[source] = len(columns)
                column = F.col(f"c{source}") if found is None else self._vector(found[1])
                columns.append(column.alias(f"n{len(columns)}"))
            element = None if found is None else (int(found[2]), self._size(found[1]))
            picks.append((name, at[source], element))
        return columns, _Picker(picks)

    @contextmanager
    def scan(self, columns: Sequence[str]) -> Iterator[SparkPartitions]:
        selected, picker = self._reading(columns, [])
        frame = self._frame.select(selected)
        with ExitStack() as cleanup:
            yield SparkPartitions(
                frame, [partial(map, picker)], slots_of(frame.sparkSession), cleanup
            )

    def to_array(self, function: RowFunction) -> Any:
        return self.to_frame(function)

    def extended(self, function: RowFunction) -> "SparkTable":
        return SparkTable(self.to_frame(function))

    def to_frame(self, function: RowFunction, metadata: Mapping[str, Any] | None = None) -> Any:
        self.require_free(function.names)
        n_own = len(self.columns)
        selected, picker = self._reading(function.needs, list(range(n_own)))
        frame = self._frame.select(selected)
        # Fail now, and not in a later job, if the column types already show a fault.
        function(picker.empty(frame.schema.fields), np.empty(0, np.int64))
        if function.order is not None:
            frame = _with_ranks(frame, picker, function)
        added = [
            types.StructField(
                f"o{j}", from_arrow_type(field.type), metadata=(metadata or {}).get(field.name)
            )
            for j, field in enumerate(function.fields)
        ]
        schema = types.StructType(frame.schema.fields[:n_own] + added)
        scored = map_batches(frame, partial(map, partial(_scored, function, picker, n_own)), schema)
        return scored.toDF(*self.columns, *function.names)


class _Picker:
    """Gives a batch of the named columns from one that Spark sent."""

    def __init__(self, picks: list[tuple[str, int, tuple[int, int] | None]]) -> None:
        self._picks = picks

    def empty(self, fields: Sequence[Any]) -> pa.RecordBatch:
        kinds = {
            name: pa.float64() if element else arrow_type(fields[position].dataType)
            for name, position, element in self._picks
        }
        return pa.RecordBatch.from_pylist([], pa.schema(kinds))

    def __call__(self, batch: pa.RecordBatch) -> pa.RecordBatch:
        columns, matrices = {}, {}
        for name, position, element in self._picks:
            if element is None:
                columns[name] = batch.column(position)
                continue
            if position not in matrices:
                matrices[position] = _matrix(batch.column(position), element[1], name)
            columns[name] = pa.array(matrices[position][:, element[0]])
        return pa.record_batch(columns)


def arrow_type(kind: Any) -> pa.DataType:
    """The type in which Spark sends a column. Nested ones need only be recognised as such."""
    if isinstance(kind, types.TimestampType):
        return pa.timestamp("us", "UTC")
    is_flat = isinstance(kind, types.AtomicType | types.NullType | types.DayTimeIntervalType)
    return to_arrow_type(kind) if is_flat else pa.struct([])


def _matrix(vectors: pa.Array, size: int, name: str) -> Any:
    lengths = vectors.value_lengths().fill_null(size).to_numpy()
    if (lengths != size).any():
        raise DataError(
            f"The vectors in {name.rpartition('[')[0]!r} have different sizes, "
            f"{size} and {lengths[lengths != size][0]}."
        )
    matrix = np.full((len(vectors), size), np.nan)
    values = vectors.flatten().to_numpy(zero_copy_only=False)
    matrix[vectors.is_valid().to_numpy(zero_copy_only=False)] = values.reshape(-1, size)
    return matrix


def _scored(
    function: RowFunction, picker: _Picker, n_own: int, batch: pa.RecordBatch
) -> pa.RecordBatch:
    ranks = None if function.order is None else batch["rank"].to_numpy()
    added = function.as_arrow(function(picker(batch), ranks))
    names = [*batch.schema.names[:n_own], *(f"o{j}" for j in range(len(added)))]
    return pa.record_batch([*batch.columns[:n_own], *added], names)


def _with_ranks(frame: Any, picker: _Picker, function: RowFunction) -> Any:
    order = [types.StructField(f"s{j}", kind) for j, kind in enumerate(_ORDER_TYPES)]
    schema = types.StructType(frame.schema.fields + order)
    ordered = map_batches(frame, partial(map, partial(_with_order, function, picker)), schema)
    window = Window.partitionBy("s0").orderBy("s1", "s2", "s3")
    return ordered.withColumn("rank", F.row_number().over(window) - 1)


def _with_order(function: RowFunction, picker: _Picker, batch: pa.RecordBatch) -> pa.RecordBatch:
    assert function.order is not None
    for j, column in enumerate(function.order(picker(batch))):
        if column.dtype.kind == "u":  # Spark's integers are signed; this keeps their order.
            column = (column.astype(np.uint64) ^ np.uint64(2**63)).view(np.int64)
        batch = batch.append_column(f"s{j}", pa.array(column))
    return batch


def frame_from(session: Any, source: Source) -> Any:
    """Files that Spark has no reader for, read by Python on the executors."""
    plain = pa.schema(
        pa.field(f"c{j}", _storable(field.type)) for j, field in enumerate(source.schema)
    )
    schema = types.StructType(
        [
            types.StructField(one.name, from_arrow_type(one.type, prefer_timestamp_ntz=True))
            for one in plain
        ]
    )
    count = len(source.readers)
    pieces = session.range(0, count, 1, count)
    return map_batches(pieces, partial(_read_pieces, source, plain), schema).toDF(
        *source.schema.names
    )


def _storable(kind: pa.DataType) -> pa.DataType:
    """The nearest Arrow type that Spark takes."""
    if pa.types.is_dictionary(kind):
        return _storable(kind.value_type)
    if pa.types.is_timestamp(kind):
        return pa.timestamp("us", "UTC" if kind.tz else None)
    if pa.types.is_unsigned_integer(kind):
        return pa.decimal128(20) if kind.bit_width == 64 else pa.int64()
    if kind in (pa.large_string(), pa.string_view(), pa.null()):
        return pa.string()
    return kind


def _read_pieces(
    source: Source, plain: pa.Schema, numbers: Iterator[pa.RecordBatch]
) -> Iterator[pa.RecordBatch]:
    for number in (number for batch in numbers for number in batch["id"].to_pylist()):
        for batch in source.readers[number](source.schema.names):
            yield batch.rename_columns(plain.names).cast(plain, safe=False)
