"""How a CSV file was saved, and its cells as text."""

import codecs
import io
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from rattus_dist.errors import DataError, warn
from rattus_dist.files import csv_text
from rattus_dist.files.csv_header import find_header, rows_of
from rattus_dist.files.storage import Location

_GUESSED_ENCODING = "cp1252"
# A row of only these is a gap, a rule, or units that say nothing.
_BLANK = " \t\r\n\u00a0-\u2013\u2014"
_TOTAL = (
    r"(?i)^\s*((grand|sub|overall)[- ]?)?"
    r"(total(s|e|es| general| général)?|sum(me)?|gesamt(ergebnis|summe)?|totaal)\s*:?\s*$"
)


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
    n_rows: int | None = None
    """If the file has one more, which holds totals."""

    @classmethod
    def of(cls, location: Location, encoding: str | None, delimiter: str | None) -> "Layout":
        """From the file's first bytes. `checked` looks at the rest."""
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

    def checked(self, may_guess: bool) -> "Layout":
        if (problem := csv_text.undecodable(self.location, self.encoding)) is None:
            return self._without_totals()
        if not (may_guess and self.encoding == "utf-8"):
            raise DataError(problem)
        guessed = Layout.of(self.location, _GUESSED_ENCODING, self.delimiter)
        return replace(guessed, doubt=problem)._without_totals()

    def _without_totals(self) -> "Layout":
        n_rows, last, n_labels = 0, [], np.zeros(len(self.header), int)
        for columns in (columns for columns in self.cells() if len(columns[0])):
            self._check_line_breaks(columns)
            n_rows, last = n_rows + len(columns[0]), [one[-1].as_py().strip() for one in columns]
            n_labels[:3] += [
                pc.sum(pc.match_substring_regex(one, _TOTAL)).as_py() for one in columns[:3]
            ]
        if n_rows < 3:
            return self
        first = next(j for j, cell in enumerate([*last, "end"]) if cell)
        is_labelled = pc.match_substring_regex(pa.array(last), _TOTAL).to_pylist()
        has_label = any(is_labelled[j] and n_labels[j] == 1 for j in range(len(last)))
        if not (has_label or ((first > 0 or any(is_labelled)) and self._sums_up(last))):
            return self
        warn(
            f"The last row of {self.location} holds totals, so it is left out: "
            f"{self.delimiter.join(last)[:60]!r}."
        )
        return replace(self, n_rows=n_rows - 1)

    def _sums_up(self, last: list[str]) -> bool:
        """Whether one of these cells is the sum of the several above it."""
        sums, n_filled = np.zeros((2, len(last)))
        for columns in self.cells():
            values = np.array([_as_numbers(column.to_pylist()) for column in columns])
            sums, n_filled = sums + np.nansum(values, 1), n_filled + (np.abs(values) > 0).sum(1)
        own = _as_numbers(last)
        return bool((np.isclose(sums, 2 * own, 1e-6, 0) & (n_filled > 10) & (own != 0)).any())

    def _check_line_breaks(self, columns: list[pa.Array]) -> None:
        """Two stray quotes can pair up. The cell between them then has the shape of whole rows."""
        for column in columns if len(columns) > 2 else []:
            breaks = pc.count_substring(column, "\n")
            if pc.max(breaks).as_py():
                expected = pc.multiply(breaks, len(columns) - 1)
                is_even = pc.equal(pc.count_substring(column, self.delimiter), expected)
                for cell in column.filter(pc.and_(is_even, pc.greater(breaks, 0)))[:1].to_pylist():
                    warn(
                        f"A quoted cell of {self.location} seems to hold whole rows, which are "
                        f"then lost: {cell[:60]!r}. Look there for a stray quote."
                    )

    def cells(self) -> Iterator[list[pa.Array]]:
        """Columns of text, a batch at a time, without the blank rows."""
        parse, n_left = self._padded_cells if self.is_padded else self._plain_cells, self.n_rows
        with csv_text.opened(self.location) as file:
            text = io.TextIOWrapper(file, self.encoding, "replace", newline="")
            list(islice(text, self.n_header_lines))
            for chunk in csv_text.chunks(self.location, text, self.delimiter, self.is_padded):
                columns = _without_blank_rows(parse(chunk))
                if n_left is not None:
                    columns = [column[:n_left] for column in columns]
                    n_left -= len(columns[0])
                yield columns

    def _ragged(self, n_cells: int, text: str) -> DataError:
        return DataError(
            f"{self.location} has a row of {n_cells} cells under a header of {len(self.header)}, "
            f"with the delimiter {self.delimiter!r}: {text[:80]!r}. Quote cells that hold the "
            "delimiter, and remove notes and cut-off rows."
        )

    def _plain_cells(self, chunk: str) -> list[pa.Array]:
        names, data = [str(j) for j in range(len(self.header))], chunk.encode()
        ragged: list[DataError] = []

        def on_ragged_row(row: Any) -> str:
            if not ragged and row.text.strip(f" \t\x1a{self.delimiter}"):
                ragged.append(self._ragged(row.actual_columns, row.text))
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

    def _padded_cells(self, chunk: str) -> list[pa.Array]:
        lines = io.StringIO(chunk, newline="")
        rows = [row for row in rows_of(lines, self.delimiter) if "".join(row).strip()]
        for row in rows:
            if len(row) != len(self.header):
                raise self._ragged(len(row), self.delimiter.join(row))
        return [pa.array(one, pa.string()) for one in list(zip(*rows)) or [()] * len(self.header)]


def _as_numbers(cells: list[str]) -> Any:
    return pd.to_numeric(pd.Series(cells, dtype=object).str.replace(",", "."), "coerce").to_numpy(
        float
    )


def _without_blank_rows(columns: list[pa.Array]) -> list[pa.Array]:
    is_blank = pa.array(np.ones(len(columns[0]), bool))
    for column in columns:
        is_blank = pc.and_(is_blank, pc.equal(pc.utf8_trim(column, _BLANK), ""))
        if not pc.any(is_blank).as_py():
            return columns
    return [column.filter(pc.invert(is_blank)) for column in columns]
