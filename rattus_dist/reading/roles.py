"""Which column plays which part, worked out from the arguments of `fit`."""

import re
from collections import Counter
from collections.abc import Container, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from datetime import timedelta
from numbers import Real
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import pyarrow as pa

from rattus_dist.engines.base import Table
from rattus_dist.errors import DataError, ParameterError, listing, warn
from rattus_dist.limits import MAX_ARMS, MAX_FEATURES, MAX_OUTCOMES
from rattus_dist.list_columns import is_a_list, may_be_of_a_list
from rattus_dist.parameters import in_days
from rattus_dist.reading.arms import Arms, label_of
from rattus_dist.reading.log import Log
from rattus_dist.reading.trimming import USUAL_TRIM, Trimming

SINGLE_ROLES = (
    "outcome",
    "treatment",
    "id_col",
    "cluster",
    "sample_weight",
    "baseline",
    "event",
    "received",
)
_MOST_STRATA_COLUMNS = 8
_SAVED_INDEX = re.compile(
    r"Unnamed: [\d.]+|index|level_\d|__index_level_\d+__|__null_dask_index__|\.\.\.1"
)


@dataclass(frozen=True)
class Horizon:
    """Up to when a censored time counts, and what is asked of it."""

    time: float
    estimand: str
    is_duration: bool = False
    """Whether it was given as one. Durations are counted in days."""

    @property
    def largest(self) -> float:
        """The outcome of a row that lasts."""
        return self.time if self.estimand == "time" else 1.0


@dataclass(frozen=True)
class Roles:
    features: tuple[str, ...]
    categorical: tuple[str, ...] = ()
    outcome: str | None = None
    treatment: str | None = None
    id_col: str | None = None
    cluster: str | None = None
    sample_weight: str | None = None
    baseline: str | None = None
    propensity: tuple[str | float, ...] = ()
    """Columns or constants: one for the treated of two arms, or one per arm."""
    propensity_arms: tuple[str, ...] = ()
    """The arms that `propensity` is for, if the user named them."""
    trim: float = USUAL_TRIM
    target: str = "all"
    rarities: tuple[float, ...] = ()
    trims_by_arm: bool = False
    """If so, the scans drop no row and weigh none by its propensity, which the blocks carry."""
    control_column: int = 0
    """Of the propensity. Only the target "treated" needs it, and only if the scans trim."""
    is_dose: bool = False
    """Whether the treatment is an amount."""
    strata: tuple[str, ...] | None = None
    """None if no one has said whether there are any."""
    unit: str = ""
    """"id" or "stratum", if rows that share that were found to be clusters."""
    trims_known: bool = True
    """Whether `trim` also holds for known chances. Otherwise only a chance of 0 is trimmed."""
    logged: tuple[str, ...] = ()
    """The columns of the chances that lists logged. For arms they are the propensity too."""
    outcomes: tuple[str, ...] = ()
    """If several are read together: all of them, `outcome` too. Any take-up is the second."""
    event: str | None = None
    """Whether the first outcome, a time, ended in the event. Otherwise it was censored."""
    horizon: Horizon | None = None
    received: str | None = None
    extra: ClassVar[tuple[str, ...]] = ()
    log: ClassVar[Log | None] = None

    @property
    def all_outcomes(self) -> tuple[Any, ...]:
        return self.outcomes or (self.outcome,)

    @property
    def responses(self) -> tuple[str, ...]:
        """What the blocks carry, unless that is one plain outcome."""
        return (*self.all_outcomes, self.event) if self.event else self.outcomes

    @property
    def is_censored(self) -> bool:
        return self.event is not None and self.outcome == self.all_outcomes[0]

    @property
    def outcome_argument(self) -> Any:
        """The `y` that `bind` turns into these."""
        return list(self.outcomes) if self.outcomes and not self.received else self.outcome

    @property
    def trimming(self) -> Trimming:
        is_known = not is_estimated(self.propensity[0]) if self.propensity else bool(self.strata)
        return Trimming(self.trim * (self.trims_known or not is_known), self.target, self.rarities)

    @property
    def has_stratum_chances(self) -> bool:
        return self.propensity[:1] == (stratum_chance_name(0),)

    @property
    def asked_trim(self) -> float | None:
        return self.trim if self.trims_known else None

    @property
    def is_clustered(self) -> bool:
        return bool(self.cluster or self.unit)

    @property
    def has_keys(self) -> bool:
        """Otherwise rows with equal features must be numbered."""
        return self.key_column is not None or self.unit == "stratum"

    def reading(self, names: Iterable[str]) -> "Roles":
        """With more columns, which play no part in the rows' keys. No saved model has any."""
        extra = (name for name in dict.fromkeys([*self.extra, *names]) if name not in self.features)
        return self._with(tuple(extra), self.log)

    def with_log(self, log: Log) -> "Roles":
        return self._with(self.extra, log)

    def _with(self, extra: tuple[str, ...], log: Log | None) -> "Roles":
        arguments = {role.name: getattr(self, role.name) for role in fields(Roles)}
        return _RolesAndMore(**arguments, extra=extra, log=log) if extra or log else self

    @property
    def key_column(self) -> str | None:
        return self.cluster or self.id_col

    @property
    def has_sample_weights(self) -> bool:
        """A dose's logged chances act as such."""
        return self.sample_weight is not None or (self.is_dose and bool(self.logged))

    @property
    def is_weighted(self) -> bool:
        return self.has_sample_weights or bool(self.propensity) or self.trims_by_arm

    def has_other_outcome(self, fitted: "Roles") -> bool:
        """An array has no name to tell by."""
        names = {str(self.outcome), str(fitted.outcome)}
        return len(names) > 1 and not any(map(is_attached, names))

    def without(self, features: Container[str]) -> "Roles":
        kept, categorical = (
            [name for name in names if name not in features]
            for names in (self.features, self.categorical)
        )
        return replace(self, features=tuple(kept), categorical=tuple(categorical))

    def propensity_argument(self) -> Any:
        """The `propensity` that `bind` turns into this one. Each table logs its own chances."""
        if self.logged:
            return None
        if self.propensity_arms:
            return dict(zip(self.propensity_arms, self.propensity))
        return list(self.propensity) or None

    @property
    def other_columns(self) -> list[str]:
        names = [
            *(getattr(self, role) for role in SINGLE_ROLES),
            *self.outcomes,
            *self.propensity,
            *self.logged,
            *(self.strata or ()),
        ]
        return [name for name in names if isinstance(name, str)]

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys([*self.features, *self.other_columns, *self.extra]))


@dataclass(frozen=True)
class _RolesAndMore(Roles):
    extra: tuple[str, ...] = ()  # type: ignore[misc]
    log: Log | None = field(default=None, compare=False)  # type: ignore[misc]


class UnknownArgumentError(ParameterError, TypeError):
    pass


def is_attached(name: str) -> bool:
    """Whether a role was given as an array, so that no table has a column of this name."""
    return name.startswith("<") and name.endswith(">")


def outcome_label(name: str | None) -> str:
    """What its user calls it."""
    return name[1:-1].removeprefix("outcome ") if name and is_attached(name) else str(name)


def estimated_name(position: int, is_own: bool = True) -> str:
    """The column for an arm's propensity: a model's own, or that of the rows it is judged on."""
    return f"<estimated chance {position}{'' if is_own else ' anew'}>"


def stratum_chance_name(position: int) -> str:
    return f"<stratum chance {position}>"


def is_estimated(propensity: str | float) -> bool:
    return str(propensity).startswith("<estimated chance ")


def bind(
    table: Table,
    features: Sequence[str] | None,
    *,
    propensity: Any = None,
    strata: Any = None,
    trim: float | None = None,
    **given: Any,
) -> tuple[Table, Roles]:
    """Give every role a column. `given` maps each of SINGLE_ROLES to a name, an array or None."""
    if unknown := given.keys() - set(SINGLE_ROLES):
        raise UnknownArgumentError(f"Unexpected argument {listing(sorted(unknown))}.")
    arrays: dict[str, Any] = {}
    from_series: dict[str, str] = {}

    def column(role: str, value: Any) -> Any:
        if value is None or isinstance(value, str):
            return value
        if (name := table.name_of(value)) is not None:
            from_series[name] = role
            return name
        arrays[f"<{role}>"] = value
        return f"<{role}>"

    several = _several_outcomes(table, given.get("outcome"))
    outcomes = tuple(column(f"outcome {label}", part) for label, part in several.items())
    given |= {"outcome": outcomes[0]} if outcomes else {}
    named = {role: column(role, value) for role, value in given.items()}
    outcomes = _checked_outcomes(outcomes, named)
    arms, parts = _propensity_parts(propensity)
    probabilities = tuple(
        float(part) if isinstance(part, Real) else column(_propensity_role(i, part, parts), part)
        for i, part in enumerate(parts)
    )
    strata_names = (
        None if strata is None else tuple(column("strata", part) for part in _strata_parts(strata))
    )
    used = [
        name
        for name in (*named.values(), *outcomes, *probabilities, *(strata_names or ()))
        if isinstance(name, str)
    ]
    table.require(name for name in used if name not in arrays)
    if features is None:
        # A feature is a natural baseline. Only naming it as one takes it out of the features.
        taken = [name for name in used if from_series.get(name) != "baseline"]
        taken += filter(may_be_of_a_list, table.columns) if is_a_list(table.columns) else []
        features = [name for name in table.columns if name not in taken]
        features = _defaults(features, from_series if named.get("outcome") in arrays else {})
    roles = Roles(
        _checked_features(table, features, named, outcomes),
        outcomes=outcomes,
        propensity=probabilities,
        propensity_arms=arms,
        strata=strata_names,
        trim=USUAL_TRIM if trim is None else float(trim),
        trims_known=trim is not None,
        **named,
    )
    after = (roles.outcome, roles.treatment, *roles.responses)
    if taken := [name for name in strata_names or () if name in after]:
        raise ParameterError(
            f"{taken[0]!r} cannot be a stratum, which is set before the treatment."
        )
    return (table.attach(arrays) if arrays else table), roles


def _several_outcomes(table: Table, y: Any) -> dict[str, Any]:
    """By label, if `y` is a list of names or has several columns."""
    if isinstance(y, list | tuple) and y and all(isinstance(name, str) for name in y):
        are_names = all(map(table.has, y)) or len(set(y)) == len(y) <= MAX_OUTCOMES
        parts = [(name, name) for name in y] * are_names
    elif isinstance(y, pd.DataFrame) and y.shape[1] > 1:
        parts = [(str(name), values) for name, values in y.items()]
    elif isinstance(y, np.ndarray) and y.ndim == 2 and 1 < y.shape[1] <= MAX_OUTCOMES:
        parts = [(f"y{j}", values) for j, values in enumerate(y.T)]
    else:
        return {}
    if len(dict(parts)) < len(parts) or len(parts) > MAX_OUTCOMES:
        raise ParameterError(f"y must name each outcome once, and at most {MAX_OUTCOMES}.")
    return dict(parts)


def _checked_outcomes(outcomes: tuple[str, ...], named: Mapping[str, Any]) -> tuple[str, ...]:
    """As `Roles.outcomes` has them."""
    outcomes = outcomes if len(outcomes) > 1 else ()
    if named.get("received") is not None:
        if outcomes:
            raise ParameterError("received goes with one outcome. Fit the others apart.")
        outcomes = (named["outcome"], named["received"])
    if (outcomes or named.get("event")) and named.get("baseline") is not None:
        raise ParameterError("baseline is for one plain outcome. Make it a feature instead.")
    parts = [*(outcomes or [named.get("outcome")]), named.get("event"), named.get("treatment")]
    if twice := [name for name in parts if name is not None and parts.count(name) > 1]:
        what = "both the outcome and the treatment" if not outcomes else "given for two parts"
        raise ParameterError(f"{twice[0]!r} is {what}.")
    return outcomes


def _strata_parts(strata: Any) -> list[Any]:
    """A short list is of names. Anything else is one name, or has a value for each row."""
    is_names = isinstance(strata, list | tuple) and len(strata) <= _MOST_STRATA_COLUMNS
    if is_names and not all(isinstance(name, str) for name in strata):
        raise ParameterError("strata must be a column's name, a list of names, or one array.")
    return list(dict.fromkeys(strata)) if is_names else [strata]


def _defaults(features: Sequence[str], from_series: Mapping[str, str]) -> list[str]:
    """`from_series` holds the roles that were given as columns of a table of features alone."""
    if indexes := [name for name in features if _SAVED_INDEX.fullmatch(name)]:
        warn(f"Column {listing(indexes)} seems to be a row index. It is a feature only if listed.")
    for name, role in from_series.items():
        if role not in ("treatment", "baseline"):
            warn(f"Column {name!r} is the {role.split()[0]}, so it is a feature only if listed.")
    return [name for name in features if name not in indexes]


def _propensity_role(position: int, part: Any, parts: Sequence[Any]) -> str:
    """A series' name may say which arm it is for."""
    names = [
        getattr(given, "name", None) if hasattr(given, "to_frame") else None for given in parts
    ]
    is_named = None not in names and "" not in names and len(set(names)) == len(names)
    return f"propensity for {part.name}" if is_named else f"propensity {position}"


def given_name(column: str | float) -> str | None:
    """What the user called a propensity's column, if anything."""
    if not isinstance(column, str) or not is_attached(column):
        return column if isinstance(column, str) else None
    return column[1:-1].partition("propensity for ")[2] or None


def _propensity_parts(propensity: Any) -> tuple[tuple[Any, ...], list[Any]]:
    if propensity is None:
        return (), []
    if isinstance(propensity, pd.Series) and _are_shares(propensity):
        propensity = propensity.to_dict()
    if isinstance(propensity, Mapping):
        return tuple(map(label_of, propensity)), list(propensity.values())
    if isinstance(propensity, list | tuple | np.ndarray) and _are_shares(propensity):
        return (), list(propensity)
    if isinstance(propensity, list | tuple):
        # A list has a member for each arm, unless it has one for each row.
        is_long = len(propensity) <= MAX_ARMS and any(
            hasattr(part, "__len__") and not _are_shares(part) for part in propensity
        )
        if len(propensity) == 1 or is_long:
            return (), list(propensity)
        try:
            propensity = np.asarray(propensity, float)
        except (TypeError, ValueError):
            raise DataError(
                "propensity must be numbers: one, a column, or one for each arm."
            ) from None
    if isinstance(propensity, pa.Table):
        propensity = propensity.to_pandas()
    if len(getattr(propensity, "shape", ())) == 2:
        if hasattr(propensity, "columns"):
            return (), [propensity[name] for name in propensity.columns]
        return (), [propensity[:, j] for j in range(propensity.shape[1])]
    return (), [propensity]


def _are_shares(values: Any) -> bool:
    """Whether these are a few probabilities that add up to 1, and so one for each arm."""
    is_list = isinstance(values, list | tuple | np.ndarray | pd.Series) and getattr(
        values, "ndim", True
    )
    is_short = bool(is_list) and 1 < len(values) <= MAX_ARMS
    return (
        is_short
        and all(isinstance(share, Real) for share in values)
        and abs(sum(values) - 1) < 0.02
    )


def read_indexed(table: Table, roles: Roles, arms: Arms | None = None) -> None:
    """Read the outcome and the arm as their labels, where they are positions among some.

    A StringIndexer orders by frequency, which says nothing of what is 1, or the control. A model
    whose `arms` are numbers was fitted on positions.
    """
    for name in roles.responses or [str(roles.outcome)]:
        levels = list(table.indexed_labels(name))
        if [text.removesuffix(".0") for text in levels[:2]] != ["0", "1"][: len(levels)]:
            table.read_labels([name])
    is_by_label = arms is None or all(isinstance(arm, str) for arm in arms.values)
    if is_by_label and table.indexed_labels(str(roles.treatment)):
        table.read_labels([str(roles.treatment)])


def checked_control(table: Table, roles: Roles, control: Any) -> Any:
    """The control's label, if it was given as a position among the treatment's labels."""
    labels = tuple(table.indexed_labels(str(roles.treatment)))
    if control is None or Arms(labels).find(control) is not None:
        return control
    position = Arms(tuple(range(len(labels)))).find(control)
    return control if position is None else labels[position]


def _checked_features(
    table: Table, features: Sequence[str], named: Mapping[str, str | None], outcomes: Sequence[str]
) -> tuple[str, ...]:
    if isinstance(features, str):
        raise ParameterError(f"features must be a list of names, such as [{features!r}].")
    names = table.expand([str(name) for name in features])
    if len(names) > MAX_FEATURES:
        raise ParameterError(f"There are {len(names):,} features; the limit is {MAX_FEATURES:,}.")
    table.require(names)
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise ParameterError(f"features lists {listing(repeated)} more than once.")
    parts = [(role, named.get(role)) for role in ("outcome", "treatment", "event")]
    for role, name in (*parts, *(("outcome", name) for name in outcomes)):
        if name in names:
            role = "take-up" if name == named.get("received") else role
            raise ParameterError(
                f"The {role} {name!r} is also among the features; remove it from them."
            )
    return tuple(names)


def for_fit(table: Table, roles: Roles, params: Mapping[str, Any]) -> Roles:
    """With what an estimator's parameters say. One that has no target trims all arms alike."""
    table.read_labels(roles.features, of_elements_only=True)
    read_indexed(table, roles)
    chosen, target = params["categorical_features"], params.get("target")
    chosen = [] if chosen is None else list(map(table.element_name, chosen))
    differ = target == "treated" or (target == "all" and len(roles.propensity) > 2)
    trim, is_dose = params.get("propensity_trim", 0), "monotone" in params
    return replace(
        roles,
        horizon=_horizon(roles, params),
        categorical=_categorical_names(chosen, roles.features),
        trim=USUAL_TRIM if trim is None else float(trim),
        trims_known=trim is not None,
        is_dose=is_dose,
        target=target or "all",
        trims_by_arm=(differ and bool(roles.propensity)) or (bool(roles.strata) and not is_dose),
    )


def _horizon(roles: Roles, params: Mapping[str, Any]) -> Horizon | None:
    if roles.responses and "horizon" not in params:
        raise ParameterError(
            "Several outcomes, event and received are for a HonestSignificanceEnsemble of arms."
        )
    if ((time := params.get("horizon")) is None) != (roles.event is None):
        raise ParameterError(
            "A censored time needs both the horizon up to which it counts, and the event column "
            "that is 1 where it ended and 0 where it still ran."
        )
    if time is None:
        return None
    is_duration = isinstance(time, timedelta | np.timedelta64)
    return Horizon(in_days(time), params["estimand"], is_duration)


def _categorical_names(chosen: Sequence[Any], features: Sequence[str]) -> tuple[str, ...]:
    if chosen and all(isinstance(entry, bool | np.bool_) for entry in chosen):
        if len(chosen) != len(features):
            raise ParameterError(
                f"The categorical_features mask has {len(chosen)} entries "
                f"for {len(features)} features."
            )
        return tuple(name for name, is_chosen in zip(features, chosen) if is_chosen)
    by_key: dict[Any, str] = dict(enumerate(features)) | {name: name for name in features}
    if unknown := [key for key in chosen if key not in by_key]:
        raise ParameterError(
            f"categorical_features has {listing(unknown)}, not among the features "
            f"{listing(features)}."
        )
    names = {by_key[key] for key in chosen}
    return tuple(name for name in features if name in names)
