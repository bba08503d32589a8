"""A CSV file's cells, as text. Arrow parses them, but reads on past a stray quote in silence."""

import io
import re
from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from rattus_dist.errors import DataError, warn
from rattus_dist.files.csv_layout import Layout, as_utf8, count_lines, opened
from rattus_dist.files.spellings import SUMMARY, matches

_CHUNK_CHARACTERS, _MOST_ROW_CHARACTERS = 8 * 2**20, 32 * 2**20
_MOST_FOOTER_ROWS = 10
# A row of only these is a gap or a rule.
_BLANK = " \t\r\n\x1a\u00a0-\u2013\u2014"


def cells_of(layout: Layout, tells: bool = False) -> Iterator[list[pa.Array]]:
    """Columns, a batch at a time, without blank rows and any footer. It `tells` of that footer."""
    with opened(layout.location) as file:
        text = io.TextIOWrapper(file, layout.encoding, "surrogateescape", newline="")
        list(islice(text, layout.n_header_lines))
        line, chunk, ahead = layout.n_header_lines + 1, "", _lines(text)
        while ahead:
            chunk, ahead = chunk + ahead, _lines(text)
            ahead = "" if ahead.isspace() and len(ahead) < _CHUNK_CHARACTERS else ahead
            may_go_on = bool(ahead) and len(chunk) < _MOST_ROW_CHARACTERS
            if (columns := _parsed(layout, chunk, line, may_go_on)) is not None:
                columns = _without_blank_rows(columns)
                yield columns if ahead else _without_footer(layout, columns, tells)
                line, chunk = line + count_lines(chunk), ""


def _lines(text: io.TextIOWrapper) -> str:
    return text.read(_CHUNK_CHARACTERS) + text.readline(_MOST_ROW_CHARACTERS)


def _for_arrow(layout: Layout, chunk: str, line: int) -> bytes:
    """As UTF-8, with no padding, and with quotes doubled where Spark wrote a backslash."""
    mark = re.escape(layout.delimiter)
    if layout.is_padded:
        chunk = re.sub(rf'("[^"]*")|(?<![^\r\n{mark}]) +| +(?![^\r\n])', r"\1", chunk)
    if '\\"' in chunk and re.search(rf'\\"([^"\r\n{mark}]|"(?![^\r\n{mark}]))', chunk):
        plain = {'\\"': '""', "\\\\": "\\"}
        chunk = re.sub(
            rf'(?s)(?<![^\r\n{mark}])"(?:[^"\\]|\\.)*+"',
            lambda cell: re.sub(r'\\["\\]', lambda pair: plain[pair[0]], cell[0]),
            chunk,
        )
    return as_utf8(layout.location, layout.encoding, chunk, line)


def _parsed(layout: Layout, chunk: str, line: int, may_go_on: bool) -> list[pa.Array] | None:
    """None if the chunk ends inside quotes, and more may close them."""
    names, ragged = [str(j) for j in range(len(layout.header))], list[Any]()
    # Arrow reports this last row as too wide, unless a quote has swallowed it.
    data = _for_arrow(layout, chunk, line) + b"\n" + (end := layout.delimiter * len(names)).encode()

    def noted(row: Any) -> str:
        ragged.append(row)
        return "skip"

    table = csv.read_csv(
        pa.BufferReader(data),
        csv.ReadOptions(column_names=names, use_threads=False, block_size=len(data) + 1),
        csv.ParseOptions(
            delimiter=layout.delimiter, newlines_in_values=True, invalid_row_handler=noted
        ),
        csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string()), check_utf8=False),
    )

    def line_of(pattern: str) -> str:
        match = re.search(pattern, chunk)
        return f"line {line + count_lines(chunk[: match.start() if match else 0]):,}"

    columns = [column.combine_chunks() for column in table.columns]
    is_closed = bool(ragged) and ragged[-1].text == end and ragged[-1].number > len(table)
    if not is_closed and may_go_on:
        return None
    for row in (row for row in ragged if row.text.strip(_BLANK + layout.delimiter)):
        first, *more = row.text.splitlines()
        place = line_of(rf"(?<![^\r\n]){re.escape(first)}(?![^\r\n])")
        if more:
            raise _swallowing(layout, place)
        raise DataError(
            f"{layout.location} has a row of {row.actual_columns} cells under a header of "
            f"{len(names)}, with the delimiter {layout.delimiter!r}, in {place}. Quote "
            "cells that hold the delimiter, and remove notes and cut-off rows."
        )
    swallowed = None if is_closed else columns[-1][-1].as_py() if len(table) else ""
    if is_closed and '"' in chunk and len(table) <= count_lines(chunk.rstrip()):
        swallowed = _with_whole_rows(layout, columns)
    if swallowed is not None:
        raise _swallowing(layout, line_of('"' + re.escape(re.split(r'[\r\n"]', swallowed)[0])))
    return columns


def _swallowing(layout: Layout, place: str) -> DataError:
    return DataError(
        f"{layout.location} has a quote that does not close its cell, and would swallow the rows "
        f"after it, in {place}. Quote that cell, and double the quotes inside it."
    )


def _with_whole_rows(layout: Layout, columns: list[pa.Array]) -> str | None:
    """A cell between two stray quotes that pair up. It has the shape of the rows that it took."""
    mark, last = rf"\x{{{ord(layout.delimiter):x}}}", len(columns) - 1
    cell = rf"[^\r\n{mark}]*"
    for j, column in enumerate(columns if last else []):
        if len(broken := column.filter(pc.match_substring_regex(column, "[\r\n]"))):
            rest, whole, start = (cell + (mark + cell) * n for n in (last - j, last, j))
            shape = rf"{rest}([\r\n]+{whole})*[\r\n]+{start}"
            for text in broken.filter(matches(broken, shape))[:1].to_pylist():
                return str(text)
    return None


def _without_blank_rows(columns: list[pa.Array]) -> list[pa.Array]:
    is_blank = pa.array(np.ones(len(columns[0]), bool))
    for column in columns:
        is_blank = pc.and_(is_blank, pc.equal(pc.utf8_trim(column, _BLANK), ""))
        if not pc.any(is_blank).as_py():
            return columns
    return [column.filter(pc.invert(is_blank)) for column in columns]


def _without_footer(layout: Layout, columns: list[pa.Array], tells: bool) -> list[pa.Array]:
    """The last rows, if they alone start with a word such as Total, or hold nothing but a note."""
    first = pc.utf8_trim_whitespace(columns[0])
    is_odd = matches(first, SUMMARY)
    if len(columns) > 2:
        is_note = matches(first, r"\D*|.*\pL.* .*")
        for column in columns[1:]:
            is_note = pc.and_(is_note, pc.equal(column, ""))
        is_odd = pc.or_(is_odd, is_note)
    n_kept = pc.index(is_odd, True).as_py()
    if n_kept < max(len(first) - _MOST_FOOTER_ROWS, 1) or not pc.all(is_odd[n_kept:]).as_py():
        return columns
    # Among words, and in a full row, it may be a level.
    is_full = all(column[n_kept].as_py().strip() for column in columns)
    if is_full and not re.search(r"\d", first[0].as_py()):
        return columns
    if tells:
        warn(
            f"{layout.location} ends in totals or a note, from {first[n_kept].as_py()!r} on. That "
            "is no customer, so it is left out."
        )
    return [column[:n_kept] for column in columns]
