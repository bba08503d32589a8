"""A model's functions of bin codes, as functions of a table's rows."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from rattus_dist.engines.base import RowFunction, Table, require_distinct
from rattus_dist.engines.views import Widened
from rattus_dist.errors import DataError, ParameterError, listing
from rattus_dist.files.source import Needs
from rattus_dist.inference.estimation import alpha_of
from rattus_dist.kernels.compiled import Array
from rattus_dist.kernels.hashing import GOLDEN
from rattus_dist.list_columns import ACTION, CHANCE
from rattus_dist.models.base import Model, OfCodes
from rattus_dist.models.dose import DoseModel, require_arms
from rattus_dist.reading.arms import Arms
from rattus_dist.reading.encoding import probability_columns
from rattus_dist.reading.logged_chances import with_logged_chances
from rattus_dist.reading.numbering import numbered_keys
from rattus_dist.reading.roles import Roles, bind, estimated_name, is_attached, read_indexed
from rattus_dist.reading.rows import left_out, read_rows
from rattus_dist.reading.strata import stratum_chances
from rattus_dist.tables.dispatch import as_table

SUPPORT_COLUMNS = ("supported_from", "supported_to")
_EXPLAINED_AT_ONCE = 1024


def table_for(model: Model, data: Any, n_jobs: int | None, **given: Any) -> Table:
    """`data` as a table to score. `given` are the roles that will be read beside the features."""
    return as_table(
        data, n_jobs, Needs.to_score(model.binning.features, model.roles.is_dose, **given)
    )


def id_in(table: Table, *candidates: str | None) -> str | None:
    return next((name for name in candidates if name and table.has(name)), None)


def feature_columns(model: Model, table: Table, besides: Iterable[Any] = ()) -> tuple[str, ...]:
    """The table's column for each feature: by name, or by position if either side has no names."""
    return as_features(model, table, _matched(model, table, besides))


def as_features(model: Model, table: Table, columns: Sequence[str]) -> tuple[str, ...]:
    """Has the table give text where the model was fitted on it."""
    table.read_labels(
        name for name, feature in zip(columns, model.binning.features) if feature.kind == "text"
    )
    return tuple(columns)


def _matched(model: Model, table: Table, besides: Iterable[Any]) -> Sequence[str]:
    if not (names := model.binning.names):
        return names
    if table.has_names and model.has_names:
        unnamed = [f"features[{j}]" for j in range(len(names) + 1)]
        if not any(map(table.has, names)) and [*map(table.has, unnamed)] == [True] * len(names) + [
            False
        ]:
            return unnamed[:-1]  # A vector under Spark ML's usual name, which has lost its own.
        table.require(names)
        return names
    taken = [name for name in besides if isinstance(name, str)]
    columns = table.expand([name for name in table.columns if name not in taken])
    if len(columns) != len(names) and table.has_names and all(map(table.has, names)):
        return names  # As `predict_frame` names an array's columns.
    if len(columns) != len(names):
        raise DataError(f"X has {len(columns)} columns, but the model has {len(names)} features.")
    table.require(columns)
    return tuple(columns)


def rebind(
    model: Model, table: Table, extra: Iterable[str] = (), **given: Any
) -> tuple[Table, Roles]:
    """`bind` for a table that holds a fitted model's features. `extra` columns are read too."""
    columns = feature_columns(
        model, table, besides=[*given.values(), *_unless_features(model, table, extra)]
    )
    table, roles = bind(table, columns, trim=model.roles.asked_trim, **given)
    roles = _with_responses(model.roles, table, roles)
    read_indexed(table, roles, model.arms)
    pairs = zip(model.roles.features, columns)
    categorical = tuple(column for name, column in pairs if name in model.roles.categorical)
    roles = replace(roles, categorical=categorical, is_dose=model.roles.is_dose)
    return table, roles.reading(list(extra))


def _with_responses(fitted: Roles, table: Table, roles: Roles) -> Roles:
    """If the table has all of the fit's, they are read as there, so its rows get the same keys."""
    if roles.event is not None and fitted.horizon is None:
        raise ParameterError("event is for a model that was fitted with a horizon.")
    is_whole = roles.outcome in fitted.outcomes and all(map(table.has, fitted.responses))
    if is_whole and not (roles.outcomes or roles.baseline):
        event = roles.event or fitted.event
        roles = replace(roles, outcomes=fitted.outcomes, event=event, received=fitted.received)
    return replace(roles, horizon=fitted.horizon if roles.event else None)


def _unless_features(model: Model, table: Table, extra: Iterable[str]) -> list[str]:
    """Where features go by position, a table that is no wider than the model has only those."""
    is_wider = len([column for column in table.columns if not is_attached(column)]) > len(
        model.binning.names
    )
    return [name for name in extra if is_wider or is_attached(name)]


def as_fitted(fitted: Roles, given: Mapping[str, Any]) -> dict[str, Any]:
    """`given`, with each role that is None filled by the column that played it in the fit."""
    filled = dict(given)
    for role in (role for role, value in given.items() if value is None):
        is_several = role in ("propensity", "strata")
        parts = getattr(fitted, role) or () if is_several else (getattr(fitted, role),)
        if any(isinstance(part, str) and is_attached(part) for part in parts):
            raise ParameterError(
                f"The model was fitted with an array for {role}; pass one here too."
            )
        filled[role] = (
            fitted.propensity_argument() if role == "propensity" else getattr(fitted, role)
        )
    return filled


def held_out_needs(
    models: Sequence[Model], extra: Mapping[str, str] = {}, **given: Any
) -> tuple[Needs, dict[str, Any]]:
    """What evaluation reads, and its roles: by default the first model's columns.

    Weights and clusters change the result, so leaving them out takes an explicit None. `extra` has
    further columns, as `Needs` does.
    """
    fitted = models[0].roles
    left_open = {
        role: None
        for role in ("cluster", "sample_weight", "propensity", "strata")
        if role not in given
    }
    given.pop("estimate_propensity", None)
    is_own = not isinstance(given["outcome"], str) or given["outcome"] == fitted.outcome
    if (
        fitted.is_censored
        and "event" not in given
        and not (is_own or given["outcome"] in fitted.outcomes)
    ):
        raise ParameterError(
            f"The model is of a censored time. If {given['outcome']!r} is one, name its event too. "
            "If it is another kind of outcome, pass event=None (--event '')."
        )
    left_open |= {"event": None} if fitted.is_censored and is_own and "event" not in given else {}
    needed = {role: given[role] for role in ("outcome", "treatment")}
    given = {"id_col": fitted.id_col} | given | as_fitted(fitted, needed | left_open)
    features = [feature for model in models for feature in model.binning.features]
    needs = Needs.to_score(features, fitted.is_dose, **given)
    responses = {name: "number" for name in fitted.responses if not is_attached(name)}
    return replace(needs, columns={**responses, **extra, **needs.columns}), given


def held_out(
    models: Sequence[Model],
    data: Any,
    n_jobs: int | None,
    extra: Mapping[str, str] = {},
    **given: Any,
) -> tuple[Table, Roles]:
    """Unless a propensity is given: the rows' logged ones, their strata's shares or the model's."""
    needs, filled = held_out_needs(models, extra, **given)
    table, model = as_table(data, n_jobs, needs), models[0]
    if "id_col" not in given and not table.has(filled["id_col"] or ""):
        filled["id_col"] = None  # An id only saves a shuffle.
    if given["treatment"] is None and not table.has(filled["treatment"]) and table.has(ACTION):
        filled["treatment"] = ACTION
    if "propensity" not in given and any(name.startswith(CHANCE) for name in table.columns):
        strata = filled["strata"] if all(map(table.has, _names_in(filled["strata"]))) else None
        table.require(extra)
        bound, roles = rebind(
            model, table, extra, **filled | {"propensity": None, "strata": strata}
        )
        if (roles := with_logged_chances(bound, roles)).logged:
            return bound, _for_target(model, roles)
    if "strata" not in given and not all(map(table.has, filled["strata"] or ())):
        raise DataError(
            f"The model's arms were drawn within {listing(filled['strata'])}, which these rows "
            "lack. Add that, or pass strata=[] (--strata '') if all of them had the same shares."
        )
    table.require(extra)
    table, roles = rebind(model, table, extra, **filled)
    if roles.is_dose and roles.propensity:
        raise ParameterError("A dose has no propensity to pass. None says that it was randomised.")
    if roles.strata and not roles.propensity:
        return with_strata(model, table, roles)
    is_open = "propensity" not in given and given.get("estimate_propensity", "auto")
    if is_open and model.estimated_chances is not None and not roles.propensity:
        names = tuple(map(estimated_name, range(len(model.arms))))
        chances = row_function_on(model, roles.features, model.estimated_chances, names)
        return with_chances(model, table, replace(roles, rarities=model.roles.rarities), chances)
    return table, _for_target(model, roles)


def _names_in(strata: Any) -> list[str]:
    names = strata if isinstance(strata, list | tuple) else [strata]
    return [name for name in names if isinstance(name, str)]


def with_strata(model: Model, table: Table, roles: Roles) -> tuple[Table, Roles]:
    return with_chances(model, table, roles, stratum_chances(table, roles, model.arms))


def with_chances(
    model: Model, table: Table, roles: Roles, chances: RowFunction
) -> tuple[Table, Roles]:
    return Widened(table, chances), _for_target(model, replace(roles, propensity=chances.names))


def _for_target(model: Model, roles: Roles) -> Roles:
    if not (roles.propensity and model.roles.target == "treated"):
        return roles
    control = int(probability_columns(roles, model.arms)[0])
    return replace(roles, target="treated", control_column=control)


def comparable(model: Model, other: Model) -> Model:
    """The other, with the first one's arms."""
    if model.roles.is_dose != other.roles.is_dose:
        raise DataError("A model of a dose cannot be compared with one of arms.")
    if isinstance(other, DoseModel) and isinstance(model, DoseModel):
        if problem := other.gap_to(model.arms):
            raise DataError(f"The other model cannot be compared: {problem}.")
        return other.at_doses(model.arms)
    if [model.arms.find(arm) for arm in other.arms.values] != list(range(len(model.arms))):
        raise DataError(
            f"Models with different arms cannot be compared: {listing(model.arms.values)} "
            f"and {listing(other.arms.values)}."
        )
    return other


def output_names(model: Model, stem: str, suffixes: Sequence[str] = ("",)) -> tuple[str, ...]:
    arms = [f"_{arm}" for arm in model.arms.values[1:]] if model.n_contrasts > 1 else [""]
    return tuple(stem + arm + suffix for arm in arms for suffix in suffixes)


def frame_columns(model: Model, interval: float | bool | None) -> tuple[OfCodes, tuple[str, ...]]:
    """The columns that `predict_frame` adds, and their names."""
    parts = [_uplift_columns(*output, interval) for output in zip(model.outputs, stems_of(model))]
    if isinstance(model, DoseModel) and model.rule is not None:
        parts.append((model.supported_range, SUPPORT_COLUMNS))
    functions, names = zip(*parts)
    return partial(side_by_side, functions) if parts[1:] else functions[0], sum(names, ())


def stems_of(model: Model) -> list[str]:
    """Of the columns of each of its `outputs`."""
    outputs = model.outputs
    return [f"uplift_{output.label}" for output in outputs] if outputs[1:] else ["uplift"]


def effect_columns(model: Model, interval: float | bool | None) -> slice:
    """Of the `frame_columns`."""
    stride = 3 if interval else 1
    return slice(0, stride * model.n_contrasts * len(model.outputs), stride)


def side_by_side(functions: Sequence[OfCodes], codes: Array) -> Array:
    return np.hstack([function(codes) for function in functions])


def _uplift_columns(
    model: Model, stem: str, interval: float | bool | None
) -> tuple[OfCodes, tuple[str, ...]]:
    if interval is None or interval is False:
        return model.predict, output_names(model, stem)
    confidence = 0.9 if interval is True else interval
    if not (isinstance(confidence, float) and 0 < confidence < 1):
        raise ParameterError(f"interval must be a confidence such as 0.9; got {interval!r}.")
    names = output_names(model, stem, ("", "_lower", "_upper"))
    require_distinct(names)
    return model.with_bounds(confidence if confidence < 0.5 else alpha_of(confidence)), names


def explanation_names(model: Model) -> tuple[str, ...]:
    """A feature that is called "average" or "baseline" keeps its name, and that part gets a _."""
    require_arms(model, "explain")
    features = model.binning.names
    first, *last = (
        name + "_" * (name in features) for name in ("average", *model.players[len(features) :])
    )
    by_part = [output_names(model, stem) for stem in (first, *features, *last)]
    return tuple(name for by_arm in zip(*by_part) for name in by_arm)


def explanations(model: Model, codes: Array) -> Array:
    """The columns of `explanation_names`, a few rows at a time as each takes much memory."""
    contributions = np.empty((codes.shape[1], model.n_contrasts * (1 + len(model.players))))
    for first in range(0, len(contributions), _EXPLAINED_AT_ONCE):
        rows = slice(first, first + _EXPLAINED_AT_ONCE)
        explained = model.outputs[0].explain(np.ascontiguousarray(codes[:, rows]))
        contributions[rows] = explained.reshape(contributions.shape[1], -1).T
    return contributions


def contrast_shape(model: Model) -> tuple[int, ...]:
    """Two arms have one effect, and no axis for it."""
    return (model.n_contrasts,) if model.n_contrasts > 1 else ()


def from_batch(
    model: Model, columns: Sequence[str], of_codes: Callable[..., Array], batch: pa.RecordBatch
) -> Array:
    return of_codes(model.binning.encode(batch, columns))


def row_function(model: Model, table: Table, *what: Any) -> RowFunction:
    function = row_function_on(model, feature_columns(model, table), *what)
    return replace(function, needs=function.needs or tuple(table.columns[:1]))


def row_function_on(
    model: Model,
    columns: Sequence[str],
    of_codes: OfCodes,
    names: tuple[str, ...],
    shape: tuple[int, ...] | None = None,
    dtype: str = "float64",
) -> RowFunction:
    return RowFunction(
        tuple(columns), names, dtype, partial(from_batch, model, columns, of_codes), shape
    )


def with_keys(
    roles: Roles,
    arms: Arms,
    compute: Callable[[pa.RecordBatch, Array], Array],
    names: tuple[str, ...],
    dtype: str,
    shape: tuple[int, ...] | None = None,
) -> RowFunction:
    """A function of a batch and of the keys that a fit with these roles gives its rows."""
    function = RowFunction(roles.columns, names, dtype, partial(_keyed, roles, compute), shape)
    if roles.has_keys:
        return function
    return replace(function, order=partial(_order, roles, arms))


def _keyed(
    roles: Roles,
    compute: Callable[[pa.RecordBatch, Array], Array],
    batch: pa.RecordBatch,
    ranks: Array | None = None,
) -> Array:
    keys = read_rows(batch, roles).key
    return compute(batch, keys if ranks is None else numbered_keys(keys, ranks))


def _order(roles: Roles, arms: Arms, batch: pa.RecordBatch) -> list[Array]:
    rows = read_rows(batch, roles)
    # Rows that the fit left out must not take a number from their equals.
    hashes = np.where(left_out(batch, roles)[0], rows.key ^ GOLDEN, rows.key)
    return [hashes, arms.of_rows(rows.treatment), rows.outcome, rows.digest]
