"""The predicted effect along a column, within any groups of a second, beside the measured one."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from rattus_dist import progress
from rattus_dist.engines.base import Table
from rattus_dist.errors import ParameterError
from rattus_dist.evaluation.groups import ByColumn, ByColumns
from rattus_dist.evaluation.of_model import measured_groups, table_with
from rattus_dist.evaluation.ranks import rows_to_sample
from rattus_dist.kernels.compiled import Array
from rattus_dist.models.base import Model, OfCodes, with_margins
from rattus_dist.models.dose import require_arms
from rattus_dist.models.holder import HoldsModel, model_of
from rattus_dist.reading.column_values import column_values
from rattus_dist.reading.columns import Kind, numbers
from rattus_dist.reading.profiling import profile_table
from rattus_dist.reading.roles import Roles
from rattus_dist.tables.scoring import rebind

_SAMPLED, _FEW_VALUES, _PARTS = 32_768, 16, 4
# For one column, and for each of two. More would leave each too few rows to be measured on.
_QUANTILES = {1: (8,), 2: (5, 3)}
_FIGURES = ["effect", "lower", "upper"]


@dataclass(frozen=True)
class EffectCurve:
    """Both frames have `arm`, `line`, `group`, `x`, `effect`, `lower` and `upper`."""

    predicted: pd.DataFrame
    """Means of the rows' own effects and bounds. For a level or missing values, x is NaN."""
    measured: pd.DataFrame
    kind: Kind
    groups: list[Any]
    lines: list[Any]
    """The labels of the first column's groups, and of the second's."""


def _bounds(model: Model, alpha: float) -> OfCodes:
    if model.has_intervals and model.contrasts.contrast == "dummy":
        return model.with_bounds(alpha)
    return partial(_without_bounds, model)


def _without_bounds(model: Model, codes: Array) -> Array:
    effects = model.predict_versus_control(codes)
    return with_margins(effects, effects * np.nan, np.ones(1))


def _described(
    model: Model,
    names: Sequence[str],
    each: Sequence[ByColumn],
    bounds: OfCodes,
    weight: str | None,
    batch: pa.RecordBatch,
) -> list[Array]:
    first, nothing = each[0].feature, np.zeros(len(batch))
    x = nothing + np.nan if first.is_categorical else numbers(batch[first.name], first.name)
    places = [column.places(batch) for column in each]
    weights = nothing + 1 if weight is None else numbers(batch[weight], weight).astype(float)
    figures = bounds(model.binning.encode(batch, names)).T
    return [x, places[0], [*places, nothing][1], weights, *figures]


def _sample(
    model: Model, table: Table, each: Sequence[ByColumn], alpha: float, given: Mapping[str, Any]
) -> pd.DataFrame:
    extra, fitted = [column.feature.name for column in each], model.roles.sample_weight
    weight = given.get("sample_weight", fitted if table.has(fitted or "") else None)
    besides = [name for name in given.values() if isinstance(name, str)]
    table, rebound = rebind(model, table, [*extra, *besides], sample_weight=weight)
    roles = Roles(rebound.features, rebound.categorical).reading(
        [*extra, *filter(None, [rebound.sample_weight])]
    )
    describe = partial(
        _described, model, rebound.features, each, _bounds(model, alpha), rebound.sample_weight
    )
    with progress.job(), table.scan(roles.columns) as batches:
        sample = profile_table(batches, roles, _SAMPLED, describe).features
    x, group, line, weights, *figures = sample.columns
    rows = {
        "x": np.where(np.isfinite(x), x, np.nan),
        "group": group,
        "line": line,
        "n": sample.counts * weights,
    }
    return pd.concat(
        pd.DataFrame({"arm": k + 1, **rows, **dict(zip(_FIGURES, figures[3 * k :]))})
        for k in range(model.n_contrasts)
    ).astype({"group": int, "line": int})


def _means(rows: pd.DataFrame, by: list[str]) -> pd.DataFrame:
    columns, keys = rows[["x", *_FIGURES]], [rows[name].to_numpy() for name in by]
    totals = columns.mul(rows.n, axis=0).groupby(keys).sum(min_count=1)
    means = totals / columns.notna().mul(rows.n, axis=0).groupby(keys).sum()
    return means.assign(n=rows.n.groupby(keys).sum()).rename_axis(by).reset_index()


def _points(rows: pd.DataFrame) -> Array:
    """Each group's rows in a few even parts, or by their values if those are few."""
    if rows.x.nunique() <= _FEW_VALUES:
        return rows.x.fillna(0).to_numpy()
    ranks = rows.groupby("group").x.rank(pct=True).fillna(0)
    return np.ceil(ranks.to_numpy() * (_PARTS if rows.line.nunique() == 1 else _PARTS // 2))


def effect_curve(
    estimator: HoldsModel, data: Any, names: Sequence[str], alpha: float, given: Mapping[str, Any]
) -> EffectCurve:
    """Without the outcome and the arm, nothing is measured."""
    if not (
        len(set(names)) == len(names) in (1, 2) and all(isinstance(name, str) for name in names)
    ):
        raise ParameterError("feature must be a column's name, or a list of two.")
    require_arms(model := model_of(estimator), "plot_effect")
    table, names, n_jobs, given = table_with(estimator, data, given, names)
    by_column = column_values(table, names, model.roles.categorical, rows_to_sample(table))
    each = [
        ByColumn.from_values(
            name, by_column[name], count if len(by_column[name].values) > count + 1 else None
        )
        for name, count in zip(names, _QUANTILES[len(names)])
    ]
    rows = _sample(model, table, each, alpha, given)
    predicted = _means(rows.assign(point=_points(rows)), ["arm", "line", "group", "point"])
    measured = _means(rows, ["arm", "line", "group"])
    roles = {role: getattr(model.roles, role) for role in ("outcome", "treatment")}
    if all(given[role] is not None or table.has(name) for role, name in roles.items()):
        numbered = [
            ByColumn(column.feature, {c: k for k, c in enumerate(column.labels)}) for column in each
        ]
        groups = ByColumns(numbered, ["group", "line"][: len(each)])
        effects = measured_groups(model, table, n_jobs, given, groups, alpha).reset_index()
        effects = effects.assign(
            arm=effects.arm.map(model.arms.position), line=effects.get("line", 0)
        )
        measured = measured.drop(columns=_FIGURES).merge(effects)
    else:
        measured = measured[:0]
    labels = [list(column.labels.values()) for column in each]
    return EffectCurve(predicted, measured, each[0].feature.kind, labels[0], [*labels, [""]][1])
