"""Dividing the evaluation rows into groups: by some columns, or by a model's own scores."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from math import prod
from typing import Any

import numpy as np
import pyarrow as pa

from rattus_dist.display.rules import Condition
from rattus_dist.engines.summations import Summation
from rattus_dist.errors import DataError, listing
from rattus_dist.evaluation.fields import Fields
from rattus_dist.evaluation.holding_out import require_held_out
from rattus_dist.evaluation.ranks import quantile_starts
from rattus_dist.evaluation.rows import Columns, EvaluationRows
from rattus_dist.kernels.blocks import Block, OfBlock
from rattus_dist.kernels.compiled import Array
from rattus_dist.reading.arms import arm_from
from rattus_dist.reading.binning import Feature, cut_numbers
from rattus_dist.reading.column_values import ColumnValues
from rattus_dist.reading.columns import LABEL_KINDS
from rattus_dist.reading.levels import FIRST_LEVEL, MISSING

MOST_GROUPS, QUANTILES, _FEW_VALUES = 254, 5, 12
# Of several columns: those that occur, and those that are counted to find them.
_MOST_COMBINATIONS, _MOST_COUNTED = 1000, 2**22
_SCORE_RANGES = 64
_SCORED = ("uplift", "action", "expected_gain")


@dataclass(frozen=True)
class Grouping:
    names: Sequence[str]
    labels: Sequence[tuple[Any, ...]]
    """By group, a value for each of the names."""
    group_of: Callable[[Block, int], Array]
    """Gives each row's group, for the effect of an arm."""
    scores_of: OfBlock


@dataclass(frozen=True)
class ByColumn:
    feature: Feature
    labels: dict[int, Any]
    """By code, in the order of the groups."""

    @classmethod
    def from_values(cls, name: str, column: ColumnValues, quantiles: int | None) -> "ByColumn":
        values, counts, title = column.values, column.sample.counts, name.strip("<>")
        if column.kind in LABEL_KINDS:
            if len(values) > MOST_GROUPS:
                raise DataError(f"Column {name!r} has over {MOST_GROUPS} values; group them first.")
            feature = Feature(name, column.kind, levels=tuple(column.levels))
            levels = (arm_from(text, column.kind) for text in feature.levels)
            labels = dict(enumerate(levels, FIRST_LEVEL))
        elif quantiles is None and len(values) <= _FEW_VALUES and column.kind == "number":
            feature = Feature(name, "number", np.sort(values)[:-1])
            whole = [
                int(value) if value.is_integer() else value for value in np.sort(values).tolist()
            ]
            labels = dict(enumerate(whole, 1))
        else:
            feature = Feature(
                name, column.kind, cut_numbers(values, counts, quantiles or QUANTILES)[0]
            )
            codes = np.arange(feature.n_codes)
            labels = {code: Condition(feature, codes == code).words(title) for code in codes[1:]}
        missing = "(missing)" if "missing" in labels.values() else "missing"
        return cls(feature, labels | ({MISSING: missing} if column.n_missing else {}))

    def places(self, batch: pa.RecordBatch) -> Array:
        codes, places = np.empty(len(batch), np.uint8), np.zeros(256, np.int64)
        self.feature.encode(batch[self.feature.name], codes, is_new=False)
        places[list(self.labels)] = np.arange(len(self.labels))
        return places[codes]


@dataclass(frozen=True)
class ByColumns:
    """With none, all rows are one group."""

    each: Sequence[ByColumn]
    titles: Sequence[str]

    def __post_init__(self) -> None:
        self._require(prod(self._shape) <= _MOST_COUNTED)

    def _require(self, are_few: bool) -> None:
        if not are_few:
            raise DataError(
                f"The columns {listing(self.titles)} make over {_MOST_COMBINATIONS:,} groups. Use "
                "fewer, or join some of their values."
            )

    @property
    def _shape(self) -> tuple[int, ...]:
        return tuple(len(column.labels) for column in self.each)

    @property
    def columns(self) -> Columns:
        return Columns(
            {"group": 1}, self._places, {column.feature.name: "any" for column in self.each}
        )

    def _places(self, batch: pa.RecordBatch) -> Array:
        places = np.zeros((1, len(batch)))
        for column in self.each:
            places = places * len(column.labels) + column.places(batch)
        return places

    def grouping(self, rows: EvaluationRows) -> Grouping:
        """Several columns take a pass, which finds the combinations that occur."""
        filled = np.arange(prod(self._shape))
        if len(self.each) > 1:
            counts = _Counts(len(filled), partial(_carried, rows.fields))
            filled = np.flatnonzero(rows.blocks.total(counts, "Counting the groups"))
            self._require(len(filled) <= _MOST_COMBINATIONS)
        values = [list(column.labels.values()) for column in self.each]
        labels = [
            tuple(
                of_column[k] for of_column, k in zip(values, np.unravel_index(place, self._shape))
            )
            for place in filled
        ]
        if rows.seen:
            self._require_no_scores(rows)
        group_of = partial(_among, filled, rows.fields)
        return Grouping(self.titles, labels, group_of, rows.fields.scores)

    def _require_no_scores(self, rows: EvaluationRows) -> None:
        names = [column.feature.name for column in self.each]
        others = [j for j, name in enumerate(names) if name not in rows.profile.roles.features]
        names = [names[j].strip("<>") for j in others]
        is_named = any(name in _SCORED or name.startswith("uplift_") for name in names)
        if is_named or (others and self._follow_scores(rows, others)):
            raise DataError(
                f"The model was fitted on these rows, and {listing(names)} seems to come from its "
                "scores. Then even pure noise shows effects that differ. Use new rows, or "
                'by="score", which takes the scores of parts that lacked each row.'
            )

    def _follow_scores(self, rows: EvaluationRows, others: list[int]) -> bool:
        """Whether some column's groups are ranges of a score, and so share few of its ranges."""
        pairs = [(j, k) for j in others for k in range(len(rows.cuts))]
        cell_of = partial(self._by_range, rows.fields, [len(means) for _, means in rows.cuts])
        sums = [_Counts(_SCORE_RANGES * self._shape[j], partial(cell_of, j, k)) for j, k in pairs]
        for counts in rows.blocks.run(sums, "Checking the groups"):
            is_filled = np.concatenate(counts).reshape(_SCORE_RANGES, -1) > 0
            n_ranges, n_groups = (int(is_filled.any(axis=axis).sum()) for axis in (1, 0))
            if min(n_ranges, n_groups) > 1 and is_filled.sum() < n_ranges + n_groups:
                return True
        return False

    def _by_range(self, fields: Fields, n_ranks: list[int], j: int, k: int, block: Block) -> Array:
        ranges = fields.part("ranks", block)[k].astype(np.int64) * _SCORE_RANGES // n_ranks[k]
        return ranges * self._shape[j] + np.unravel_index(_carried(fields, block), self._shape)[j]


class _Counts(Summation):
    def __init__(self, n_cells: int, cell_of: OfBlock) -> None:
        self.shape, self._cell_of = (n_cells,), cell_of

    def add(self, block: Block, total: Array) -> None:
        total += np.bincount(self._cell_of(block), minlength=len(total))


def _carried(fields: Fields, block: Block) -> Array:
    return fields.part("group", block)[0].astype(np.int64)


def _among(filled: Array, fields: Fields, block: Block, arm: int) -> Array:
    return np.searchsorted(filled, _carried(fields, block))


def _held_out_scores(fields: Fields, block: Block) -> Array:
    return fields.part("held out", block)


def _quantile(scores_of: OfBlock, edges: list[Array], last: int, block: Block, arm: int) -> Array:
    scores = scores_of(block)[arm - 1]
    return np.where(np.isnan(scores), last, np.searchsorted(edges[arm - 1], scores))


def by_score(rows: EvaluationRows, quantiles: int) -> Grouping:
    """Each arm's own score groups the rows, from 1 for the lowest."""
    scores_of: OfBlock = rows.fields.scores
    if rows.is_held_out:
        scores_of = partial(_held_out_scores, rows.fields)
    elif rows.seen:
        require_held_out(rows.models[0], rows.profile.roles, rows.seen)
    sample, by_arm = rows.profile.features, []
    for (edges, _), values in zip(rows.cuts, sample.columns):
        is_known = ~np.isnan(values)
        counts = np.bincount(np.searchsorted(edges, values[is_known]), sample.counts[is_known])
        by_arm.append(edges[quantile_starts(counts, quantiles)[1:] - 1] if len(counts) else edges)
    labels = [(label,) for label in (*range(1, quantiles + 1), "no score")]
    return Grouping(["group"], labels, partial(_quantile, scores_of, by_arm, quantiles), scores_of)
