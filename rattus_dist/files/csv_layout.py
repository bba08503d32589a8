"""Where a CSV file's table starts, and what separates its cells. Its first rows say."""

import codecs
import csv
import io
import json
import lzma
import re
import zlib
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from itertools import islice
from typing import IO, NamedTuple

import pyarrow as pa
from fsspec.utils import infer_compression

from rattus_dist.errors import DataError, ParameterError
from rattus_dist.files.storage import Location

_HEAD_BYTES, _HEAD_ROWS = 2**20, 200
_OTHER_FORMATS = {
    r'\s*(\[\s*)?\{\s*["}]': "JSON",
    r"\s*<(\?xml|!DOCTYPE|html|table)": "HTML or XML",
    r"([^\0-\10]{0,300}[\0-\10]){3}": "a binary file, such as a workbook, or lacks its .gz",
}


@dataclass(frozen=True)
class Layout:
    location: Location
    encoding: str
    delimiter: str
    n_header_lines: int
    header: list[str]
    is_padded: bool
    """Whether spaces stand before cells, where Arrow's parser would not skip them."""


class _Header(NamedTuple):
    fit: float
    """The share of the rows under it that are as wide."""
    n_lines: int
    """Before the first row of data."""
    cells: list[str]
    problem: str | None = None


@contextmanager
def opened(location: Location) -> Iterator[IO[bytes]]:
    """Decompressed, if its name says so."""
    method = {"zst": "zstd", "lz4": "lz4"}.get(location.name.rpartition(".")[2].lower())
    compression = None if method else infer_compression(location.name)
    with location.filesystem.open(location.path, "rb", compression=compression) as file:
        try:
            yield io.BufferedReader(pa.CompressedInputStream(file, method)) if method else file
        except (EOFError, OSError, UnicodeError, zlib.error, lzma.LZMAError) as error:
            raise DataError(f"{location} is truncated or damaged: {error}") from None


def is_blank(location: Location) -> bool:
    with opened(location) as file:
        head = file.read(1024)
    return len(head) < 1024 and not head.strip(b" \t\r\n\0\xef\xbb\xbf\xff\xfe")


def count_lines(text: str) -> int:
    return text.count("\n") or text.count("\r")


def as_utf8(location: Location, encoding: str, text: str, first_line: int) -> bytes:
    """Of text that was decoded with "surrogateescape"."""
    try:
        return text.encode()
    except UnicodeEncodeError as error:
        raise DataError(
            f"{location} is not {encoding} text: line "
            f"{first_line + count_lines(text[: error.start]):,} has the byte "
            f"0x{ord(text[error.start]) % 256:02x}. Name its code page, such as --encoding cp1252 "
            "for Western Windows."
        ) from None


def _is_data(row: Sequence[str], above: Sequence[str]) -> bool:
    """Names may be numbers too, as years or a matrix's columns are, but those rise."""
    numbers = [cell for cell in row if re.fullmatch(r"\s*-?\d+([.,]\d+)?\s*", cell)]
    if numbers and 2 * len(above) >= len(row):
        return True
    whole = [int(cell) for cell in numbers if cell.strip().isdigit() and len(cell) < 10]
    are_years = all(1900 <= number <= 2100 for number in whole)
    rise = whole == sorted(set(whole)) and (whole[:1] == [0] or len(whole) > 2)
    return 3 * len(numbers) >= len(row) and not (len(whole) == len(numbers) and (are_years or rise))


def _header_under(text: str, delimiter: str) -> _Header:
    lines = io.StringIO(text, newline="")
    stripped = (line.strip(" \r\n") + "\n" for line in lines)
    reader = csv.reader(stripped, delimiter=delimiter, skipinitialspace=True)
    rows: list[tuple[list[str], int]] = []
    with suppress(csv.Error):  # A very long cell. The rows before it must do.
        rows += (
            (row, reader.line_num) for row in islice(reader, _HEAD_ROWS) if "".join(row).strip()
        )
    widths = Counter(len(row) for row, _ in rows)
    width = max(widths, key=lambda size: (widths[size], size), default=0)
    for position, (row, line) in enumerate(rows):
        # A title can be padded to the table's width, but most of its cells are then empty.
        n_filled = sum(bool(cell.strip()) for cell in row)
        if len(row) != width or n_filled <= min(width / 2, width - 2) or n_filled < min(2, width):
            continue
        header = _Header(widths[width] / (len(rows) - position) * (width > 1), line, row)
        above = rows[position - 1][0] if position and rows[position - 1][1] == line - 1 else []
        above = above if len(above) not in (1, width) else []
        if not _is_data(row, above):
            return header
        if above and not any(
            "".join(cells[min(width, len(above)) :]).strip() for cells, _ in rows[position - 1 :]
        ):
            return _Header(
                header.fit, line - 1, [*above, *[""] * width][:width]
            )  # A delimiter trails.
        if not above:
            return header._replace(problem=f"has no header row: line {line} holds numbers")
        return header._replace(
            problem=f"has a header of {len(above)} cells over rows of {width}, with the delimiter "
            f"{delimiter!r}. Name each column, and quote the cells that hold the delimiter"
        )
    return _Header(-1.0, 0, [], "has no header row, or is empty")


def _head(location: Location, encoding: str | None) -> tuple[str, str]:
    """Its first whole lines, and their encoding."""
    try:
        "".encode(encoding or "utf-8")
    except (LookupError, ValueError):
        raise ParameterError(f"Unknown encoding {encoding!r}.") from None
    with opened(location) as file:
        unicode = json.detect_encoding(head := file.read(_HEAD_BYTES))
        encoding = encoding if encoding and unicode == "utf-8" else unicode
        text = codecs.getincrementaldecoder(encoding)("surrogateescape").decode(head)
    for start, name in _OTHER_FORMATS.items():
        if re.match(start, text):
            raise DataError(f"{location} is {name}. Save the table as CSV or Parquet.")
    if len(head) == _HEAD_BYTES and not (text := text[: max(map(text.rfind, "\r\n")) + 1]):
        raise DataError(f"{location} has a first line of over {len(head):,} bytes.")
    as_utf8(location, encoding, text, 1)
    return text, encoding


def layout_of(location: Location, encoding: str | None, delimiter: str | None) -> Layout:
    text, encoding = _head(location, encoding)
    if declared := re.match(r'"?sep=([^"\r\n])"?(?=[\r\n])', text):
        delimiter, text = delimiter or declared[1], text[declared.end() :]
    delimiter = "\t" if delimiter in ("\\t", "tab") else delimiter
    if delimiter is not None and not re.fullmatch(r'(?!["\r\n])[\x01-\x7f]', delimiter):
        raise ParameterError(f"delimiter must be one character of ASCII; got {delimiter!r}.")
    headers = {mark: _header_under(text, mark) for mark in delimiter or "\t;|,"}
    # Decimal commas can fit as well as the true delimiter, but then the header comes later.
    ranks = {mark: (h.fit > 0.8, -h.n_lines, len(h.cells)) for mark, h in headers.items()}
    best = max(ranks, key=ranks.__getitem__)
    if delimiter is None and headers[best].fit <= 0.8:
        headers[" "] = _header_under(text, " ")
        best = max(headers, key=lambda mark: headers[mark].fit)
    if (header := headers[best]).problem is not None:
        raise DataError(f"{location} {header.problem}.")
    is_padded = best == " " or any(part.endswith(f"{best} ") for part in text.split('"')[:-1:2])
    return Layout(location, encoding, best, header.n_lines, header.cells, is_padded)
