"""Writing CSV that people open: ids as they went in, and no cell that a spreadsheet would run."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from rattus_dist.batches import as_text

# What a spreadsheet would run, and of that what is plainly a number, such as "-5" or "+44 20".
_FORMULA, _NUMBER = r"^\s*[-+=@]", r"^\s*[-+](\p{Sc}?[\d\s.,/-]*([eE][-+]?\d+)?%?|inf)$"


def write_csv(
    batches: Iterable[pa.RecordBatch], sink: Any, delimiter: str, ids: Sequence[str]
) -> None:
    for number, batch in enumerate(batches):
        names = batch.schema.names
        columns = [_shown(column, name in ids) for name, column in zip(names, batch.columns)]
        shown = pa.record_batch(columns, _without_formulas(pa.array(names)).to_pylist())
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
    return _without_formulas(column) if is_text and not is_id else column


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


def _without_formulas(cells: pa.Array) -> pa.Array:
    """A leading apostrophe makes a spreadsheet show the text."""
    runs = pc.and_not(*(pc.match_substring_regex(cells, form) for form in (_FORMULA, _NUMBER)))
    return pc.if_else(runs, pc.utf8_replace_slice(cells, 0, 0, "'"), cells)
