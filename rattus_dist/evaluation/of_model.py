"""The public measures that look inside a model's predictions: by feature and by group."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from rattus_dist.engines.base import Table
from rattus_dist.errors import ParameterError
from rattus_dist.evaluation.groups import MOST_GROUPS, QUANTILES, ByColumn, effects_by_score
from rattus_dist.evaluation.importance import importances
from rattus_dist.evaluation.model_rows import estimator_rows, model_rows
from rattus_dist.evaluation.projection import Design
from rattus_dist.evaluation.ranks import rows_to_sample
from rattus_dist.inference.estimation import critical_value
from rattus_dist.models.holder import HoldsModel, model_of
from rattus_dist.models.wrapped import unwrapped, with_own_columns
from rattus_dist.parameters import check, whole
from rattus_dist.reading.column_values import column_values
from rattus_dist.tables.dispatch import as_table
from rattus_dist.tables.scoring import held_out_needs

_SCORE = ("score", "uplift")
_LEVELS_SAMPLED = 1024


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
    with estimator_rows(model, None, data, given, codes=True) as rows:
        rows.warn_if_seen()
        return importances(rows, alpha)


def effect_by(
    model: HoldsModel,
    data: Any,
    by: Any = None,
    y: Any = None,
    treatment: Any = None,
    *,
    quantiles: int | None = None,
    alpha: float = 0.10,
    **columns: Any,
) -> pd.DataFrame:
    """By group and arm: `rows`, the model's `predicted` effect, and the measured `effect`.

    `by` is a column, or "score" or None for the model's own. Text and up to 12 numbers give a group
    for each value. Other columns are cut into 5 `quantiles`. The rows may be the training rows.
    The other arguments are as for `evaluate`.
    """
    critical_value(alpha)
    check("quantiles", QUANTILES if quantiles is None else quantiles, whole(1, MOST_GROUPS))
    names = [by] if isinstance(by, str) else []
    given = {"outcome": y, "treatment": treatment} | columns
    fitted, (table, n_jobs, given) = model_of(model), _table(model, data, given, names)
    if by is None or (names and by in _SCORE and not table.has(by)):
        with model_rows([fitted], table, n_jobs, given, ranks=True, holds_out=True) as rows:
            return effects_by_score(rows, quantiles or QUANTILES, alpha)
    if not names:
        own = table.name_of(by)
        table, by = (table, own) if own else (table.attach({"<by>": by}), "<by>")
    found = column_values(table, [by], fitted.roles.categorical, rows_to_sample(table))
    groups = ByColumn.of(by, found[by], quantiles)
    with model_rows([fitted], table, n_jobs, given, [groups.columns], holds_out=True) as rows:
        return groups.effects(rows, alpha)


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
    fitted, (table, n_jobs, given) = model_of(model), _table(model, data, given, names)
    found = column_values(table, names, fitted.roles.categorical, _LEVELS_SAMPLED) if names else {}
    design = Design.of(found)
    with model_rows([fitted], table, n_jobs, given, [design.columns], holds_out=True) as rows:
        return design.projection(rows, alpha)


def _table(
    model: HoldsModel, data: Any, given: Mapping[str, Any], names: Sequence[str]
) -> tuple[Table, int | None, dict[str, Any]]:
    """The model's input, with the columns of these names; its threads; and the roles."""
    inner, rows, roles = unwrapped(model, data, given)
    if rows is not data:
        rows = with_own_columns(
            rows, data, [one for one in names if one in getattr(data, "columns", ())]
        )
    needs, filled = held_out_needs([model_of(inner)], dict.fromkeys(names, "category"), **roles)
    for role in ("outcome", "treatment"):
        if isinstance(filled[role], str) and filled[role] in names:
            raise ParameterError(
                f"{filled[role]!r} is the {role}. Rows can be compared only by what was known "
                "before the treatment."
            )
    return as_table(rows, inner.n_jobs, needs), inner.n_jobs, roles
