"""Selecting columns in the form that Spark converts soonest, and finding them again in Python."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
from pyspark.sql import types
from pyspark.sql.pandas.types import to_arrow_type

from rattus_dist.batches import batch_of
from rattus_dist.errors import DataError

# Numbers of one type cross in half the time as an array. Short arrays stay in the cache.
PACKABLE = types.IntegralType | types.FloatType | types.DoubleType
FEWEST_PACKED, MOST_PACKED = 3, 32


@dataclass(frozen=True)
class Pick:
    name: str
    position: int
    element: int | None = None
    """Its place in the array that the column at `position` holds."""
    size: int = 0
    vector: str = ""


class Picker:
    """Gives a batch of the named columns from one that Spark sent."""

    def __init__(self, picks: Sequence[Pick], labels: Mapping[str, Sequence[str] | None]) -> None:
        """Columns that have `labels` hold positions in them."""
        self._picks, self._labels = picks, {name: texts for name, texts in labels.items() if texts}

    def empty(self, fields: Sequence[Any], zone: str) -> pa.RecordBatch:
        kinds = {}
        for pick in self._picks:
            kind = fields[pick.position].dataType
            kinds[pick.name] = arrow_type(kind if pick.element is None else kind.elementType, zone)
        kinds |= {name: pa.string() for name in kinds if name in self._labels}
        return pa.RecordBatch.from_pylist([], pa.schema(kinds))

    def __call__(self, batch: pa.RecordBatch) -> pa.RecordBatch:
        columns, elements = {}, {}
        for pick in self._picks:
            if pick.element is None:
                columns[pick.name] = batch.column(pick.position)
                continue
            if pick.position not in elements:
                elements[pick.position] = _elements(batch.column(pick.position), pick)
            columns[pick.name] = elements[pick.position][pick.element]
        for name in columns.keys() & self._labels.keys():
            columns[name] = _labelled(columns[name], self._labels[name], name)
        return batch_of(columns)


def _labelled(positions: pa.Array, labels: Sequence[str], name: str) -> pa.Array:
    values = positions.cast(pa.float64()).to_numpy(zero_copy_only=False)
    if not (np.isin(values, np.arange(len(labels))) | np.isnan(values)).all():
        raise DataError(
            f"The metadata gives {name!r} {len(labels)} categories, but it has other values."
        )
    return pa.array(labels, pa.string()).take(pa.array(values, from_pandas=True).cast(pa.int64()))


def arrow_type(kind: Any, zone: str = "UTC") -> pa.DataType:
    """The type in which Spark sends a column. Nested ones need only be recognised as such."""
    if isinstance(kind, types.TimestampType):
        return pa.timestamp("us", zone)
    is_flat = isinstance(kind, types.AtomicType | types.NullType | types.DayTimeIntervalType)
    return to_arrow_type(kind) if is_flat else pa.struct([])


def _elements(arrays: pa.Array, pick: Pick) -> list[pa.Array]:
    """A column for each place in the arrays. A null array gives nulls."""
    size, values = pick.size, arrays.flatten()
    lengths = arrays.value_lengths().fill_null(size).to_numpy()
    if (lengths != size).any():
        raise DataError(
            f"The vectors in {pick.vector!r} have different sizes, "
            f"{size} and {lengths[lengths != size][0]}."
        )
    is_number = pa.types.is_floating(values.type) or pa.types.is_integer(values.type)
    if is_number and not (arrays.null_count or values.null_count):
        return list(map(pa.array, np.ascontiguousarray(values.to_numpy().reshape(-1, size).T)))
    is_null = arrays.is_null().to_numpy(zero_copy_only=False)
    starts = (np.cumsum(~is_null) - 1).clip(0) * size
    return [values.take(pa.array(starts + place, mask=is_null)) for place in range(size)]
