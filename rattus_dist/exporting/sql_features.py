"""A model's features in SQL: tests of their values, and their codes."""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
from sqlglot import exp

from rattus_dist.exporting.sql_query import Query, Sql, at, case, cast, double, folded, whole
from rattus_dist.kernels.compiled import Array
from rattus_dist.reading.binning import Feature
from rattus_dist.reading.columns import TIME_KINDS
from rattus_dist.reading.levels import FIRST_RARE_LEVEL, MISSING, OTHER

_TYPES = {
    "boolean": "BOOLEAN",
    "text": "TEXT",
    "date": "DATE",
    "timestamp": "TIMESTAMPNTZ",
    "instant": "TIMESTAMPTZ",
}


class SqlFeature:
    def __init__(self, query: Query, feature: Feature, is_shared: bool) -> None:
        """A shared value is computed once, which takes one more step."""
        self._query, self._feature, self._is_shared = query, feature, is_shared

    @cached_property
    def _has_long_ids(self) -> bool:
        """Whole numbers that a double could not tell apart."""
        levels = self._feature.known.own.index if self._feature.kind == "code" else ()
        return any(level.lstrip("-").isdigit() and abs(int(level)) > 2**53 for level in levels)

    def _cleaned(self) -> Sql:
        """Null where it is missing."""
        kind, query = self._feature.kind, self._query
        if kind == "empty":
            return cast(exp.Null(), "DOUBLE")
        column = query.column(self._feature.name)
        if kind in _TYPES:
            return cast(column, _TYPES[kind])
        if kind == "duration" or self._has_long_ids:
            return column
        # In all three dialects NaN equals itself.
        return exp.Nullif(this=cast(column, "DOUBLE"), expression=cast(query.text("NaN"), "DOUBLE"))

    @cached_property
    def _helper(self) -> str:
        return self._query.helper(self._cleaned())

    def _value(self) -> Sql:
        return at(self._helper) if self._is_shared else self._cleaned()

    def _is_missing(self) -> Sql:
        return exp.Is(this=self._value(), expression=exp.Null())

    def _edge(self, edge: float) -> Sql:
        kind = self._feature.kind
        if kind == "duration":
            length = exp.Literal.string(str(math.floor(edge)))
            return exp.Interval(this=length, unit=exp.var("MICROSECOND"))
        if kind not in TIME_KINDS:
            return _short(edge)
        moment = np.datetime64(math.floor(edge), "us")
        text = str(moment.astype("datetime64[D]") if kind == "date" else moment).replace("T", " ")
        return cast(exp.Literal.string(text + "+00:00" * (kind == "instant")), _TYPES[kind])

    def _is_up_to(self, code: int) -> Sql:
        return exp.LTE(this=self._value(), expression=self._edge(self._feature.edges[code - 1]))

    @cached_property
    def _numbers(self) -> dict[object, int]:
        """The level number of each value that is known, in any spelling."""
        known, kind = self._feature.known, self._feature.kind
        by_text = dict(zip(known.own.index, known.own.tolist()))
        if kind == "boolean":
            return {text == "True": number for text, number in by_text.items()}
        if kind == "text":
            by_text, has_nul = known.synonyms | by_text, self._query.dialect != "postgres"
            return {text: number for text, number in by_text.items() if has_nul or "\0" not in text}
        return dict(known.by_number.items())

    def _is_among(self, values: Sequence[object]) -> Sql:
        self._query.count(len(values), "levels")
        return exp.In(
            this=self._value(), expressions=[literal(self._query, value) for value in values]
        )

    def divided(self, is_left: Array, left: Sql, right: Sql) -> Sql:
        """The one or the other, by a mask of the codes. Of numbers, the lower ones go left."""
        if self._feature.is_categorical:
            if is_left[OTHER]:
                is_left, left, right = ~is_left, right, left
            values = [k for k, number in self._numbers.items() if is_left[_code_of(number)]]
            tests = [self._is_among(values)] if values else []
            tests += [self._is_missing()] if is_left[_code_of(self._feature.known.of_null)] else []
        else:
            if is_left[self._feature.n_codes - 1]:
                is_left, left, right = ~is_left, right, left
            n_left = int(is_left[1 : self._feature.n_codes].sum())
            tests = [self._is_up_to(n_left)] if n_left else []
            tests += [self._is_missing()] if is_left[MISSING] else []
        return case([(folded(exp.Or, tests), left)], right) if tests else right

    def by_level(self, code_of: Callable[[int], int]) -> Sql:
        """A whole number for each level number."""
        groups, otherwise = defaultdict(list), code_of(OTHER)
        for value, number in self._numbers.items():
            groups[code_of(number)].append(value)
        pairs = [
            (self._is_among(values), whole(k)) for k, values in groups.items() if k != otherwise
        ]
        missing = self._is_missing(), whole(code_of(self._feature.known.of_null))
        return case([missing, *pairs], whole(otherwise))

    def _searched(self, low: int, high: int) -> Sql:
        if low == high:
            return whole(low)
        middle = (low + high) // 2
        lower = self._is_up_to(middle), self._searched(low, middle)
        return case([lower], self._searched(middle + 1, high))

    def code(self) -> Sql:
        if self._feature.is_categorical:
            return self.by_level(_code_of)
        self._query.count(5 * len(self._feature.edges), "features")
        missing = self._is_missing(), whole(MISSING)
        return case([missing], self._searched(1, self._feature.n_codes - 1))


def _code_of(level_number: int) -> int:
    return level_number if level_number < FIRST_RARE_LEVEL else OTHER


def _short(number: float) -> Sql:
    """As people write it, if every database makes the same double of that."""
    if math.isinf(number):
        return cast(exp.Literal.string(f"{'-' * (number < 0)}Infinity"), "DOUBLE")
    text = repr(float(number)).removesuffix(".0")
    return exp.Literal(this=text, is_string=False) if len(text) <= 12 else double(number)


def literal(query: Query, value: object) -> Sql:
    if isinstance(value, bool):
        return exp.Boolean(this=value)
    if isinstance(value, int):
        return whole(value)
    return _short(value) if isinstance(value, float) else query.text(str(value))
