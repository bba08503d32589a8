"""The best linear projection of the effect: a regression of the AIPW scores on features.

Semenova and Chernozhukov (2021), "Debiased machine learning of conditional average treatment
effects and other causal functions". The errors are the sandwich's, by row or by cluster.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa

from rattus_dist.errors import DataError, listing
from rattus_dist.evaluation.fields import Fields
from rattus_dist.evaluation.rows import Columns, EvaluationRows
from rattus_dist.inference.estimation import critical_value
from rattus_dist.inference.totals import Summands, Totals, summed
from rattus_dist.kernels.blocks import Block
from rattus_dist.kernels.compiled import Array
from rattus_dist.kernels.draws import CLUSTER_GROUPS, Stream, draw_groups, seeds
from rattus_dist.reading.column_values import ColumnValues
from rattus_dist.reading.columns import LABEL_KINDS, TIME_KINDS, labels, numbers

MOST_TERMS = 64
_LEAST_EIGENVALUE = 1e-11


@dataclass(frozen=True)
class _Term:
    name: str
    column: str
    level: str | None = None
    is_missing: bool = False
    centre: float = 0.0
    """Subtracted from a number while summing. A missing number counts as this."""

    def of(self, batch: pa.RecordBatch, is_label: bool) -> Array:
        if is_label:
            known = pa.array([self.level or ""], pa.large_string())
            found = labels(batch[self.column]).positions_in(known, 1, 2)
            return found == (2 if self.is_missing else 0)
        values = numbers(batch[self.column], self.column).astype(float)
        if np.isinf(values).any():
            raise DataError(f"Column {self.column!r} has infinite values.")
        return np.isnan(values) if self.is_missing else np.nan_to_num(values - self.centre)


@dataclass(frozen=True)
class Design:
    terms: tuple[_Term, ...]
    categories: frozenset[str]

    @classmethod
    def of(cls, found: Mapping[str, ColumnValues]) -> "Design":
        terms = []
        for name, own in found.items():
            if own.kind in TIME_KINDS:
                raise DataError(
                    f"Column {name!r} holds times; turn them into numbers, such as days."
                )
            if own.kind in LABEL_KINDS:
                terms += [_Term(f"{name}={level}", name, level) for level in own.levels[1:]]
            else:
                middle = np.sort(own.values)[len(own.values) // 2]
                terms.append(_Term(name, name, centre=float(middle)))
            terms += [_Term(f"{name} is missing", name, is_missing=True)] * bool(own.n_missing)
        if len(terms) > MOST_TERMS:
            raise DataError(
                f"These features make over {MOST_TERMS} terms, as each level of a category is one."
            )
        return cls(tuple(terms), frozenset(k for k, v in found.items() if v.kind in LABEL_KINDS))

    @property
    def columns(self) -> Columns:
        return Columns(
            {"terms": len(self.terms)}, self._values, {one.column: "any" for one in self.terms}
        )

    def _values(self, batch: pa.RecordBatch) -> Array:
        found = [one.of(batch, one.column in self.categories) for one in self.terms]
        return np.array(found, float).reshape(len(found), len(batch))

    def projection(self, rows: EvaluationRows, alpha: float) -> pd.DataFrame:
        names, fields = ["intercept", *(one.name for one in self.terms)], rows.fields
        width, n_effects = len(names), fields.n_arms - 1
        normal = Totals((width + n_effects, width), partial(_normal_equations, fields))
        gram, moments = np.split(summed(rows.blocks, [normal], "Projecting")[0], [width])
        inverse = _inverse(gram, names)
        coefficients = moments @ inverse
        meat, df = _meat(rows, coefficients)
        # The intercept is moved from the centres to 0.
        shift = np.eye(width)
        shift[0, 1:] = [-one.centre for one in self.terms]
        bread = shift @ inverse
        value = shift @ coefficients.T
        se = np.sqrt(np.einsum("ij,ajk,ik->ia", bread, meat, bread).clip(0))
        margin = critical_value(alpha, df) * se
        columns = {"value": value, "se": se, "lower": value - margin, "upper": value + margin}
        index = pd.MultiIndex.from_product([names, rows.arms.values[1:]], names=["term", "arm"])
        return pd.DataFrame({name: one.ravel() for name, one in columns.items()}, index)


def _design(fields: Fields, block: Block) -> Array:
    return np.vstack([np.ones(len(block)), fields.part("terms", block)])


def _normal_equations(fields: Fields, block: Block) -> Summands:
    design = _design(fields, block)
    weighted = design * fields.sample_weights(block)
    for k, column in enumerate([*design, *fields.linearised(block)]):
        yield k, weighted * column


def _inverse(gram: Array, names: list[str]) -> Array:
    scales = np.sqrt(gram.diagonal()).clip(1e-300)
    values, vectors = np.linalg.eigh(gram / scales / scales[:, None])
    if values[0] < _LEAST_EIGENVALUE:
        tied = [name for name, part in zip(names, vectors[:, 0]) if abs(part) > 1e-3]
        raise DataError(f"The terms {listing(tied)} are constant or follow from each other.")
    return (vectors / values) @ vectors.T / scales / scales[:, None]


def _influences(fields: Fields, coefficients: Array, block: Block) -> Array:
    """(effects, terms, rows)."""
    design = _design(fields, block)
    fitted = sum(column * own[:, None] for column, own in zip(design, coefficients.T))
    return ((fields.linearised(block) - fitted) * fields.sample_weights(block))[:, None] * design


def _by_row(fields: Fields, coefficients: Array, block: Block) -> Summands:
    for effect, influences in enumerate(_influences(fields, coefficients, block)):
        for k, own in enumerate(influences):
            yield effect * len(influences) + k, influences * own


def _by_cluster(fields: Fields, coefficients: Array, block: Block) -> Summands:
    groups = draw_groups(block.key, seeds(0, Stream.GROUPS)[0], CLUSTER_GROUPS)
    for effect, influences in enumerate(_influences(fields, coefficients, block)):
        yield effect * CLUSTER_GROUPS + groups, influences


def _meat(rows: EvaluationRows, coefficients: Array) -> tuple[Array, float]:
    """The middle of each effect's sandwich, scaled for few rows or clusters, and its df."""
    (n_effects, width), n_rows = coefficients.shape, rows.profile.n_rows
    is_clustered = rows.profile.roles.cluster is not None
    summands = partial(_by_cluster if is_clustered else _by_row, rows.fields, coefficients)
    totals = Totals((n_effects, CLUSTER_GROUPS if is_clustered else width, width), summands)
    (sums,) = summed(rows.blocks, [totals], "Projecting")
    n_units = int(sums.any(axis=(0, 2)).sum()) if is_clustered else n_rows
    if n_units <= width or not rows.n_groups:
        return np.full((n_effects, width, width), np.nan), 1
    if not is_clustered:
        return sums * n_rows / (n_rows - width), n_rows - width
    factor = n_units / (n_units - 1) * (n_rows - 1) / (n_rows - width)
    return np.einsum("agj,agk->ajk", sums, sums) * factor, n_units - 1
