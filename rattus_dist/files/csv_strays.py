"""Rows of a CSV file that are no customers: totals, averages, units and notes, wherever they stand.

A row is judged by the shapes of its cells beside those of their columns, and not by words alone.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from rattus_dist.files.spellings import MISSING_NUMBER, matches, trimmed
from rattus_dist.kernels.compiled import Array

_BLANK, _NUMBER, _CODE, _WORDS = range(4)
_TOTAL = (
    r"((grand|sub|overall|column)[- ]?)?(total(s|e|es| general| général)?|sum(me|a)?|soma|somme"
    r"|gesamt(ergebnis|summe)?|zwischensumme|totaal|итого|合計|合计|总计|小計|小计)"
)
_STATISTIC = (
    r"(average|avg|mean|median|min(imum)?|max(imum)?|count|std|std?\.? ?dev|mittelwert"
    r"|durchschnitt|moyenne|promedio|média|平均)"
)
_PLAIN_TOTAL = rf"(?i)^{_TOTAL}\s*:?$"
_LABEL = rf"(?i)(^|[\s*=(])({_TOTAL}|{_STATISTIC})($|[\s:.*=(])"
_SCIENTIFIC = r"[-+]?\d([.,]\d+)?[eE][-+]\d+"
MOST_WATCHED = 12
# A column has a usual shape from so many rows on. Another is rare up to this share, or 3 rows.
_LEAST_ROWS, _USUAL, _RARE, _FEW = 10, 0.75, 0.02, 3
_MOST_KEPT, _LAST_ROWS = 10_000, 200


class Strays(NamedTuple):
    """The numbers of rows, from 0."""

    certain: set[int]
    doubtful: set[int]


@dataclass
class _Alike:
    """The rows whose watched cells have the same shapes."""

    example: list[str]
    count: int = 0
    rows: list[int] = field(default_factory=list)


def _shapes(cells: pa.Array) -> tuple[Array, Array]:
    """And whether each is a label such as "Total"."""
    cells = trimmed(cells, MISSING_NUMBER)
    has_digit, has_letter = (
        pc.match_substring_regex(cells, one).fill_null(False).to_numpy(zero_copy_only=False)
        for one in ("[0-9]", r"[A-Za-z]|[^\x00-\x7f]{2}")
    )
    if has_letter.any():  # An exponent's letter makes no code.
        has_letter = has_letter & ~matches(cells, _SCIENTIFIC).fill_null(False).to_numpy(
            zero_copy_only=False
        )
    shapes = np.where(has_digit, np.where(has_letter, _CODE, _NUMBER), _WORDS)
    is_label = np.zeros(len(cells), bool)
    if has_letter.any():
        words = cells.filter(pa.array(has_letter)).dictionary_encode()
        found = pc.match_substring_regex(words.dictionary, _LABEL).take(words.indices)
        is_label[has_letter] = found.to_numpy(zero_copy_only=False)
    return shapes * cells.is_valid().to_numpy(zero_copy_only=False), is_label


class Census:
    """Counts the rows by the shapes of some columns. `keys` are those that name a row."""

    def __init__(self, watched: Sequence[int], keys: Sequence[int]) -> None:
        self._watched = list(watched)
        self._is_key = np.isin(watched, keys)
        self._alike: dict[int, _Alike] = {}
        self._n_rows = 0
        self._last: list[pa.Array] = []
        """The cells of the last rows."""

    def add(self, columns: Sequence[pa.Array]) -> None:
        signatures = np.zeros(len(columns[0]), np.int64)
        for j in reversed(self._watched):
            shapes, is_label = _shapes(columns[j])
            signatures = 8 * signatures + shapes + 4 * is_label
        for signature, rows in pd.Series(signatures).groupby(signatures).indices.items():
            if signature not in self._alike:
                self._alike[signature] = _Alike([one[rows[0]].as_py() for one in columns])
            own = self._alike[signature]
            own.count += len(rows)
            own.rows += (self._n_rows + rows[: _MOST_KEPT - len(own.rows)]).tolist()
        self._n_rows += len(signatures)
        pairs = zip(self._last or [one[:0] for one in columns], columns)
        self._last = [pa.concat_arrays([a, b[-_LAST_ROWS:]])[-_LAST_ROWS:] for a, b in pairs]

    def _ends_in_a_giant(self) -> bool:
        """Whether the last row, with no label, has a number far beyond those before it."""
        values = np.nan_to_num(np.abs([_as_numbers(self._last[j]) for j in self._watched]))
        before = values[:, :-1].max(axis=1)
        return bool(((values[:, -1] > 3 * before) & (before > 0)).any())

    def strays(self, cells: Callable[[], Iterator[list[pa.Array]]]) -> Strays:
        """`cells` reads the file again, if a row may be the sum of the others."""
        found, n_rows, groups = Strays(set(), set()), self._n_rows, list(self._alike.values())
        if n_rows < 3:
            return found
        places = np.arange(len(self._watched))
        digits = np.array(list(self._alike))[:, None] >> 3 * places
        shapes, is_label = digits & 3, digits & 4 > 0
        sizes = np.array([one.count for one in groups])
        counts = np.array([sizes @ (shapes == shape) for shape in range(4)])
        usual, few = 1 + counts[1:].argmax(axis=0), max(_FEW, _RARE * n_rows)
        is_regular = (counts[usual, places] >= _USUAL * n_rows) & (n_rows >= _LEAST_ROWS)
        is_rare = counts[shapes, places] <= few
        is_odd = is_regular & (shapes > usual) & (is_rare | is_label)
        is_rare_label = is_label & (sizes @ is_label <= few)
        # Subtotals may be many, so their own gaps do not count against a column.
        n_gaps = (sizes * ~is_label.any(axis=1)) @ (shapes == _BLANK)
        is_gap = is_regular & (shapes == _BLANK) & (n_gaps <= few)
        has_no_key = (is_gap & self._is_key).any(axis=1)
        has_numbers = ((shapes == _NUMBER) | ((shapes == _CODE) & ~is_odd)).any(axis=1)
        is_alone = ((shapes != _BLANK).sum(axis=1) == 1) & ~has_numbers & is_gap.any(axis=1)
        is_certain = (is_label & is_odd).any(axis=1) | (is_label.any(axis=1) & has_no_key)
        is_certain |= ~has_numbers & is_odd.any(axis=1) & ((is_odd | is_gap).sum(axis=1) > 1)
        is_doubtful = has_no_key | is_alone | (is_odd & self._is_key).any(axis=1)
        is_doubtful |= is_rare_label[:, 0] & is_gap.any(axis=1)
        is_suspect = is_doubtful | is_rare_label[:, :3].any(axis=1) | (is_gap | is_odd)[:, 0]
        suspects: set[int] = set()
        for k, own in enumerate(groups):
            rows = set(own.rows)
            is_last_total = own.rows == [n_rows - 1] and _has_plain_total(own.example)
            if (is_certain[k] and own.count <= _MOST_KEPT) or is_last_total:
                found.certain.update(rows)
                continue
            suspects |= rows if is_suspect[k] and own.count <= few else set()
            is_plain = is_rare_label[k, 0] and _has_plain_total(own.example[:1])
            found.doubtful.update(rows if is_doubtful[k] or is_plain else ())
        if self._watched and n_rows - 1 not in found.certain and self._ends_in_a_giant():
            suspects.add(n_rows - 1)
        for row in self._sums(cells, list(suspects), list(found.certain)) if suspects else ():
            found.certain.add(row)
            found.doubtful.discard(row)
        return found

    def _sums(
        self, cells: Callable[[], Iterator[list[pa.Array]]], suspects: list[int], known: list[int]
    ) -> list[int]:
        """The suspects in which a cell is the sum of its column's several others."""
        totals, n_filled = np.zeros((2, len(self._watched)))
        own, start = dict[int, Array](), 0
        for columns in cells():
            values = np.array([_as_numbers(columns[j]) for j in self._watched]).T
            rows, start = start + np.arange(len(values)), start + len(values)
            is_suspect = np.isin(rows, suspects)
            own |= dict(zip(rows[is_suspect].tolist(), values[is_suspect]))
            values = np.nan_to_num(values[~np.isin(rows, known)])
            totals, n_filled = totals + values.sum(axis=0), n_filled + (values != 0).sum(axis=0)
        # The other suspects are customers, or else they are averages and the like.
        rest = totals - np.nansum(list(own.values()), axis=0)
        return [
            row
            for row, values in own.items()
            if (
                (np.isclose(totals, 2 * values, 1e-6, 0) | np.isclose(rest, values, 1e-6, 0))
                & (n_filled > _LEAST_ROWS)
                & (values != 0)
            ).any()
        ]


def _has_plain_total(cells: Sequence[str]) -> bool:
    texts = pc.utf8_trim_whitespace(pa.array(cells[:3], pa.string()))
    return pc.any(pc.match_substring_regex(texts, _PLAIN_TOTAL)).as_py()


def _as_numbers(cells: pa.Array) -> Array:
    texts = pc.replace_substring(cells, ",", ".").to_numpy(zero_copy_only=False)
    return np.asarray(pd.to_numeric(texts, "coerce"), float)
