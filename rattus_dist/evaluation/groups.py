"""Group average treatment effects: measured from the outcomes, so free of a model's smoothing.

Chernozhukov, Demirer, Duflo and Fernandez-Val (2018), "Generic machine learning inference on
heterogeneous treatment effects in randomized experiments".
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from rattus_dist.display.rules import Condition
from rattus_dist.errors import DataError, warn
from rattus_dist.evaluation.fields import Fields
from rattus_dist.evaluation.half_samples import (
    N_GROUPS,
    Uncertainty,
    count_groups,
    groups_of,
    replicates,
)
from rattus_dist.evaluation.ranks import quantile_starts
from rattus_dist.evaluation.rows import Columns, EvaluationRows
from rattus_dist.inference.aipw import N_PARTS, PREDICTED, effect_of, means_of
from rattus_dist.inference.totals import Summands, Totals, summed
from rattus_dist.kernels.blocks import Block, OfBlock
from rattus_dist.kernels.compiled import Array
from rattus_dist.reading.arms import arm_from
from rattus_dist.reading.binning import Feature, cut_numbers
from rattus_dist.reading.column_values import ColumnValues
from rattus_dist.reading.columns import LABEL_KINDS
from rattus_dist.reading.levels import FIRST_LEVEL, MISSING

MOST_GROUPS, QUANTILES, _FEW_VALUES = 254, 5, 12


@dataclass(frozen=True)
class ByColumn:
    feature: Feature
    labels: dict[int, Any]
    """By code."""

    @classmethod
    def of(cls, name: str, found: ColumnValues, quantiles: int | None) -> "ByColumn":
        values, counts, title = found.values, found.sample.counts, name.strip("<>")
        if found.kind in LABEL_KINDS:
            if len(values) > MOST_GROUPS:
                raise DataError(f"Column {name!r} has over {MOST_GROUPS} values; group them first.")
            feature = Feature(name, found.kind, levels=tuple(found.levels))
            own = (arm_from(text, found.kind) for text in feature.levels)
            labels = dict(enumerate(own, FIRST_LEVEL))
        elif quantiles is None and len(values) <= _FEW_VALUES and found.kind == "number":
            feature = Feature(name, "number", np.sort(values)[:-1])
            whole = [int(one) if one.is_integer() else one for one in np.sort(values).tolist()]
            labels = dict(enumerate(whole, 1))
        else:
            feature = Feature(
                name, found.kind, cut_numbers(values, counts, quantiles or QUANTILES)[0]
            )
            codes = np.arange(feature.n_codes)
            labels = {code: Condition(feature, codes == code).words(title) for code in codes[1:]}
        return cls(feature, labels | {MISSING: "missing"})

    @property
    def columns(self) -> Columns:
        return Columns({"group": 1}, self._codes, {self.feature.name: "any"})

    def _codes(self, batch: pa.RecordBatch) -> Array:
        codes = np.empty((1, len(batch)), np.uint8)
        self.feature.encode(batch[self.feature.name], codes[0], is_new=False)
        return codes

    def effects(self, rows: EvaluationRows, alpha: float) -> pd.DataFrame:
        groups = [partial(_carried, rows.fields)] * (rows.fields.n_arms - 1)
        return _effects(rows, groups, self.labels, partial(_scores, rows.fields, False), alpha)


def _carried(fields: Fields, block: Block) -> Array:
    return fields.part("group", block)[0].astype(np.int64)


def _scores(fields: Fields, is_held_out: bool, block: Block) -> Array:
    return fields.part("expected", block)[1:] if is_held_out else fields.scores(block)


def _quantile(scores_of: OfBlock, column: int, edges: Array, block: Block) -> Array:
    scores = scores_of(block)[column]
    return np.where(np.isnan(scores), 0, 1 + np.searchsorted(edges, scores))


def effects_by_score(rows: EvaluationRows, quantiles: int, alpha: float) -> pd.DataFrame:
    """Each arm's own score groups the rows, from 1 for the lowest."""
    if rows.is_held_out:
        warn(
            "These rows trained the model, so they are grouped by its out-of-bag scores. New rows "
            "are a sterner test."
        )
    else:
        rows.warn_if_seen()
    scores_of, sample, groups = (
        partial(_scores, rows.fields, rows.is_held_out),
        rows.profile.features,
        [],
    )
    for column, ((edges, _), values) in enumerate(zip(rows.cuts, sample.columns)):
        is_known = ~np.isnan(values)
        counts = np.bincount(np.searchsorted(edges, values[is_known]), sample.counts[is_known])
        own = edges[quantile_starts(counts, quantiles)[1:] - 1] if len(counts) else edges
        groups.append(partial(_quantile, scores_of, column, own))
    labels = {number: number for number in range(1, quantiles + 1)} | {0: "no score"}
    return _effects(rows, groups, labels, scores_of, alpha)


def _summands(
    fields: Fields, arm: int, group_of: OfBlock, n_cells: int, scores_of: OfBlock, block: Block
) -> Summands:
    aipw, scores = fields.aipw(block), scores_of(block)[arm - 1]
    of_scores = aipw.sample_weight * [~np.isnan(scores), np.nan_to_num(scores)]
    summands = [np.ones(len(block)), *of_scores, *aipw.summands(arm)]
    yield groups_of(block.key) * n_cells + group_of(block), summands


def _effects(
    rows: EvaluationRows,
    groups: Sequence[OfBlock],
    labels: dict[int, Any],
    scores_of: OfBlock,
    alpha: float,
) -> pd.DataFrame:
    """`groups` has a function for each treated arm."""
    n_cells, arms = max(labels) + 1, rows.arms.values[1:]
    shape = (N_GROUPS, n_cells, 3 + 2 * N_PARTS)
    totals = [
        Totals(shape, partial(_summands, rows.fields, arm, own, n_cells, scores_of))
        for arm, own in enumerate(groups, 1)
    ]
    by_arm = summed(rows.blocks, totals, "Measuring the groups")
    found = {
        (label, arm): _effect(sums[:, code], alpha)
        for code, label in labels.items()
        for arm, sums in zip(arms, by_arm)
        if sums[:, code, 0].any()
    }
    names, own_arms = (pd.Index(one, tupleize_cols=False) for one in zip(*found))
    index = pd.MultiIndex.from_arrays([names, own_arms], names=["group", "arm"])
    return pd.DataFrame(list(found.values()), index)


def _effect(by_group: Array, alpha: float) -> dict[str, Any]:
    of_rows, of_aipw = np.split(by_group, [3], axis=1)
    n_rows, scored, scores = of_rows.sum(axis=0)
    with np.errstate(all="ignore"):
        facts = {"rows": int(n_rows), "predicted": scores / scored}
    uncertainty = Uncertainty(alpha, count_groups(of_aipw[:, :PREDICTED] > 0))
    found = uncertainty.of(effect_of(means_of(replicates(of_aipw))))
    return facts | {
        "effect" if name == "value" else name: float(one) for name, one in found.items()
    }
