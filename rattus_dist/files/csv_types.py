"""What a CSV column holds, judged from all its cells, so that numbers never become categories."""

from collections import Counter
from dataclasses import dataclass

import pyarrow as pa
import pyarrow.compute as pc

from rattus_dist.errors import DataError, warn

MISSING_TEXT = ["", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "null", "<NA>", "\\N"]
# Among text these may be meant, as the name of an arm or a level.
_MISSING_NUMBER = [*MISSING_TEXT, "None", "none", "na", "NaT", "Null", "-", ".", "?"]
_GROUPING = " \u00a0\u202f'"
_MONTH = r"(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"


def _number(mark: str) -> str:
    return rf"[-+]?((\d+[{mark}]?\d*|[{mark}]\d+)([eE][-+]?\d+)?|(?i:inf(inity)?))"


def _grouped(mark: str, separator: str) -> str:
    return rf"[-+]?[1-9]\d{{0,2}}([{separator}{_GROUPING}]\d{{3}})+([{mark}]\d*)?"


_FORMS = {
    "whole": r"0|-?[1-9]\d*",
    "padded": r"0\d+",
    "dot": _number("."),
    "comma": _number(","),
    "dot grouped": _grouped(".", ","),
    "comma grouped": _grouped(",", "."),
    "boolean": r"(?i:true|false)",
    "date": r"\d{4}-\d\d-\d\d",
    "timestamp": r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d(:\d\d(\.\d+)?)?",
    "instant": r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d(:\d\d(\.\d+)?)?(Z|[-+]\d\d(:?\d\d)?)",
    # Amounts, percentages and dates in other spellings.
    "numeric": rf"""["'=(]*[-+\x{{2212}}]?(\p{{Sc}} ?)?[-+]?\d[\d.,{_GROUPING}]*"""
    r"""(\p{Sc}|%|-)?[")]*"""
    r"|\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}([T ].*)?"
    rf"|(\d\d?[-. ]+{_MONTH}|{_MONTH} \d\d?)[-, ]+\d{{2,4}}([T ].*)?",
}
_TYPES = {
    "whole": pa.int64(),
    "dot": pa.float64(),
    "comma": pa.float64(),
    "boolean": pa.bool_(),
    "date": pa.date32(),
    "timestamp": pa.timestamp("us"),
    "instant": pa.timestamp("us", "UTC"),
    "text": pa.string(),
    "written": pa.string(),
}
_READABLE = {
    "whole": {"whole"},
    "dot": {"dot", "dot grouped"},
    "comma": {"comma", "comma grouped"},
    "boolean": {"boolean"},
    "date": {"date"},
    "timestamp": {"date", "timestamp"},
    "instant": {"instant"},
}


def _cleaned(cells: pa.Array, missing: list[str]) -> pa.Array:
    cells = pc.utf8_trim_whitespace(cells)
    return pc.if_else(pc.is_in(cells, pa.array(missing)), pa.scalar(None, pa.string()), cells)


def _matches(cells: pa.Array, form: str) -> pa.Array:
    return pc.match_substring_regex(cells, f"^({_FORMS[form]})$")


@dataclass(frozen=True)
class Reading:
    """How to turn one column's cells into values."""

    kind: str
    levels: tuple[str, ...] = ()

    @property
    def type(self) -> pa.DataType:
        return _TYPES[self.kind]

    def parse(self, cells: pa.Array) -> pa.Array:
        if self.kind == "written":
            return pc.if_else(pc.equal(cells, ""), pa.scalar(None, pa.string()), cells)
        if self.kind == "text":
            is_known = pc.is_in(cells, pa.array(self.levels, pa.string()))
            return pc.if_else(is_known, cells, _cleaned(cells, MISSING_TEXT))
        cells = _cleaned(cells, _MISSING_NUMBER)
        if self.kind == "comma":
            cells = pc.replace_substring(pc.replace_substring(cells, ".", ""), ",", ".")
        if self.kind in ("dot", "comma"):
            cells = pc.replace_substring_regex(cells, f"[,{_GROUPING}]", "")
        if self.kind in ("timestamp", "instant"):
            cells = pc.replace_substring_regex(cells, r"(\.\d{6})\d+", r"\1")
        return cells.cast(self.type)


class Survey:
    """Counts a column's cells by the set of forms that each has."""

    def __init__(self, name: str) -> None:
        self.name = name
        self._counts: Counter[frozenset[str]] = Counter()
        self._examples: dict[frozenset[str], tuple[int, str]] = {}
        self._n_rows, self._is_int64, self._is_tidy = 0, True, True
        self._has_words = False  # Such as "none", which among numbers is missing.

    def add(self, cells: pa.Array) -> None:
        cleaned = _cleaned(cells, _MISSING_NUMBER)
        self._has_words |= cleaned.null_count > _cleaned(cells, MISSING_TEXT).null_count
        self._is_tidy &= cleaned.fill_null("").equals(cells)
        # The forms ignore the length of a long run of digits, and which of 1 to 9 a digit is.
        shapes = pc.replace_substring_regex(cleaned, r"(\d)\d{7,}", r"\11111111")
        shapes = pc.replace_substring_regex(shapes, "[2-9]", "1").dictionary_encode()
        counts = pc.value_counts(shapes.indices.drop_null())
        forms = {form: _matches(shapes.dictionary, form).to_pylist() for form in _FORMS}
        for shape, count in zip(*(part.to_pylist() for part in counts.flatten())):
            key = frozenset(form for form, found in forms.items() if found[shape])
            self._counts[key] += count
            if key not in self._examples:
                row = pc.index(shapes.indices, shape).as_py()
                self._examples[key] = (self._n_rows + row + 1, cleaned[row].as_py())
        if self._is_int64 and self._all("whole"):
            try:
                cleaned.cast(pa.int64())
            except pa.ArrowInvalid:
                self._is_int64 = False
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
            "comma" in one and "dot" not in one for one in self._counts
        )

    @property
    def has_leading_zeros(self) -> bool:
        return any("padded" in forms for forms in self._counts)

    def reading(self, want: str, decimal: str | None, levels: tuple[str, ...]) -> Reading:
        """`want` is as in `Needs`; `decimal` is the file's mark, "dot" or "comma", if known."""
        is_whole = self._all("whole") and self._is_int64
        if want == "id":
            return Reading("whole" if is_whole and self._is_tidy and self._counts else "written")
        if want == "text" or (want == "category" and self._has_words):
            return Reading("text", levels)
        if is_whole:
            return Reading("whole" if self._counts else "dot")
        if self._all("dot") or self._all("comma"):
            return self._number(want, decimal)
        for kind in ("boolean", "date", "timestamp", "instant"):
            if self._all(kind):
                return Reading(kind)
        numeric = {"dot", "comma", "numeric"}
        n_numeric = sum(count for forms, count in self._counts.items() if forms & numeric)
        if want == "number" or (want == "any" and 2 * n_numeric > self._counts.total()):
            kind = max(
                _READABLE,
                key=lambda one: sum(
                    n for forms, n in self._counts.items() if forms & _READABLE[one]
                ),
            )
            odd = [forms for forms in self._counts if not forms & _READABLE[kind]]
            raise DataError(
                f"Column {self.name!r} should hold numbers or ISO dates, but has "
                f"{self._first(odd)}. Correct the file or, if the values are categories, "
                "list it in categorical_features."
            )
        return Reading("text")

    def _number(self, want: str, decimal: str | None) -> Reading:
        padded = [forms for forms in self._counts if "padded" in forms]
        are_digits = all(forms & {"padded", "whole"} for forms in self._counts)
        if want != "number" and are_digits:  # Too long for an integer, or with leading zeros.
            if want == "any":
                found = self._first(padded) if padded else "numbers beyond 64 bits"
                warn(f"Column {self.name!r} has {found}, so it is read as codes, not as numbers.")
            return Reading("text")
        grouped = [forms for forms in self._counts if forms & {"dot grouped", "comma grouped"}]
        marked = [forms for forms in grouped if len(forms & {"dot", "comma"}) == 1]
        if self.decimal is None and decimal is None and marked:
            raise DataError(
                f"Column {self.name!r} has {self._first(marked)}, which could have a decimal mark "
                "or a thousands separator. Name the decimal mark: --decimal . or --decimal ,"
            )
        return Reading(self.decimal or decimal or "dot")
