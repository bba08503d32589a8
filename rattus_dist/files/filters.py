"""Filters, as every engine applies them. A missing value, null or NaN, passes no comparison."""

import operator
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any, Literal

import pyarrow as pa
import pyarrow.compute as pc

from rattus_dist.batches import STRING_VIEW
from rattus_dist.errors import DataError, listing
from rattus_dist.files.conditions import conditions_in
from rattus_dist.files.source import Reader, Source, is_as_written
from rattus_dist.files.spellings import MEASURED, UTC_NAMES, encodings_of, matches

_ORDERINGS = {"<=": operator.le, ">=": operator.ge, "<": operator.lt, ">": operator.gt}
_TEXT_TYPES = (pa.string(), pa.large_string(), STRING_VIEW)
ISO_DATE = r"^\d{4}-\d\d-\d\d"
# Older Arrow skips row groups only for comparisons, and thousands of those overflow its stack.
_MOST_COMPARISONS = 32
_MOST_PADDED = 12


@dataclass(frozen=True)
class Filter:
    column: str
    operator: str
    texts: tuple[str, ...]
    bare: tuple[str, ...] = ()

    @property
    def is_ordering(self) -> bool:
        return self.operator in _ORDERINGS

    @property
    def is_equality(self) -> bool:
        return self.operator in ("=", "==", "in")

    def text_as(self, schema: pa.Schema) -> Literal["number", "date"] | None:
        """What a column of text must spell, since as text "9" is above "10"."""
        if not (self._type(schema) in _TEXT_TYPES and self.is_ordering):
            return None
        text = self.texts[0]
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

    @property
    def date_form(self) -> str:
        """Times compare as text only if they are spelt as the filter's is, and in its zone."""
        match = re.match(ISO_DATE + r"([T ])[\d:.]+(.*)", self.texts[0])
        if match is None:
            return ISO_DATE
        return rf"{ISO_DATE}{match[1]}\d\d:[\d:.]+{re.escape(match[2])}$"

    def _type(self, schema: pa.Schema) -> pa.DataType:
        if self.column not in schema.names:
            available = [name for name in schema.names if not is_as_written(name)]
            raise DataError(
                f"A filter names {self.column!r}; the table has {listing(available, 20)}."
            )
        kind = schema.field(self.column).type
        return kind.value_type if pa.types.is_dictionary(kind) else kind

    def values(self, schema: pa.Schema) -> pa.Array:
        """The values in the column's type."""
        if not self.texts:
            return pa.nulls(0, self._type(schema))
        kind = pa.float64() if self.text_as(schema) == "number" else self._type(schema)
        if kind in _TEXT_TYPES:
            return self._as_text().cast(pa.large_string() if kind == STRING_VIEW else kind)
        others = [pa.float64()] if pa.types.is_integer(kind) else []
        if pa.types.is_timestamp(kind):
            others = [pa.timestamp(kind.unit)]  # A time without a zone is taken as UTC.
        for attempt in (kind, *others):
            try:
                values = pa.array(self.texts, pa.string()).cast(attempt)
            except pa.ArrowException:
                continue
            if attempt != kind and getattr(kind, "tz", None) not in (None, *UTC_NAMES):
                raise DataError(
                    f"The filter on {self.column!r} names no zone, so it could be in UTC or in the "
                    f"column's {kind.tz}. Write it like 2026-01-31T00:00:00-05:00."
                )
            return values.cast(kind) if pa.types.is_timestamp(kind) else values
        raise DataError(
            f"The filter on {self.column!r} has {listing(self.texts)}, which is no {kind}."
        )

    def _as_text(self) -> pa.Array:
        others: list[str] = []
        if not self.is_ordering:
            others += [spelling for text in self.texts for spelling in encodings_of(text)]
            # A number without quotes goes by its value, so month = 1 finds 01.
            numbers = [text for text in self.bare if re.fullmatch(r"0|[1-9]\d*", text)]
            others += [
                number.zfill(width) for number in numbers for width in range(2, _MOST_PADDED + 1)
            ]
        return pa.array(list(dict.fromkeys([*self.texts, *others])), pa.string())

    def is_on_floats(self, schema: pa.Schema) -> bool:
        return self.text_as(schema) == "number" or pa.types.is_floating(self._type(schema))

    def condition(self, column: Any, values: Any, is_missing: Any) -> Any:
        """For Arrow expressions and Spark columns alike."""
        if not self.texts:
            return is_missing if self.operator == "is null" else ~is_missing
        if self.is_ordering:
            return _ORDERINGS[self.operator](column, values[0]) & ~is_missing
        if len(values) > _MOST_COMPARISONS:
            is_among = column.isin(values)
        else:
            is_among = reduce(operator.or_, (column == value for value in values))
        return (is_among if self.is_equality else ~is_among) & ~is_missing


def parse_filters(texts: str | Sequence[str] | None) -> list[Filter]:
    texts = [texts] if isinstance(texts, str) else texts or []
    return [Filter(*condition) for text in texts for condition in conditions_in(text)]


def arrow_expression(filters: Sequence[Filter], schema: pa.Schema) -> Any:
    conditions = []
    for row_filter in filters:
        column = pc.field(row_filter.column)
        spelt = row_filter.text_as(schema)
        values = row_filter.values(schema)
        if spelt == "date":  # A cast fails on other text, where a comparison would pass it.
            text = column.cast(pa.string())
            fault = f"text that is not spelt like {row_filter.texts[0]}"
            days = pc.utf8_slice_codeunits(text, 0, 10)
            days = pc.if_else(
                pc.match_substring_regex(text, row_filter.date_form), days, pc.scalar(fault)
            )
            conditions.append(days.cast(pa.date32()).is_valid())
        if spelt == "number":
            column = column.cast(pa.string())
        if row_filter.texts and values.type != row_filter._type(schema):
            column = column.cast(values.type, safe=False)
        is_missing = column.is_null()
        if row_filter.is_on_floats(schema):
            is_missing |= column.is_nan()
        conditions.append(row_filter.condition(column, values, is_missing))
    return reduce(operator.and_, conditions) if conditions else None


def filtered(source: Source, filters: Sequence[Filter]) -> Source:
    """For a source that cannot skip rows by itself."""
    if not filters:
        return source
    keep = arrow_expression(filters, source.schema)
    names = [condition.column for condition in filters]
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
