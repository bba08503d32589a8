"""Finding a CSV file's delimiter and its header, from its first rows."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from typing import NamedTuple

from rattus_dist.errors import DataError, ParameterError
from rattus_dist.files.csv_text import MOST_ROW_CHARACTERS, in_usual_quoting
from rattus_dist.files.storage import Location

_HEAD_ROWS = 200
_NUMBER = re.compile(r"\s*-?\d+([.,]\d+)?\s*")


class Header(NamedTuple):
    fit: float
    """The share of the rows under it that are as wide."""
    n_lines: int
    """Before the first row of data."""
    cells: list[str]
    problem: str | None = None


def rows_of(lines: Iterable[str], delimiter: str) -> Iterator[list[str]]:
    """Python's parser, which skips the spaces before a cell. It has a `line_num`."""
    csv.field_size_limit(max(csv.field_size_limit(), 4 * MOST_ROW_CHARACTERS))
    if delimiter == " ":
        lines = (line.strip(" \r\n") + "\n" for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def _numbers_in(row: Sequence[str]) -> list[str]:
    return [cell.strip() for cell in row if _NUMBER.fullmatch(cell)]


def _is_data(row: Sequence[str]) -> bool:
    """Names may be numbers too: years, or a count from the first column of a matrix."""
    numbers = _numbers_in(row)
    if not all(number.isdigit() and len(number) < 10 for number in numbers):
        return 3 * len(numbers) >= len(row)
    values = list(map(int, numbers))
    is_count = values == list(range(len(values))) or (
        len(values) > 2 and values == sorted(set(values))
    )
    return not (
        is_count or all(1900 <= one <= 2100 for one in values) or 3 * len(values) < len(row)
    )


def _widened(names: list[str], rows: Sequence[list[str]]) -> list[str] | None:
    """A header of another width than the rows, with or without a column that has no name."""
    width = len(rows[0])
    if len(names) > width:
        return None if "".join(names[width:]).strip() else names[:width]
    if not any("".join(row[len(names) :]).strip() for row in rows):
        return names + [""] * (width - len(names))
    # R's write.table gives each row a name, and the header no cell for it.
    is_named = len(names) == width - 1 and len({row[0] for row in rows}) == len(rows)
    return ["", *names] if is_named else None


def _with_row_names(header: Header, rows: Sequence[list[str]], text: str, delimiter: str) -> Header:
    """A cell too many looks the same as a row's name, unless that is a count in R's quotes."""
    if len(re.findall(r'(?m)^"\d+"', text)) >= len(rows):
        return header
    found = f"has a header of {len(rows[0]) - 1} cells over rows of {len(rows[0])}"
    # Two neighbours that are digits in every row may be one number.
    for j in range(1, len(rows[0]) - 1) if delimiter == "," else ():
        if all(re.fullmatch(r"\D{0,4}\d+,\d+\D{0,4}", ",".join(row[j : j + 2])) for row in rows):
            split = ",".join(rows[0][j : j + 2])
            remedy = "Quote numbers that have a comma, or give the first column a name"
            return header._replace(problem=f"{found}, and {split!r} may be one number. {remedy}")
    return header._replace(
        problem=f"{found}. If the first cell is the row's name, give that column a name too. If a "
        "cell holds the delimiter, quote it"
    )


def _header_under(text: str, delimiter: str) -> Header:
    if '\\"' in text and isinstance(usual := in_usual_quoting(text, delimiter, False), str):
        text = usual
    reader = rows_of(io.StringIO(text, newline=""), delimiter)
    try:
        rows = [
            (row, reader.line_num)  # type: ignore[attr-defined]
            for row in islice(reader, _HEAD_ROWS)
            if "".join(row).strip()
        ]
    except csv.Error:
        rows = []
    widths = Counter(len(row) for row, _ in rows)
    width = max(widths, key=lambda one: (widths[one], one), default=0)
    for position, (row, line) in enumerate(rows):
        # A title can be padded to the table's width, but most of its cells are then empty.
        n_filled = sum(bool(cell.strip()) for cell in row)
        is_filled = n_filled > min(width / 2, max(width - 2, 0)) and n_filled >= min(2, width)
        if len(row) != width or not is_filled:
            continue
        fit = widths[width] / (len(rows) - position) * (width > 1)
        above, line_above = rows[position - 1] if position else ([], 0)
        has_names_above = sum(bool(cell.strip()) for cell in above) > 1 and not _numbers_in(above)
        is_surely_row = _is_data(row) or len(_numbers_in(row)) == width
        is_row = is_surely_row or (_numbers_in(row) and 2 * len(above) > width)
        if has_names_above and len(above) != width and line_above == line - 1 and is_row:
            below = [one for one, _ in rows[position:] if len(one) == width]
            if (names := _widened(above, below)) is not None:
                header, is_shifted = Header(fit, line_above, names), names == ["", *above]
                return _with_row_names(header, below, text, delimiter) if is_shifted else header
            if is_surely_row:
                problem = f"has a header of {len(above)} cells over rows of {width}"
                return Header(fit, line, row, f"{problem}, with the delimiter {delimiter!r}")
        problem = f"has no header row: line {line} holds numbers"
        return Header(fit, line, row, problem if _is_data(row) else None)
    return Header(-1.0, 0, [], "has no header row, or is empty")


def find_header(location: Location, text: str, delimiter: str | None) -> tuple[str, Header]:
    if declared := re.match(r'"?sep=([^"\r\n])"?(?=[\r\n])', text):
        delimiter, text = delimiter or declared[1], text[declared.end() :]
    delimiter = "\t" if delimiter in ("\\t", "tab") else delimiter
    if delimiter is not None and not re.fullmatch(r'(?!["\r\n])[\x01-\x7f]', delimiter):
        raise ParameterError(f"delimiter must be one character of ASCII; got {delimiter!r}.")
    found = {one: _header_under(text, one) for one in delimiter or "\t;|,"}
    # Decimal commas can fit as well as the true delimiter, but then the header comes later.
    best = max(
        found, key=lambda one: (found[one].fit > 0.8, -found[one].n_lines, len(found[one].cells))
    )
    if delimiter is None and found[best].fit <= 0.8:
        found[" "] = _header_under(text, " ")
        best = max(found, key=lambda one: found[one].fit)
    if found[best].problem is not None:
        raise DataError(f"{location} {found[best].problem}.")
    return best, found[best]
