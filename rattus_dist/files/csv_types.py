"""What a CSV column holds, judged from all its cells, so that numbers never become categories."""

from collections import Counter
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rattus_dist.errors import DataError, listing, warn
from rattus_dist.files import spellings
from rattus_dist.files.spellings import (
    DATE,
    GROUPING,
    MISSING_NUMBER,
    MISSING_TEXT,
    NO,
    TIME,
    YEAR_LAST,
    YES,
    ZONE,
    matches,
    trimmed,
)
from rattus_dist.limits import MAX_ARMS

KnownForms = dict[str, frozenset[str]]
"""By a cell's shape. A file's columns share one, since each pattern takes long to compile."""
_MOST_KNOWN = 100_000


def _number(mark: str) -> str:
    return rf"[-+]?((\d+[{mark}]?\d*|[{mark}]\d+)([eE][-+]?\d+)?|(?i:inf(inity)?))"


def _grouped(mark: str, separator: str) -> str:
    return rf"[-+]?[1-9]\d{{0,2}}([{separator}{GROUPING}]\d{{3}})+([{mark}]\d*)?"


_FORMS = {
    "whole": r"0|-?[1-9]\d*",
    "padded": r"0\d+",
    "dot": _number("."),
    "comma": _number(","),
    "dot grouped": _grouped(".", ","),
    "comma grouped": _grouped(",", "."),
    "boolean": r"(?i:true|false)",
    "answer": f"(?i:{'|'.join(YES + NO)})",
    "date": DATE,
    "timestamp": DATE + TIME,
    "instant": DATE + TIME + ZONE,
    "duration": spellings.DURATION,
    "year last": YEAR_LAST + ".*",
    "numeric": spellings.MEASURED,
}
# Only a day can be above 12.
_ORDERS = {
    "day": r"(1[3-9]|[23]\d)[-/.]\d\d?[-/.]\d{4}.*",
    "month": r"\d\d?[-/.](1[3-9]|[23]\d)[-/.]\d{4}.*",
}
_UNIT = "unit "
_TYPES = {
    "whole": pa.int64(),
    "dot": pa.float64(),
    "comma": pa.float64(),
    "boolean": pa.bool_(),
    "date": pa.date32(),
    "timestamp": pa.timestamp("us"),
    "instant": pa.timestamp("us", "UTC"),
    "duration": pa.duration("us"),
    "text": pa.string(),
    "written": pa.string(),
}
_TIME_KINDS = ("date", "timestamp", "instant")
_READABLE = {
    "whole": {"whole"},
    "dot": {"dot", "dot grouped"},
    "comma": {"comma", "comma grouped"},
    "boolean": {"boolean"},
    "date": {"date"},
    "timestamp": {"date", "timestamp"},
    "instant": {"instant"},
    "duration": {"duration"},
}


def _forms_of(shapes: pa.Array, known: KnownForms) -> list[frozenset[str]]:
    if len(known) > _MOST_KNOWN:
        known.clear()
    texts = shapes.to_pylist()
    if new := [text for text in texts if text not in known]:
        bare, units = spellings.bare_amounts(pa.array(new, pa.string()))
        forms = {form: matches(bare, pattern).to_pylist() for form, pattern in _FORMS.items()}
        for j, (text, unit) in enumerate(zip(new, units.to_pylist())):
            known[text] = frozenset(form for form, is_match in forms.items() if is_match[j])
            if unit is not None:
                known[text] = known[text] - {"whole", "padded"} | {_UNIT + unit, "numeric"}
    return [known[text] for text in texts]


def _shapes(cells: pa.Array) -> pa.Array:
    """With 1 for each digit but a leading 0. No form tells more apart, so few shapes are left."""
    nulls, offsets, text = cells.buffers()
    starts = np.frombuffer(offsets, np.int32, len(cells), 4 * cells.offset)
    letters = np.frombuffer(text or b"", np.uint8)
    is_digit = letters - np.uint8(ord("0")) < 10
    follows_digit = np.concatenate([[False], is_digit])
    follows_digit[starts] = False
    ones = np.where(
        is_digit & (follows_digit[:-1] | (letters != ord("0"))), np.uint8(ord("1")), letters
    )
    buffers = [nulls, offsets, pa.py_buffer(ones)]
    return pa.Array.from_buffers(cells.type, len(cells), buffers, offset=cells.offset)


def _are_plain_integers(cells: pa.Array) -> bool:
    """Whether they come back as they are written."""
    try:
        return cells.cast(pa.int64()).cast(pa.string()).equals(cells)
    except pa.ArrowInvalid:
        return False


@dataclass(frozen=True)
class Reading:
    """How to turn one column's cells into values."""

    kind: str
    levels: tuple[str, ...] = ()
    unit: str | None = None
    """If the numbers are written as amounts. Percentages become shares."""
    is_day_first: bool = False
    is_id: bool = False

    @property
    def type(self) -> pa.DataType:
        return _TYPES[self.kind]

    def parse(self, cells: pa.Array) -> pa.Array:
        if self.kind in ("written", "text") and not self.is_id:
            cells = spellings.unescaped(cells)
        if self.kind == "written":
            return pc.if_else(pc.equal(cells, ""), pa.scalar(None, pa.string()), cells)
        if self.kind == "text":
            is_known = pc.is_in(cells, pa.array(self.levels, pa.string()))
            return pc.if_else(is_known, cells, trimmed(cells, MISSING_TEXT))
        cells = trimmed(cells, MISSING_NUMBER)
        if self.kind == "dot" and self.unit is None:
            with suppress(pa.ArrowInvalid):  # Only separators of thousands are in its way.
                return cells.cast(self.type)
        if self.kind == "boolean":
            return pc.starts_with(pc.replace_substring_regex(cells, "^[YyTt]", "1"), "1")
        if self.kind == "duration":
            return spellings.durations(cells)
        if self.unit is not None:
            cells = spellings.bare_amounts(cells)[0]
        if self.kind == "comma":
            cells = pc.replace_substring(pc.replace_substring(cells, ".", ""), ",", ".")
        if self.kind in ("dot", "comma"):
            cells = pc.replace_substring_regex(cells, f"[,{GROUPING}]", "")
        if self.unit == "%":  # Dividing would round twice.
            cells = pc.binary_join_element_wise(cells, "e-2", "")
        if self.kind in _TIME_KINDS:
            cells = spellings.iso_times(cells, self.is_day_first)
        return cells.cast(self.type)


class Survey:
    """Counts a column's cells by the set of forms that each has."""

    def __init__(self, name: str, want: str, known: KnownForms) -> None:
        """`want` is as in `Needs`."""
        self.name, self.want, self._known = name, want, known
        self._counts: Counter[frozenset[str]] = Counter()
        self._examples: dict[frozenset[str], tuple[int, str]] = {}
        self._n_rows, self._is_int64, self._has_values = 0, True, False
        self._durations: set[str] = set()
        self._has_words = False  # Such as "none", which among numbers is missing.
        self._orders: set[str] = set()

    def add(self, cells: pa.Array) -> None:
        if self.want in ("id", "text"):
            if self._is_int64 and self.want == "id":
                filled = cells.filter(pc.not_equal(cells, ""))
                self._has_values |= len(filled) > 0
                self._is_int64 = _are_plain_integers(filled)
            return
        cleaned = trimmed(cells, MISSING_NUMBER)
        if cleaned.null_count and self.want == "category":
            self._has_words |= cleaned.null_count > trimmed(cells, MISSING_TEXT).null_count
        shapes = _shapes(cleaned).dictionary_encode()
        counts = pc.value_counts(shapes.indices.drop_null())
        forms = _forms_of(shapes.dictionary, self._known)
        for shape, count in zip(*(part.to_pylist() for part in counts.flatten())):
            key = forms[shape]
            self._counts[key] += count
            if key not in self._examples:
                row = pc.index(shapes.indices, shape).as_py()
                self._examples[key] = (self._n_rows + row + 1, cleaned[row].as_py())
        if self._is_int64 and self._all("whole"):
            try:
                cleaned.cast(pa.int64())
            except pa.ArrowInvalid:
                self._is_int64 = False
        if any("year last" in forms for forms in self._counts):
            is_shown = {
                first: pc.any(matches(cleaned, form)).as_py() for first, form in _ORDERS.items()
            }
            self._orders |= {first for first in is_shown if is_shown[first]}
        if len(self._durations) <= MAX_ARMS and self._all("duration"):
            self._durations.update(cleaned.drop_null().unique()[: MAX_ARMS + 1].to_pylist())
        self._n_rows += len(cells)

    def _all(self, kind: str) -> bool:
        return all(forms & _READABLE[kind] for forms in self._counts)

    def _first(self, keys: list[frozenset[str]]) -> str:
        row, text = min(self._examples[key] for key in keys)
        return f"{text!r} in data row {row:,}"

    @property
    def decimal(self) -> str | None:
        """The decimal mark, if this column's numbers can be read in only one way."""
        if self._all("dot") != self._all("comma"):
            return "dot" if self._all("dot") else "comma"
        return None

    @property
    def has_commas(self) -> bool:
        return self._all("comma") and any(
            "comma" in count and "dot" not in count for count in self._counts
        )

    @property
    def has_leading_zeros(self) -> bool:
        return any("padded" in forms for forms in self._counts)

    @property
    def _units(self) -> set[str]:
        return {
            form[len(_UNIT) :] for forms in self._counts for form in forms if form.startswith(_UNIT)
        }

    def reading(self, decimal: str | None, levels: tuple[str, ...]) -> Reading:
        """`decimal` is "dot" or "comma", if that is known for columns that do not show it."""
        want, is_whole = self.want, self._all("whole") and self._is_int64
        if want == "id":
            return Reading("whole" if is_whole and self._has_values else "written")
        if want == "text" or (want == "category" and (self._has_words or self._units)):
            return Reading("text", levels)
        if is_whole:
            return Reading("whole" if self._counts else "dot")
        if self._all("dot") or self._all("comma"):
            return self._number(want, decimal)
        if self._all("boolean") or (
            want == "number" and all("answer" in forms for forms in self._counts)
        ):
            return Reading("boolean")
        # A few, such as "7 days" and "14 days", may be the names of arms.
        if want == "any" and self._all("duration") and len(self._durations) > MAX_ARMS:
            return Reading("duration")
        for kind in (kind for kind in _TIME_KINDS if self._all(kind)):
            is_unsure = len(self._orders) != 1 and any(
                "year last" in forms for forms in self._counts
            )
            if not is_unsure:
                return Reading(kind, is_day_first="day" in self._orders)
            if want != "category":
                raise DataError(
                    f"Column {self.name!r} needs ISO dates, such as 2026-01-31: its values do not "
                    f"show whether the day comes first in {self._first(list(self._counts))}."
                )
        numeric = {"dot", "comma", "numeric", *_TIME_KINDS}
        n_numeric = sum(count for forms, count in self._counts.items() if forms & numeric)
        if want == "number" or (want == "any" and 2 * n_numeric > self._counts.total()):
            raise self._unreadable(want)
        return Reading("text")

    def _unreadable(self, want: str) -> DataError:
        def n_readable(kind: str) -> int:
            return sum(n for forms, n in self._counts.items() if forms & _READABLE[kind])

        commonest = _READABLE[max(_READABLE, key=n_readable)]
        odd = self._first(
            [count for count in self._counts if not count & commonest] or list(self._counts)
        )
        if want == "number":
            return DataError(
                f"Column {self.name!r} should hold numbers, but has {odd}. Correct it."
            )
        return DataError(
            f"Column {self.name!r} should hold numbers or ISO dates, but has {odd}. Correct the "
            "file or, if the values are categories, list it in categorical_features."
        )

    def _number(self, want: str, decimal: str | None) -> Reading:
        padded = [forms for forms in self._counts if "padded" in forms]
        are_digits = all(forms & {"padded", "whole"} for forms in self._counts)
        if want != "number" and are_digits:  # Too long for an integer, or with leading zeros.
            if want == "any":
                reason = "leading zeros" if padded else "numbers beyond 64 bits"
                warn(f"Column {self.name!r} has {reason}, so it is read as codes, not as numbers.")
            return Reading("text")
        units = self._units - {""}
        is_mixed = "%" in units and not all(_UNIT + "%" in forms for forms in self._counts)
        if len(units) > 1 or is_mixed:
            raise DataError(
                f"Column {self.name!r} has amounts in {listing(sorted(units))}"
                f"{' and plain numbers' * is_mixed}; convert them to one unit."
            )
        grouped = [forms for forms in self._counts if forms & {"dot grouped", "comma grouped"}]
        marked = [forms for forms in grouped if len(forms & {"dot", "comma"}) == 1]
        if self.decimal is None and marked and decimal is None:
            raise DataError(
                f"Column {self.name!r} has {self._first(marked)}, which could have a decimal mark "
                "or a thousands separator. Name the decimal mark: --decimal . or --decimal ,"
            )
        return Reading(self.decimal or decimal or "dot", unit=max(self._units, default=None))
