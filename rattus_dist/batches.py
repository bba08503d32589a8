"""Making and resizing Arrow batches."""

import json
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from rattus_dist.errors import DataError

# Arrow has it from version 16. Before, a type stands in that no cast changes.
STRING_VIEW = getattr(pa, "string_view", pa.large_string)()


def batch_rows(n_columns: int) -> int:
    """Rows per batch: enough to hide Python's overhead, and some megabytes at any width."""
    return max(8192, min(250_000, 2**22 // max(n_columns, 1)))


def batch_of(columns: Mapping[str, pa.Array]) -> pa.RecordBatch:
    return pa.RecordBatch.from_arrays(list(columns.values()), list(columns))


def cast_batch(batch: pa.RecordBatch, schema: pa.Schema, safe: bool = True) -> pa.RecordBatch:
    """With the schema's names and types, by position."""
    columns = [column.cast(field.type, safe) for column, field in zip(batch.columns, schema)]
    return pa.RecordBatch.from_arrays(columns, schema=schema)


def with_column(data: Any, name: str, column: pa.Array) -> Any:
    """An Arrow table or batch with one more."""
    schema = data.schema.append(pa.field(name, column.type))
    return type(data).from_arrays([*data.columns, column], schema=schema)


def as_text(column: pa.Array) -> pa.Array:
    """For a format that lacks its type. Bytes that are no text become hexadecimal digits."""
    if not isinstance(column.type, pa.BaseExtensionType):
        with suppress(pa.ArrowException):
            return column.cast(pa.string())
    return pa.array(map(_text_of, column.to_pylist()), pa.string(), size=len(column))


def _text_of(value: Any) -> str | None:
    if isinstance(value, list | dict):
        return json.dumps(value, ensure_ascii=False, default=_text_of)
    return None if value is None else value.hex() if isinstance(value, bytes) else str(value)


def empty_batch(schema: pa.Schema) -> pa.RecordBatch:
    return pa.RecordBatch.from_arrays([pa.nulls(0, kind) for kind in schema.types], schema=schema)


def unmasked(values: Any) -> Any:
    """With NaN or None where an array was masked."""
    if not isinstance(values, np.ma.MaskedArray):
        return values
    if not np.ma.is_masked(values):
        return values.data
    # Whole numbers may be ids, which floats would round.
    is_exact = values.dtype.kind == "f" or (values.ndim > 1 and values.dtype.kind in "iub")
    plain = values.data.astype(float if is_exact else object)
    plain[np.ma.getmaskarray(values)] = np.nan if is_exact else None
    return plain


def _require_alike_zones(times: Iterable[Any], name: str) -> None:
    if len({getattr(time, "tzinfo", None) is None for time in times if not pd.isna(time)}) > 1:
        raise DataError(f"Column {name!r} mixes times with and without a zone; give all one.")


def to_arrow(values: Any, name: str) -> pa.Array:
    """One column from NumPy, pandas or Arrow, without a copy where that is possible."""
    if isinstance(values, pd.Series) and isinstance(values.dtype, np.dtype):
        values = values.to_numpy()
    elif isinstance(values, pd.Series) and isinstance(values.dtype, pd.SparseDtype):
        values = values.sparse.to_dense()
    if isinstance(getattr(values, "dtype", None), pd.CategoricalDtype):
        values = pd.Categorical(values)
        if isinstance(values.categories, pd.IntervalIndex | pd.PeriodIndex):  # As from pd.cut.
            values = values.rename_categories(str)
    if not isinstance(values, pa.Array | pa.ChunkedArray):
        is_plain = isinstance(values, np.ndarray) and values.dtype.kind in "fiub"
        try:
            given, values = values, pa.array(values, from_pandas=not is_plain)
        except (pa.ArrowException, OverflowError, TypeError) as error:
            raise DataError(
                f"Column {name!r} mixes types or has one that cannot be read ({error}); "
                "convert it to numbers or to text."
            ) from None
        if (
            pa.types.is_timestamp(values.type)
            and str(getattr(given, "dtype", "object")) == "object"
        ):
            _require_alike_zones(given, name)
    if values.type == STRING_VIEW:  # Most of Arrow's functions lack it.
        values = values.cast(pa.large_string())
    if isinstance(values, pa.ChunkedArray):
        return values.chunk(0) if values.num_chunks == 1 else values.combine_chunks()
    return values


def require_same_order(values: Any, frame: pd.DataFrame, name: str) -> None:
    """Rows pair by position. Where the index would pair them otherwise, either may be meant."""
    if not isinstance(values, pd.Series):
        return
    index, other = values.index, frame.index
    is_alike = (len(index), index.nlevels) == (len(other), other.nlevels)
    if is_alike and not index.equals(other) and index.isin(other).all():
        raise DataError(
            f"{name} has the table's index in another order. Pass its .loc[table.index] to pair "
            "rows by the index, or its .values to pair them by position."
        )


def frame_batches(frame: pd.DataFrame, columns: Sequence[str]) -> Iterator[pa.RecordBatch]:
    labels = {str(label): label for label in frame.columns}
    series = {name: frame[labels[name]] for name in columns}
    at_once = batch_rows(len(columns))
    for start in range(0, max(len(frame), 1), at_once):
        rows = slice(start, start + at_once)
        sliced = (
            series if len(frame) <= at_once else {name: series[name].iloc[rows] for name in series}
        )
        yield batch_of({name: to_arrow(values, name) for name, values in sliced.items()})


def resized(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    """The same rows in batches near `batch_rows`, and none empty."""
    waiting: list[pa.RecordBatch] = []
    n_waiting = 0
    for batch in batches:
        most = batch_rows(batch.num_columns)
        for start in range(0, len(batch), most):
            part = batch.slice(start, most)
            if waiting and (n_waiting + len(part) > most or part.schema != waiting[0].schema):
                yield _concatenated(waiting)
                waiting, n_waiting = [], 0
            waiting.append(part)
            n_waiting += len(part)
    if waiting:
        yield _concatenated(waiting)


def _concatenated(batches: list[pa.RecordBatch]) -> pa.RecordBatch:
    if len(batches) == 1:
        return batches[0]
    columns = [_joined(chunks) for chunks in zip(*(batch.columns for batch in batches))]
    return pa.RecordBatch.from_arrays(columns, batches[0].schema.names)


def _joined(arrays: Sequence[pa.Array]) -> pa.Array:
    if not pa.types.is_dictionary(arrays[0].type):
        return pa.concat_arrays(list(arrays))
    if all(array.dictionary.equals(arrays[0].dictionary) for array in arrays):
        return pa.concat_arrays(list(arrays))
    # Joined dictionaries can outgrow their index type, so they are made anew.
    return pa.concat_arrays([array.dictionary_decode() for array in arrays]).dictionary_encode()
