"""Some columns as the terms of a linear regression."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from rattus_dist.errors import DataError
from rattus_dist.evaluation.rows import Columns
from rattus_dist.kernels.compiled import Array
from rattus_dist.reading.column_values import ColumnValues
from rattus_dist.reading.columns import LABEL_KINDS, TIME_KINDS, labels, numbers
from rattus_dist.reading.roles import is_attached

MOST_TERMS = 64


@dataclass(frozen=True)
class _Term:
    name: str
    column: str
    level: str | None = None
    is_missing: bool = False
    centre: float = 0.0
    """Subtracted from a number while summing. A missing number counts as this."""

    def values_in(self, batch: pa.RecordBatch, is_label: bool) -> Array:
        if is_label:
            known = pa.array([self.level or ""], pa.large_string())
            positions = labels(batch[self.column]).positions_in(known, 1, 2)
            return positions == (2 if self.is_missing else 0)
        values = numbers(batch[self.column], self.column).astype(float)
        if np.isinf(values).any():
            raise DataError(f"Column {self.column!r} has infinite values.")
        return np.isnan(values) if self.is_missing else np.nan_to_num(values - self.centre)


@dataclass(frozen=True)
class Design:
    terms: tuple[_Term, ...]
    categories: frozenset[str]

    @classmethod
    def from_values(cls, by_column: Mapping[str, ColumnValues]) -> "Design":
        terms = []
        for name, column in by_column.items():
            title = name[1:-1] if is_attached(name) else name
            if column.kind in TIME_KINDS:
                raise DataError(
                    f"Column {name!r} holds times; turn them into numbers, such as days."
                )
            if column.kind in LABEL_KINDS:
                terms += [_Term(f"{title}={level}", name, level) for level in column.levels[1:]]
            else:
                middle = np.sort(column.values)[len(column.values) // 2]
                terms.append(_Term(title, name, centre=float(middle)))
            terms += [_Term(f"{title} is missing", name, is_missing=True)] * bool(column.n_missing)
        if len(terms) > MOST_TERMS:
            raise DataError(
                f"These features make over {MOST_TERMS} terms, as each level of a category is one."
            )
        return cls(
            tuple(terms), frozenset(k for k, v in by_column.items() if v.kind in LABEL_KINDS)
        )

    @property
    def columns(self) -> Columns:
        return Columns(
            {"terms": len(self.terms)}, self._values, {term.column: "any" for term in self.terms}
        )

    def _values(self, batch: pa.RecordBatch) -> Array:
        by_term = [term.values_in(batch, term.column in self.categories) for term in self.terms]
        return np.array(by_term, float).reshape(len(by_term), len(batch))

    @property
    def names(self) -> list[str]:
        return ["intercept", *(term.name for term in self.terms)]

    def shift(self, weights: Array) -> Array:
        """Moves the intercept from the centres to 0. `weights` are the sums of the terms.

        Where a category's first level has no rows, its next one with any takes that place. Its
        own line is then all zeros.
        """
        shift = np.eye(1 + len(self.terms))
        shift[0, 1:] = [-term.centre for term in self.terms]
        for column in self.categories:
            places = [
                k for k, term in enumerate(self.terms, 1) if term.column == column and weights[k]
            ]
            if places and weights[places].sum() > (1 - 1e-9) * weights[0]:
                shift[0, places[0]] = 1
                shift[places, places[0]] -= 1
        return shift

    @property
    def levels(self) -> Array:
        """(2, terms, terms): what gives the rows of a level, and of its column's first one."""
        columns = np.array([None, *(term.column for term in self.terms)])
        is_level = np.array([column in self.categories for column in columns])[:, None]
        first = np.eye(len(columns))[0] - (columns[:, None] == columns)
        return np.array([np.eye(len(columns)), first]) * is_level
