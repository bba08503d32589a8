"""Files that Python reads on the executors, with no conversion in the JVM."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary

import pyarrow as pa
from pyspark.sql import types
from pyspark.sql.pandas.types import from_arrow_type

from rattus_dist.batches import STRING_VIEW, as_text
from rattus_dist.files.source import Source
from rattus_dist.spark.engine.items import map_batches
from rattus_dist.spark.engine.sessions import spark_action

# The files behind the DataFrames that `read_table` gave. A frame made from one has none.
SOURCES: WeakKeyDictionary[Any, Source] = WeakKeyDictionary()
_NEAREST = {"halffloat": pa.float32(), "date64": pa.date32()}
_NEAREST |= dict.fromkeys(("large_binary", "fixed_size_binary", "binary_view"), pa.binary())


def piece_numbers(session: Any, source: Source) -> Any:
    return session.range(0, len(source.readers), 1, len(source.readers))


def read_pieces(
    source: Source, columns: Sequence[str], numbers: Iterator[pa.RecordBatch]
) -> Iterator[pa.RecordBatch]:
    for number in (number for batch in numbers for number in batch["id"].to_pylist()):
        yield from source.readers[number](columns)


def executors_reach(session: Any, source: Source) -> bool:
    """Their Python may lack the file system's package, or the keys that their JVM has."""
    first = Source(source.schema, source.readers[:1])
    with spark_action(session, "Opening the files"):
        probe = map_batches(
            piece_numbers(session, first), partial(_tried, first), "reaches boolean"
        )
        return probe.collect()[0][0]


def _tried(source: Source, numbers: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    try:
        reaches = sum(map(len, read_pieces(source, source.schema.names[:1], numbers))) >= 0
    except Exception:
        reaches = False
    yield pa.record_batch([pa.array([reaches])], ["reaches"])


def frame_from(session: Any, source: Source) -> Any:
    """Files that Spark has no reader for, as a DataFrame."""
    plain = pa.schema(
        pa.field(f"c{j}", _storable(field.type)) for j, field in enumerate(source.schema)
    )
    schema = types.StructType(
        [
            types.StructField(field.name, from_arrow_type(field.type, prefer_timestamp_ntz=True))
            for field in plain
        ]
    )
    frame = map_batches(piece_numbers(session, source), partial(_stored, source, plain), schema)
    return frame.toDF(*source.schema.names)


def is_read_by_spark(kind: pa.DataType) -> bool:
    """Whether its own Parquet reader has this type, in every version."""
    if isinstance(kind, pa.BaseExtensionType):
        return False
    if pa.types.is_nested(kind):
        return all(is_read_by_spark(kind.field(j).type) for j in range(kind.num_fields))
    lacks = (pa.types.is_time, pa.types.is_duration, pa.types.is_float16, pa.types.is_decimal256)
    return not any(is_such(kind) for is_such in lacks)


def _storable(kind: pa.DataType) -> pa.DataType:
    """The nearest Arrow type that Spark takes."""
    if pa.types.is_dictionary(kind):
        return _storable(kind.value_type)
    if pa.types.is_timestamp(kind):
        return pa.timestamp("us", "UTC" if kind.tz else None)
    if pa.types.is_unsigned_integer(kind):
        return pa.decimal128(20) if kind.bit_width == 64 else pa.int64()
    if kind in (pa.large_string(), STRING_VIEW, pa.null()):
        return pa.string()
    if pa.types.is_duration(kind):
        return pa.duration("us")
    if isinstance(kind, pa.BaseExtensionType):
        return _storable(kind.storage_type)
    if (nearest := _NEAREST.get(str(kind).partition("[")[0])) is not None:
        return nearest
    if pa.types.is_list(kind) or pa.types.is_large_list(kind) or pa.types.is_fixed_size_list(kind):
        inner = _storable(kind.value_type)
        is_text = kind.value_type in (pa.string(), pa.large_string())
        return pa.list_(inner) if inner != pa.string() or is_text else pa.string()
    try:
        from_arrow_type(kind)
    except Exception:  # Each version of Spark refuses in its own way.
        return pa.string()
    is_beyond = pa.types.is_time(kind) or pa.types.is_decimal256(kind)
    return pa.string() if is_beyond else kind


def _as_stored(column: pa.Array, kind: pa.DataType) -> pa.Array:
    if isinstance(column.type, pa.BaseExtensionType):
        column = column.storage
    return as_text(column) if kind == pa.string() else column.cast(kind, safe=False)


def _stored(
    source: Source, plain: pa.Schema, numbers: Iterator[pa.RecordBatch]
) -> Iterator[pa.RecordBatch]:
    for batch in read_pieces(source, source.schema.names, numbers):
        yield pa.record_batch(list(map(_as_stored, batch.columns, plain.types)), schema=plain)
