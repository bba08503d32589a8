"""How a CSV file was saved, and its cells as text."""

import codecs
import io
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from rattus_dist.errors import DataError, warn
from rattus_dist.files import csv_text
from rattus_dist.files.csv_header import find_header, rows_of
from rattus_dist.files.csv_strays import MOST_WATCHED, Census
from rattus_dist.files.storage import Location

_GUESSED_ENCODING = "cp1252"
# A row of only these is a gap, a rule, or units that say nothing.
_BLANK = " \t\r\n\u00a0-\u2013\u2014"


@dataclass(frozen=True)
class Layout:
    location: Location
    encoding: str
    delimiter: str
    n_header_lines: int
    header: list[str]
    is_padded: bool
    """Spaces stand where Arrow's parser would not skip them."""
    doubt: str | None = None
    """If the encoding is a guess, the error for any text that is not ASCII and is used."""
    strays: tuple[int, ...] = ()
    """The numbers of the rows to leave out."""

    @classmethod
    def of(cls, location: Location, encoding: str | None, delimiter: str | None) -> "Layout":
        """From the file's first bytes. `decodable` and `without_strays` look at the rest."""
        with csv_text.opened(location) as file:
            head = file.read(csv_text.HEAD_BYTES)
        found = csv_text.encoding_of(location, head, encoding)
        text = codecs.getincrementaldecoder(found)("replace").decode(head)
        if len(head) == csv_text.HEAD_BYTES:
            text = text[: max(text.rfind("\n"), text.rfind("\r")) + 1]
            if not text:
                raise DataError(f"{location} has a first line of over {len(head):,} bytes.")
        delimiter, header = find_header(location, text, delimiter)
        is_padded = delimiter == " " or f'{delimiter} "' in text
        if is_padded and delimiter != " ":  # Unless those spaces are all inside quotes.
            is_padded = any(f'{delimiter} "' in part + '"' for part in text.split('"')[:-1:2])
        return cls(location, found, delimiter, header.n_lines, header.cells, is_padded)

    def decodable(self, may_guess: bool) -> "Layout":
        if (problem := csv_text.undecodable(self.location, self.encoding)) is None:
            return self
        if not (may_guess and self.encoding == "utf-8"):
            raise DataError(problem)
        return replace(Layout.of(self.location, _GUESSED_ENCODING, self.delimiter), doubt=problem)

    def without_strays(
        self, used: Sequence[int], ids: Sequence[int], also: Callable[[list[pa.Array]], None]
    ) -> "Layout":
        """By positions of columns. With no id, an unused first one stands in.

        `also` gets the same cells, which saves it a read.
        """
        watched = list(dict.fromkeys([*range(len(self.header))[:3], *ids, *used]))[:MOST_WATCHED]
        census = Census(watched, ids or [0] * (0 not in used))
        n_rows = n_overlong = 0
        for columns in (columns for columns in self.cells() if len(columns[0])):
            self._check_line_breaks(columns, n_rows)
            census.add(columns)
            also(columns)
            n_rows += len(columns[0])
            if not self.header[-1].strip():
                n_overlong += pc.sum(pc.not_equal(pc.utf8_trim(columns[-1], _BLANK), "")).as_py()
        if n_overlong:
            raise DataError(
                f"{self.location} has a cell after the last named column in {n_overlong:,} of "
                f"{n_rows:,} rows. Name that column or, if a cell holds the delimiter, quote it."
            )
        certain, doubtful = census.strays(self.cells)
        if certain:
            warn(
                f"In {self.location}, {_rows_text(certain)} holds totals, units or a note. That is "
                "no customer, so it is left out."
            )
        if doubtful:
            warn(
                f"In {self.location}, {_rows_text(doubtful)} is unlike the other rows, but is no "
                "sum of them. It is kept; if it is no customer, remove it."
            )
        return replace(self, strays=tuple(sorted(certain)))

    def _check_line_breaks(self, columns: list[pa.Array], n_before: int) -> None:
        """Two stray quotes can pair up. The cell between them then has the shape of whole rows."""
        cell, mark = rf"[^\r\n\x{{{ord(self.delimiter):x}}}]*", rf"\x{{{ord(self.delimiter):x}}}"
        for j, column in enumerate(columns if len(columns) > 1 else []):
            if not pc.any(pc.match_substring_regex(column, "[\r\n]")).as_py():
                continue
            rest, whole, start = (
                cell + (mark + cell) * n for n in (len(columns) - 1 - j, len(columns) - 1, j)
            )
            # In two columns, an address of two lines could have that shape.
            between = f"([\r\n]+{whole}){'*' if len(columns) > 2 else '+'}"
            are_rows = pc.match_substring_regex(column, rf"\A{rest}{between}[\r\n]+{start}\z")
            if (row := pc.index(are_rows, True).as_py()) >= 0:
                raise DataError(
                    f"In data row {n_before + row + 1:,} of {self.location}, a quote in column "
                    f"{self.header[j]!r} swallows the rows after it. Quote that cell, and double "
                    "the quotes inside it."
                )

    def cells(self) -> Iterator[list[pa.Array]]:
        """Columns of text, a batch at a time, without the blank rows."""
        parse, start = self._padded_cells if self.is_padded else self._plain_cells, 0
        with csv_text.opened(self.location) as file:
            text = io.TextIOWrapper(file, self.encoding, "replace", newline="")
            list(islice(text, self.n_header_lines))
            how = self.delimiter, self.is_padded, self.n_header_lines + 1
            for chunk, line in csv_text.chunks(self.location, text, *how):
                columns = _without_blank_rows(parse(chunk, line))
                rows, start = start + np.arange(len(columns[0])), start + len(columns[0])
                if self.strays and (is_stray := np.isin(rows, self.strays)).any():
                    columns = [column.filter(pa.array(~is_stray)) for column in columns]
                yield columns

    def _ragged(self, n_cells: int, line: int) -> DataError:
        return DataError(
            f"{self.location} has a row of {n_cells} cells under a header of {len(self.header)}, "
            f"with the delimiter {self.delimiter!r}, in line {line:,}. Quote cells that hold the "
            "delimiter, and remove notes and cut-off rows."
        )

    def _plain_cells(self, chunk: str, first_line: int) -> list[pa.Array]:
        names, data = [str(j) for j in range(len(self.header))], chunk.encode()
        ragged: list[DataError] = []

        def on_ragged_row(row: Any) -> str:
            if not ragged and row.text.strip(f" \t\x1a{self.delimiter}"):
                found = re.search(rf"(?<![^\r\n]){re.escape(row.text)}(?![^\r\n])", chunk)
                line = first_line + csv_text.line_ends(chunk[: found.start() if found else 0])
                ragged.append(self._ragged(row.actual_columns, line))
            return "error" if ragged else "skip"

        try:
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
        except pa.ArrowInvalid as error:
            raise ragged[0] if ragged else DataError(f"{self.location}: {error}") from None
        return [column.combine_chunks() for column in table.columns]

    def _padded_cells(self, chunk: str, first_line: int) -> list[pa.Array]:
        rows, reader = [], rows_of(io.StringIO(chunk, newline=""), self.delimiter)
        for row in (row for row in reader if "".join(row).strip()):
            if len(row) != len(self.header):
                raise self._ragged(len(row), first_line + reader.line_num - 1)  # type: ignore[attr-defined]
            rows.append(row)
        return [pa.array(one, pa.string()) for one in list(zip(*rows)) or [()] * len(self.header)]


def _rows_text(rows: set[int]) -> str:
    more = f" (with {len(rows) - 1:,} more)" * (len(rows) > 1)
    return f"data row {min(rows) + 1:,}{more}"


def _without_blank_rows(columns: list[pa.Array]) -> list[pa.Array]:
    is_blank = pa.array(np.ones(len(columns[0]), bool))
    for column in columns:
        is_blank = pc.and_(is_blank, pc.equal(pc.utf8_trim(column, _BLANK), ""))
        if not pc.any(is_blank).as_py():
            return columns
    return [column.filter(pc.invert(is_blank)) for column in columns]
