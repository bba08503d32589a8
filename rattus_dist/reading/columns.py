"""Arrow columns as plain numbers or labels, by value and whatever their type or coding."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import types

from rattus_dist.batches import STRING_VIEW
from rattus_dist.errors import DataError
from rattus_dist.files.spellings import NO, YES, folded
from rattus_dist.kernels.compiled import Array, read_only
from rattus_dist.kernels.hashing import (
    NULL_HASH,
    U64,
    chain_numbers,
    chain_words,
    chained,
    text_words,
)

Kind = Literal[
    "number", "duration", "date", "timestamp", "instant", "text", "boolean", "code", "empty"
]
"""A "timestamp" has no time zone and an "instant" has one; a "code" is a categorical number."""

TIME_KINDS = ("date", "timestamp", "instant")
LABEL_KINDS = ("text", "boolean", "code")
_MICROSECONDS = {"s": 1e6, "ms": 1e3, "us": 1.0}


def kind_of(array: pa.Array, name: str, categorical: bool = False) -> Kind:
    """The kind that an array's type implies."""
    dtype = array.type
    if types.is_dictionary(dtype):
        dtype, categorical = dtype.value_type, True
    if types.is_floating(dtype) or types.is_integer(dtype) or types.is_decimal(dtype):
        return "code" if categorical else "number"
    if dtype in (pa.string(), pa.large_string(), STRING_VIEW):
        return "text"
    if types.is_boolean(dtype):
        return "boolean"
    if types.is_null(dtype):
        return "empty"
    if types.is_date(dtype):
        return "date"
    if types.is_timestamp(dtype):
        return "instant" if dtype.tz else "timestamp"
    if types.is_duration(dtype):
        return "duration"
    raise DataError(f"Column {name!r} has the type {dtype}; convert it to numbers or to text.")


def has_values(array: pa.Array) -> bool:
    if array.null_count == len(array):
        return False
    if types.is_floating(array.type):
        first = array[0].as_py()
        return (first is not None and first == first) or not np.isnan(numbers(array, "")).all()
    return True


def text_for_numbers(array: pa.Array, name: str) -> DataError:
    example = f", such as {array.drop_null()[0].as_py()!r}," if len(array) else ""
    return DataError(f"Column {name!r} holds text{example} where numbers are needed; convert it.")


def numbers(array: pa.Array, name: str) -> Array:
    """float32 or float64 with NaN for null. Times are microseconds since 1970."""
    if types.is_dictionary(array.type):
        array = array.dictionary_decode()
    dtype = array.type
    if kind_of(array, name) == "text":
        if 0 < len(array) == array.null_count:
            return read_only(np.full(len(array), np.nan))
        raise text_for_numbers(array, name)
    if types.is_date(dtype):
        array = array.cast(pa.date64()).cast(pa.timestamp("ms"))
    if types.is_timestamp(array.type) or types.is_duration(dtype):
        unit, ticks = array.type.unit, array.cast(pa.int64())
        whole = ticks.fill_null(0).to_numpy()
        values = (whole // 1000).astype(float) if unit == "ns" else whole * _MICROSECONDS[unit]
        values[ticks.is_null().to_numpy(zero_copy_only=False)] = np.nan
        return read_only(values)
    if types.is_decimal(dtype):
        array = array.cast(pa.string())  # Arrow's direct cast is not correctly rounded.
    if not (types.is_float32(dtype) or types.is_float64(dtype)):
        array = array.cast(pa.float64(), safe=False)
    return read_only(array.to_numpy(zero_copy_only=False))


@dataclass(frozen=True)
class Labels:
    """A categorical column. A null's index is len(levels)."""

    indices: Array
    levels: pa.Array

    def spread(self, per_level: Array, for_null: object) -> Array:
        """A value for each row from a value for each level."""
        table = np.empty(len(per_level) + 1, per_level.dtype)
        table[:-1], table[-1] = per_level, for_null
        return table.take(self.indices)

    def words(self) -> Array:
        """Each label's own, but not mixed: a whole number's is that number."""
        _, offsets, data = self.levels.buffers()
        ends = np.frombuffer(offsets, np.int64, len(self.levels) + 1, 8 * self.levels.offset)
        text = np.frombuffer(data or b"", np.uint8)
        return self.spread(text_words(read_only(ends), read_only(text)), NULL_HASH)

    def short_hashes(self, n_bits: int) -> Array:
        """For a float that holds so many bits."""
        return chained(0, self.words()) >> U64(64 - n_bits)

    def positions_in(self, known: pa.Array, unknown: int, null: int) -> Array:
        positions = pc.index_in(self.levels, known).fill_null(unknown)
        return self.spread(positions.to_numpy(), null)


@dataclass(frozen=True)
class DoseLabels(Labels):
    """A treatment that is an amount. Where arms are counted, it is one."""

    doses: Array

    def words(self) -> Array:
        chain_numbers(words := np.zeros(len(self.doses), U64), self.doses)
        return words


def labels(array: pa.Array) -> Labels:
    if array.type == STRING_VIEW:
        array = array.cast(pa.large_string())
    if types.is_null(array.type):
        array = array.cast(pa.string())
    if types.is_signed_integer(array.type) and len(array) and not array.null_count:
        values = array.to_numpy()
        low, high = int(values.min()), int(values.max())
        if high - low < 100:  # As arms usually are. This is ten times quicker than hashing.
            return Labels((values - low).astype(np.int32), _as_text(pa.array(range(low, high + 1))))
    if not types.is_dictionary(array.type):
        array = array.dictionary_encode()
    levels, indices = _as_text(array.dictionary), array.indices.cast(pa.int32())
    if levels.null_count:  # NaN was among the levels.
        kept = levels.drop_null()
        indices, levels = pc.index_in(levels, kept).take(indices), kept
    return Labels(indices.fill_null(len(levels)).to_numpy(), levels)


def outcomes(array: pa.Array, name: str) -> Array:
    """`numbers`, with Yes and No as 1 and 0."""
    if kind_of(array, name) == "text":
        column = labels(array)
        answers = pc.index_in(folded(column.levels), pa.array(NO + YES, column.levels.type))
        values = (answers.fill_null(-1).to_numpy() // len(NO)).astype(float)
        if not ((by_row := column.spread(values, np.nan)) < 0).any():
            return read_only(by_row)
    return numbers(array, name)


def _as_text(values: pa.Array) -> pa.Array:
    """One spelling per value, so that 1, 1.0 and 1.00 are one level."""
    if types.is_boolean(values.type):
        values = pc.if_else(values, "True", "False")
    elif types.is_floating(values.type):
        real = numbers(values, "").astype(float)
        is_whole = (np.abs(real) < 2.0**63) & (real == np.floor(real))
        whole = pa.array(np.where(is_whole, real, 0).astype(np.int64)).cast(pa.string())
        values = pc.if_else(is_whole, whole, pa.array(real, from_pandas=True).cast(pa.string()))
    elif types.is_decimal(values.type) and values.type.scale > 0:
        values = pc.replace_substring_regex(
            values.cast(pa.string()), r"(\.\d*[1-9])0*$|\.0*$", r"\1"
        )
    return values.cast(pa.large_string())


def plain_values(array: pa.Array, name: str, categorical: bool) -> Array:
    """Floats, or objects that are text or None."""
    if kind_of(array, name, categorical) in LABEL_KINDS:
        column = labels(array)
        return column.spread(column.levels.to_numpy(zero_copy_only=False), None)
    return numbers(array, name).astype(float)


def chain_column(hashes: Array, array: pa.Array, name: str, categorical: bool) -> None:
    """Add one column's values to each row's hash."""
    if kind_of(array, name, categorical) in LABEL_KINDS:
        chain_words(hashes, labels(array).words())
    else:
        chain_numbers(hashes, numbers(array, name))


def _as_id(array: pa.Array, name: str, as_written: bool) -> pa.Array | Labels:
    """Whole numbers, or else labels. They are alike for 7, 7.0, "7" and, unless so asked, "7.0"."""
    if isinstance(array.type, pa.BaseExtensionType):  # Such as a UUID.
        array = array.storage
    is_text = kind_of(array, name) == "text" if "binary" not in str(array.type) else False
    if types.is_binary(array.type) or types.is_fixed_size_binary(array.type):
        array = array.cast(pa.large_binary())
    if types.is_large_binary(array.type):
        array = array.view(pa.large_string())
    elif kind_of(array, name) in TIME_KINDS:
        array = pa.array(numbers(array, name))
    if types.is_integer(array.type):
        return array
    column = labels(array)
    if is_text and not as_written and pc.any(pc.match_substring(column.levels, ".0")).as_py():
        whole = pc.replace_substring_regex(column.levels, r"^(-?\d+)\.0+$", r"\1")
        column = Labels(column.indices, whole)
    return column


def id_hashes(array: pa.Array, name: str, as_written: bool = False) -> tuple[Array, int]:
    """A key per id, and the number of null ids."""
    if isinstance(ids := _as_id(array, name, as_written), Labels):
        return chained(0, ids.words()), int((ids.indices == len(ids.levels)).sum())
    return chained(0, ids.fill_null(0).to_numpy().astype(U64)), ids.null_count


def id_texts(array: pa.Array, name: str) -> pa.Array:
    if isinstance(ids := _as_id(array, name, False), Labels):
        return ids.levels.take(pa.array(ids.indices, mask=ids.indices == len(ids.levels)))
    return ids.cast(pa.large_string())
