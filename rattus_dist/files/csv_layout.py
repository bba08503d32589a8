"""How a CSV file was saved, and its cells as text."""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import islice
from typing import IO, Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
from fsspec.compression import compr

from rattus_dist.errors import DataError, ParameterError
from rattus_dist.files.storage import Location

_HEAD_BYTES = 2**20
_HEAD_ROWS = 200
_COMPRESSIONS = {b"\x1f\x8b": "gzip", b"BZh9": "bz2", b"\xfd7zXZ": "xz"}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}


@contextmanager
def _opened(location: Location) -> Iterator[IO[bytes]]:
    with location.filesystem.open(location.path, "rb") as file:
        start = file.read(8)
        file.seek(0)
        if start.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
            raise DataError(f"{location} is a workbook or a zip archive; save the table as CSV.")
        method = next(
            (name for mark, name in _COMPRESSIONS.items() if start.startswith(mark)), None
        )
        try:
            yield compr[method](file, mode="rb") if method else file
        except EOFError:
            raise DataError(f"{location} is a truncated {method} file.") from None


def _encoding(head: bytes, given: str | None) -> str:
    for mark, name in _MARKS.items():
        if head.startswith(mark):
            return name
    if given is not None:
        try:
            return codecs.lookup(given).name
        except LookupError:
            raise ParameterError(f"Unknown encoding {given!r}.") from None
    if head.count(0) > len(head) // 4:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    return "utf-8"


def _require_decodable(location: Location, encoding: str) -> None:
    decoder, line = codecs.getincrementaldecoder(encoding)(), 1
    with _opened(location) as file:
        while True:
            chunk = file.read(_HEAD_BYTES)
            try:
                line += decoder.decode(chunk, final=not chunk).count("\n")
            except UnicodeDecodeError as error:
                line += error.object[: error.start].count(b"\n")
                raise DataError(
                    f"{location} is not {encoding} text: line {line:,} has the byte "
                    f"0x{error.object[error.start]:02x}. Name its code page, such as "
                    "--encoding cp1252 for Western Windows."
                ) from None
            if not chunk:
                return


def _header_under(text: str, delimiter: str) -> tuple[float, int, list[str]]:
    """How well a delimiter fits, and with it the lines before the first row and the header."""
    lines = io.StringIO(text, newline="")
    reader = csv.reader(_trimmed(lines, delimiter), delimiter=delimiter, skipinitialspace=True)
    try:
        rows = [
            (row, reader.line_num) for row in islice(reader, _HEAD_ROWS) if "".join(row).strip()
        ]
    except csv.Error:
        rows = []
    widths = Counter(len(row) for row, _ in rows)
    width = max(widths, key=lambda one: (widths[one], one), default=0)
    for position, (row, line) in enumerate(rows):
        # A title can be padded to the table's width, but most of its cells are then empty.
        n_filled = sum(bool(cell.strip()) for cell in row)
        if (
            len(row) == width
            and n_filled > min(width / 2, max(width - 2, 0))
            and n_filled >= min(2, width)
        ):
            return widths[width] / (len(rows) - position) * (width > 1), line, row
    return -1.0, 0, []


def _trimmed(lines: Any, delimiter: str) -> Any:
    return (line.strip(" \r\n") + "\n" for line in lines) if delimiter == " " else lines


@dataclass(frozen=True)
class Layout:
    location: Location
    encoding: str
    delimiter: str
    n_header_lines: int
    header: list[str]
    is_padded: bool
    """Spaces stand where Arrow's parser would not skip them."""

    @classmethod
    def of(cls, location: Location, encoding: str | None, delimiter: str | None) -> "Layout":
        with _opened(location) as file:
            head = file.read(_HEAD_BYTES)
        encoding = _encoding(head, encoding)
        _require_decodable(location, encoding)
        text = codecs.getincrementaldecoder(encoding)().decode(head)
        if declared := re.match(r'"?sep=(.)"?(?=[\r\n])', text):
            delimiter, text = delimiter or declared[1], text[declared.end() :]
        delimiter = "\t" if delimiter in ("\\t", "tab") else delimiter
        if delimiter is not None and len(delimiter) != 1:
            raise ParameterError(f"delimiter must be one character; got {delimiter!r}.")
        fits = {one: _header_under(text, one) for one in delimiter or "\t;|,"}
        # Decimal commas can fit as well as the true delimiter, but then the header comes later.
        best = max(fits, key=lambda one: (fits[one][0] > 0.8, -fits[one][1], len(fits[one][2])))
        if delimiter is None and fits[best][0] <= 0.8:
            fits[" "] = _header_under(text, " ")
            best = max(fits, key=lambda one: fits[one][0])
        _, n_header_lines, header = fits[best]
        if not header:
            raise DataError(f"{location} has no header row, or is empty.")
        if all(re.fullmatch(r"\s*-?\d+[.,]\d+\s*|\s*", cell) for cell in header):
            raise DataError(
                f"{location} has no header row: it starts with {best.join(header)[:60]!r}."
            )
        is_padded = best == " " or f'{best} "' in text
        return cls(location, encoding, best, n_header_lines, header, is_padded)

    def cells(self) -> Iterator[list[pa.Array]]:
        """Columns of text, a batch at a time, without the blank rows."""
        with _opened(self.location) as file:
            for columns in self._padded_cells(file) if self.is_padded else self._plain_cells(file):
                is_blank = pc.equal(pc.utf8_trim_whitespace(columns[0]), "")
                for column in columns[1:] if pc.any(is_blank).as_py() else []:
                    is_blank = pc.and_(is_blank, pc.equal(pc.utf8_trim_whitespace(column), ""))
                if pc.any(is_blank).as_py():
                    columns = [column.filter(pc.invert(is_blank)) for column in columns]
                yield columns

    def _ragged(self, n_cells: int, text: str) -> DataError:
        return DataError(
            f"{self.location} has a row of {n_cells} cells under a header of {len(self.header)}, "
            f"with the delimiter {self.delimiter!r}: {text[:80]!r}. Quote cells that hold the "
            "delimiter, and remove notes and cut-off rows."
        )

    def _plain_cells(self, file: IO[bytes]) -> Iterator[list[pa.Array]]:
        text = io.TextIOWrapper(file, self.encoding, newline="")
        list(islice(text, self.n_header_lines))
        names, ragged = [str(j) for j in range(len(self.header))], []

        def on_ragged_row(row: Any) -> str:
            if row.text.strip(f" \t\x1a{self.delimiter}"):
                ragged.append(self._ragged(row.actual_columns, row.text))
            return "skip"

        while chunk := text.read(8 * _HEAD_BYTES) + text.readline():
            # An odd number of quotes means that the chunk ends inside a cell.
            n_quotes, more = chunk.count('"'), []
            while n_quotes % 2 and (line := text.readline()):
                n_quotes += line.count('"')
                more.append(line)
            data = "".join([chunk, *more]).encode()
            table = pyarrow.csv.read_csv(
                pa.BufferReader(data),
                pyarrow.csv.ReadOptions(
                    column_names=names, use_threads=False, block_size=len(data) + 1
                ),
                pyarrow.csv.ParseOptions(
                    delimiter=self.delimiter,
                    newlines_in_values=True,
                    invalid_row_handler=on_ragged_row,
                ),
                pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
            )
            if ragged:
                raise ragged[0]
            yield [column.combine_chunks() for column in table.columns]

    def _padded_cells(self, file: IO[bytes]) -> Iterator[list[pa.Array]]:
        text = io.TextIOWrapper(file, self.encoding, newline="")
        lines = _trimmed(islice(text, self.n_header_lines, None), self.delimiter)
        reader = csv.reader(lines, delimiter=self.delimiter, skipinitialspace=True)
        filled = (row for row in reader if "".join(row).strip())
        while rows := list(islice(filled, 65_536)):
            for row in rows:
                if len(row) != len(self.header):
                    raise self._ragged(len(row), self.delimiter.join(row))
            yield [pa.array(column, pa.string()) for column in zip(*rows)]
