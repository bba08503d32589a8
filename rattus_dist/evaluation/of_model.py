"""The public measures that look inside a model's predictions: by feature and by group."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import pandas as pd

from rattus_dist.engines.base import Table
from rattus_dist.errors import ParameterError
from rattus_dist.evaluation.design import Design
from rattus_dist.evaluation.group_effects import Measure, group_effects
from rattus_dist.evaluation.groups import MOST_GROUPS, QUANTILES, ByColumn, ByColumns, by_score
from rattus_dist.evaluation.importance import importances
from rattus_dist.evaluation.model_rows import estimator_rows, model_rows
from rattus_dist.evaluation.projection import projection
from rattus_dist.evaluation.ranks import rows_to_sample
from rattus_dist.evaluation.rows import Columns
from rattus_dist.evaluation.take_up import take_up_columns
from rattus_dist.inference.estimation import critical_value
from rattus_dist.models.base import Model
from rattus_dist.models.holder import HoldsModel, model_of
from rattus_dist.models.wrapped import unwrapped, with_own_columns
from rattus_dist.parameters import FLAG, check, whole
from rattus_dist.reading.column_values import column_values
from rattus_dist.tables.dispatch import as_table
from rattus_dist.tables.scoring import held_out_needs

_SCORE = ("score", "uplift")
_LEVELS_SAMPLED = 1024
# A longer list has a value for each row.
_MOST_COLUMNS = 8
_rows = partial(model_rows, holds_out=True, by_arm=True)


def importance(
    model: HoldsModel,
    data: Any,
    y: Any = None,
    treatment: Any = None,
    *,
    alpha: float = 0.10,
    **columns: Any,
) -> pd.DataFrame:
    """By feature, largest first: the variance of the true effect that the model finds through it.

    It is measured on held-out rows, so a useless feature's interval holds 0. The columns are
    `value`, `se`, `lower` and `upper`. The arguments are as for `evaluate`.
    """
    critical_value(alpha)
    given = {"outcome": y, "treatment": treatment} | columns
    with estimator_rows(model, None, data, given, codes=True, judges=True) as rows:
        return importances(rows, alpha)


def effect_by(
    model: HoldsModel,
    data: Any,
    by: Any = None,
    y: Any = None,
    treatment: Any = None,
    *,
    relative: bool = False,
    quantiles: int | None = None,
    alpha: float = 0.10,
    **columns: Any,
) -> pd.DataFrame:
    """By group and arm: `rows`, the model's `predicted` effect, and the measured `effect`.

    `by` is a column or a list of them, or "score" or None for the model's own. An empty list gives
    one group. Text and up to 12 numbers give a group for each value. Other columns are cut into 5
    `quantiles`. With `relative`, effects are in percent of the group's mean under control. The rows
    may be the training rows. The other arguments are as for `evaluate`.
    """
    check("relative", relative, FLAG)
    given = {"outcome": y, "treatment": treatment} | columns
    if relative and given.get("baseline") is not None:
        raise ParameterError("Lift is relative to the outcome itself, so leave out baseline.")
    return _by_group(model, data, by, given, "lift" if relative else "effect", quantiles, alpha)


def complier_effect(
    model: HoldsModel,
    data: Any,
    received: Any = None,
    by: Any = None,
    y: Any = None,
    treatment: Any = None,
    *,
    quantiles: int | None = None,
    alpha: float = 0.10,
    **columns: Any,
) -> pd.DataFrame:
    """The `effect` of taking up an offer, on those whom the offer moved to take it up.

    The model's treatment is the offer, and `received` is a 0/1 column of who took it up, by
    default the fit's. `take_up` is the share whom the offer moved. There is a line for each arm
    or, with `by`, for each group and arm. The offer must act only through take-up. The other
    arguments are as for `effect_by`.
    """
    if received is None and (received := model_of(model).roles.received) is None:
        raise ParameterError("received must be a column that says who took up the offer.")
    given, by = {"outcome": y, "treatment": treatment} | columns, [] if by is None else by
    return _by_group(model, data, by, given, "complier", quantiles, alpha, received)


def _by_group(
    model: HoldsModel,
    data: Any,
    by: Any,
    given: dict[str, Any],
    measure: Measure,
    quantiles: int | None,
    alpha: float,
    received: Any = None,
) -> pd.DataFrame:
    critical_value(alpha)
    check("quantiles", QUANTILES if quantiles is None else quantiles, whole(1, MOST_GROUPS))
    is_list = isinstance(by, list | tuple) and len(by) <= _MOST_COLUMNS
    names = list(by) if is_list else [by] if isinstance(by, str) else []
    if not all(isinstance(name, str) for name in names) or len(set(names)) < len(names):
        raise ParameterError("A list for by must hold the names of different columns.")
    taken, titles = [received] if isinstance(received, str) else [], names if is_list else ["group"]
    fitted = model_of(model)
    table, names, n_jobs, given = table_with(model, data, given, names, taken)
    carried = []
    if received is not None:
        table, received = _as_column(table, received, "<received>")
        carried.append(take_up_columns(fitted, received, given, names))
    if by is None or (isinstance(by, str) and by in _SCORE and not table.has(by)):
        with _rows([fitted], table, n_jobs, given, carried, ranks=True) as rows:
            return group_effects(rows, by_score(rows, quantiles or QUANTILES), measure, alpha)
    if not (is_list or names):
        table, name = _as_column(table, by, "<by>")
        names = [name]
    size = rows_to_sample(table)
    values = column_values(table, names, fitted.roles.categorical, size) if names else {}
    groups = ByColumns(
        [ByColumn.from_values(name, values[name], quantiles) for name in names], titles
    )
    return measured_groups(fitted, table, n_jobs, given, groups, alpha, measure, carried)


def measured_groups(
    model: Model,
    table: Table,
    n_jobs: int | None,
    given: Mapping[str, Any],
    groups: ByColumns,
    alpha: float,
    measure: Measure = "effect",
    carried: Sequence[Columns] = (),
) -> pd.DataFrame:
    may_be_scores = any(column.feature.name not in model.binning.names for column in groups.each)
    with _rows(
        [model], table, n_jobs, given, [*carried, groups.columns], ranks=may_be_scores
    ) as rows:
        return group_effects(rows, groups.grouping(rows), measure, alpha)


def _as_column(table: Table, values: Any, otherwise: str) -> tuple[Table, str]:
    name = values if isinstance(values, str) else table.name_of(values)
    return (table, name) if name else (table.attach({otherwise: values}), otherwise)


def linear_projection(
    model: HoldsModel,
    data: Any,
    features: Sequence[str] = (),
    y: Any = None,
    treatment: Any = None,
    *,
    alpha: float = 0.10,
    **columns: Any,
) -> pd.DataFrame:
    """By term and arm: the straight-line fit of the true effect on some columns.

    The columns are `value`, `se`, `lower` and `upper`. A category has a term for each level but its
    first. The rows may be the training rows. The other arguments are as for `evaluate`.
    """
    critical_value(alpha)
    names = [features] if isinstance(features, str) else list(features)
    if not all(isinstance(name, str) for name in names):
        raise ParameterError("features must be the names of columns; an array's are x0, x1, ...")
    given = {"outcome": y, "treatment": treatment} | columns
    fitted, (table, names, n_jobs, given) = model_of(model), table_with(model, data, given, names)
    by_column = (
        column_values(table, names, fitted.roles.categorical, _LEVELS_SAMPLED) if names else {}
    )
    design = Design.from_values(by_column)
    with _rows([fitted], table, n_jobs, given, [design.columns]) as rows:
        return projection(rows, design, alpha)


def table_with(
    model: HoldsModel,
    data: Any,
    given: Mapping[str, Any],
    names: Sequence[str],
    more: Sequence[str] = (),
) -> tuple[Table, list[str], int | None, dict[str, Any]]:
    """The model's input with `names` and `more`; what it calls `names`; its threads; the roles."""
    inner, rows, roles = unwrapped(model, data, given)
    if rows is not data:
        original, made = (set(getattr(frame, "columns", ())) for frame in (data, rows))
        names = [f"<{name}>" if name in original & made else name for name in names]
        wanted = [
            name for name in (*names, *more) if name in original or name.strip("<>") in original
        ]
        rows = with_own_columns(rows, data, wanted)
    extra = dict.fromkeys(names, "category") | dict.fromkeys(more, "number")
    needs, filled = held_out_needs([model_of(inner)], extra, **roles)
    for role in ("outcome", "treatment"):
        if isinstance(filled[role], str) and filled[role] in names:
            raise ParameterError(
                f"{filled[role]!r} is the {role}. Rows can be compared only by what was known "
                "before the treatment."
            )
    return as_table(rows, inner.n_jobs, needs), list(names), inner.n_jobs, roles
