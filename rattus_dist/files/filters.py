"""Row filters such as "day >= 2026-01-01" or "country in (DE, FR)". A null passes none."""

import csv
import operator
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import UTC, date, datetime, timedelta
from functools import partial, reduce
from typing import Any, Literal

import pyarrow as pa
import pyarrow.compute as pc

from rattus_dist.errors import DataError, ParameterError, listing
from rattus_dist.files.source import Reader, Source, is_as_written
from rattus_dist.files.spellings import MEASURED, matches

_OPERATORS = {
    "==": operator.eq,
    "!=": operator.ne,
    "<=": operator.le,
    ">=": operator.ge,
    "=": operator.eq,
    "<": operator.lt,
    ">": operator.gt,
}
_COMPARISON = re.compile(rf"\s*(`.+`|[^<>=!]+?)\s*({'|'.join(_OPERATORS)})\s*([^<>=\s].*?)\s*")
_MEMBERSHIP = re.compile(r"\s*(`.+`|[^<>=!]+?)\s+(not in|in)\s*\((.+)\)\s*", re.IGNORECASE)
ISO_DATE = r"^\d{4}-\d\d-\d\d"
_FROM_TODAY = re.compile(r"today(?:\s*([-+])\s*(\d{1,5})(?:\s*days?)?)?", re.IGNORECASE)
_MOST_CHARACTERS = 100_000


def today() -> date:
    """In UTC, as a filter's times are."""
    return datetime.now(UTC).date()


def with_date(text: str, day: date) -> str:
    """With `today - 30` as the date that it means. `status = today` compares with a word."""
    found = _COMPARISON.fullmatch(text) if len(text) <= _MOST_CHARACTERS else None
    if found is None:
        return text
    offset, is_ordering = _FROM_TODAY.fullmatch(found[3]), found[2][0] in "<>"
    if offset is None and is_ordering and re.match(r"today\b", found[3], re.IGNORECASE):
        raise ParameterError(f'Cannot read the filter {text!r}. Count in days: "today - 30".')
    if offset is None or not (offset[1] or is_ordering):
        return text
    days = int(offset[1] + offset[2]) if offset[1] else 0
    return f"{text[: found.start(3)]}{day + timedelta(days)}"


def with_dates(texts: Sequence[str]) -> list[str]:
    """For work that may last past midnight, and that records what it read."""
    day = today()
    return [with_date(text, day) for text in texts]


@dataclass(frozen=True)
class Filter:
    column: str
    operator: str
    texts: tuple[str, ...]

    @classmethod
    def parse(cls, text: str) -> "Filter":
        if not isinstance(text, str) or len(text) > _MOST_CHARACTERS or re.search("[\r\n]", text):
            raise ParameterError(
                f'A filter is a line of text such as "age > 30"; got {text!r:.60}.'
            )
        if found := _MEMBERSHIP.fullmatch(text):
            quote = '"' if found[3].lstrip().startswith('"') else "'"
            texts = next(csv.reader([found[3]], quotechar=quote, skipinitialspace=True))
            return cls(found[1].strip("`"), found[2].lower(), tuple(one.strip() for one in texts))
        found = _COMPARISON.fullmatch(with_date(text, today()))
        if found and (value := re.fullmatch(r"""'([^']*)'|"([^"]*)"|([^'"<>=]+)""", found[3])):
            return cls(found[1].strip("`"), found[2], (value[value.lastindex or 0],))
        raise ParameterError(
            f'Cannot read the filter {text!r}. Write one condition per filter, such as "day >= '
            '2026-01-01" or "country in (DE, FR)".'
        )

    @property
    def is_ordering(self) -> bool:
        return self.operator[0] in "<>"

    def text_as(self, schema: pa.Schema) -> Literal["number", "date"] | None:
        """What a column of text must spell, since as text "9" is above "10"."""
        text, is_text = self.texts[0], self._type(schema) in (pa.string(), pa.large_string())
        if not (is_text and self.is_ordering):
            return None
        if re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", text):
            return "number"
        if re.match(ISO_DATE, text):
            return "date"
        if matches(pa.array([text]), MEASURED)[0].as_py():
            raise DataError(
                f"The filter on {self.column!r} would compare {text!r} as text. Write a plain "
                "number, or a date such as 2026-01-31."
            )
        return None

    def _type(self, schema: pa.Schema) -> pa.DataType:
        if self.column not in schema.names:
            own = [name for name in schema.names if not is_as_written(name)]
            raise DataError(f"A filter names {self.column!r}; the table has {listing(own, 20)}.")
        kind = schema.field(self.column).type
        return kind.value_type if pa.types.is_dictionary(kind) else kind

    def values(self, schema: pa.Schema) -> pa.Array:
        """The values in the column's type."""
        kind = pa.float64() if self.text_as(schema) == "number" else self._type(schema)
        others = [pa.float64()] if pa.types.is_integer(kind) else []
        if pa.types.is_timestamp(kind):
            others = [pa.timestamp(kind.unit)]  # A time without a zone is taken as UTC.
        for attempt in (kind, *others):
            try:
                values = pa.array(self.texts).cast(attempt)
                return values.cast(kind) if pa.types.is_timestamp(kind) else values
            except pa.ArrowException:
                continue
        raise DataError(
            f"The filter on {self.column!r} has {listing(self.texts)}, which is no {kind}."
        )

    def condition(self, column: Any, values: Sequence[Any]) -> Any:
        """For Arrow expressions and Spark columns alike."""
        if self.operator == "in":
            return _joined(operator.or_, [column == value for value in values])
        if self.operator == "not in":
            return _joined(operator.and_, [column != value for value in values])
        return _OPERATORS[self.operator](column, values[0])


def _joined(join: Any, conditions: list[Any]) -> Any:
    """As a balanced tree, since a long chain overflows the engines' stacks."""
    half = len(conditions) // 2
    return (
        join(_joined(join, conditions[:half]), _joined(join, conditions[half:]))
        if half
        else conditions[0]
    )


def parse_filters(texts: str | Sequence[str] | None) -> list[Filter]:
    return [Filter.parse(text) for text in ([texts] if isinstance(texts, str) else texts or [])]


def arrow_expression(filters: Sequence[Filter], schema: pa.Schema) -> Any:
    conditions = []
    for one in filters:
        column, spelt = pc.field(one.column), one.text_as(schema)
        if spelt == "date":  # A cast fails on other text, where a comparison would pass it.
            days = pc.utf8_slice_codeunits(column.cast(pa.string()), 0, 10)
            conditions.append(days.cast(pa.date32()).is_valid())
        if spelt == "number":
            column = column.cast(pa.string()).cast(pa.float64())
        conditions.append(one.condition(column, list(one.values(schema))))
    return reduce(operator.and_, conditions) if conditions else None


def filtered(source: Source, filters: Sequence[Filter]) -> Source:
    """For a source that cannot skip rows by itself."""
    if not filters:
        return source
    keep, names = arrow_expression(filters, source.schema), [one.column for one in filters]
    return replace(source, readers=[partial(_read, read, keep, names) for read in source.readers])


def _read(
    read: Reader, keep: Any, names: list[str], columns: Sequence[str]
) -> Iterator[pa.RecordBatch]:
    for batch in read(list(dict.fromkeys([*columns, *names]))):
        try:
            kept = pa.Table.from_batches([batch]).filter(keep)
        except pa.ArrowException as error:
            raise DataError(f"Cannot apply the filter on {listing(names)}: {error}") from None
        yield from kept.select(columns).to_batches()
