"""Row filters such as "day >= 2026-01-01" or "country in (DE, FR)". A null passes none."""

import csv
import operator
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from rattus_dist.errors import DataError, ParameterError, listing
from rattus_dist.files.source import Reader, Source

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


@dataclass(frozen=True)
class Filter:
    column: str
    operator: str
    texts: tuple[str, ...]

    @classmethod
    def parse(cls, text: str) -> "Filter":
        if found := _MEMBERSHIP.fullmatch(text):
            quote = '"' if found[3].lstrip().startswith('"') else "'"
            texts = next(csv.reader([found[3]], quotechar=quote, skipinitialspace=True))
            return cls(found[1].strip("`"), found[2].lower(), tuple(one.strip() for one in texts))
        found = _COMPARISON.fullmatch(text)
        if found and (value := re.fullmatch(r"""'([^']*)'|"([^"]*)"|([^'"<>=]+)""", found[3])):
            return cls(found[1].strip("`"), found[2], (value[value.lastindex or 0],))
        raise ParameterError(
            f'Cannot read the filter {text!r}. Write one condition per filter, such as "day >= '
            '2026-01-01" or "country in (DE, FR)".'
        )

    def values(self, schema: pa.Schema) -> pa.Array:
        """The values in the column's type."""
        if self.column not in schema.names:
            raise DataError(
                f"A filter names {self.column!r}; the table has {listing(schema.names, 20)}."
            )
        kind = schema.field(self.column).type
        kind = kind.value_type if pa.types.is_dictionary(kind) else kind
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
            return reduce(operator.or_, (column == value for value in values))
        if self.operator == "not in":
            return reduce(operator.and_, (column != value for value in values))
        return _OPERATORS[self.operator](column, values[0])


def parse_filters(texts: str | Sequence[str] | None) -> list[Filter]:
    return [Filter.parse(text) for text in ([texts] if isinstance(texts, str) else texts or [])]


def arrow_expression(filters: Sequence[Filter], schema: pa.Schema) -> Any:
    conditions = [one.condition(pc.field(one.column), list(one.values(schema))) for one in filters]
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
        yield from pa.Table.from_batches([batch]).filter(keep).select(columns).to_batches()
