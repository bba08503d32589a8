"""Writing CSV that people open: ids as they went in, and no cell that a spreadsheet would run."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.csv

from rattus_dist.batches import as_text
from rattus_dist.files.spellings import escaped


def write_csv(
    batches: Iterable[pa.RecordBatch], sink: Any, delimiter: str, ids: Sequence[str]
) -> None:
    for number, batch in enumerate(batches):
        names = batch.schema.names
        columns = [_shown(column, name in ids) for name, column in zip(names, batch.columns)]
        shown = pa.record_batch(columns, escaped(pa.array(names)).to_pylist())
        options = pyarrow.csv.WriteOptions(include_header=not number, delimiter=delimiter)
        pyarrow.csv.write_csv(shown, sink, options)


def _shown(column: pa.Array, is_id: bool) -> pa.Array:
    if pa.types.is_dictionary(column.type):
        column = column.dictionary_decode()
    if pa.types.is_floating(column.type):
        return _in_digits(column)
    if not _is_written_by_arrow(column):
        column = as_text(column)
    is_text = column.type in (pa.string(), pa.large_string())
    return escaped(column) if is_text and not is_id else column


def _is_written_by_arrow(column: pa.Array) -> bool:
    if isinstance(column.type, pa.BaseExtensionType) or pa.types.is_nested(column.type):
        return False
    return "binary" not in str(column.type) and str(column.type) != "string_view"


def _in_digits(column: pa.Array) -> pa.Array:
    """Arrow would write a whole number from 1e10 on with an exponent."""
    values = column.to_numpy(zero_copy_only=False).astype(float)
    is_whole = (np.abs(values) < 2.0**63) & (values == np.floor(values))
    if not ((is_whole | np.isnan(values)).all() and (np.abs(values) >= 1e10).any()):
        return column
    return pa.array(np.where(is_whole, values, 0).astype(np.int64), mask=~is_whole)
