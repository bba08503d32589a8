"""Which column plays which part, worked out from the arguments of `fit`."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from rattus_dist.engines.base import Table
from rattus_dist.errors import DataError, ParameterError, listing
from rattus_dist.limits import MAX_FEATURES
from rattus_dist.reading.arms import label_of

SINGLE_ROLES = ("outcome", "treatment", "id_col", "cluster", "sample_weight", "baseline")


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
    trim: float = 0.05

    @property
    def key_column(self) -> str | None:
        return self.cluster or self.id_col

    @property
    def is_weighted(self) -> bool:
        return self.sample_weight is not None or bool(self.propensity)

    def propensity_argument(self) -> Any:
        """The `propensity` that `bind` turns into this one."""
        if self.propensity_arms:
            return dict(zip(self.propensity_arms, self.propensity))
        return list(self.propensity) or None

    @property
    def other_columns(self) -> list[str]:
        names = [*(getattr(self, role) for role in SINGLE_ROLES), *self.propensity]
        return [name for name in names if isinstance(name, str)]

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys([*self.features, *self.other_columns]))


def is_attached(name: str) -> bool:
    """Whether a role was given as an array, so that no table has a column of this name."""
    return name.startswith("<") and name.endswith(">")


def bind(
    table: Table,
    features: Sequence[str] | None,
    *,
    propensity: Any = None,
    trim: float = 0.05,
    **given: Any,
) -> tuple[Table, Roles]:
    """Give every role a column. `given` maps each of SINGLE_ROLES to a name, an array or None."""
    if unknown := given.keys() - set(SINGLE_ROLES):
        raise TypeError(f"Unexpected argument {listing(sorted(unknown))}.")
    arrays: dict[str, Any] = {}

    def column(role: str, value: Any) -> Any:
        if value is None or isinstance(value, str):
            return value
        if (own := table.name_of(value)) is not None:
            return own
        arrays[f"<{role}>"] = value
        return f"<{role}>"

    named = {role: column(role, value) for role, value in given.items()}
    arms, parts = _propensity_parts(propensity)
    probabilities = tuple(
        float(part) if isinstance(part, Real) else column(f"propensity {i}", part)
        for i, part in enumerate(parts)
    )
    used = [name for name in (*named.values(), *probabilities) if isinstance(name, str)]
    table.require(name for name in used if name not in arrays)
    if features is None:
        features = [name for name in table.columns if name not in used]
    roles = Roles(
        _checked_features(table, features, named),
        propensity=probabilities,
        propensity_arms=arms,
        trim=trim,
        **named,
    )
    return (table.attach(arrays) if arrays else table), roles


def _propensity_parts(propensity: Any) -> tuple[tuple[Any, ...], list[Any]]:
    if propensity is None:
        return (), []
    if isinstance(propensity, Mapping):
        return tuple(map(label_of, propensity)), list(propensity.values())
    if isinstance(propensity, list | tuple):
        if len(propensity) == 1 or any(isinstance(part, str) for part in propensity):
            return (), list(propensity)
        propensity = np.asarray(propensity)
    if getattr(propensity, "ndim", 0) == 2:
        if hasattr(propensity, "columns"):
            return (), [propensity[name] for name in propensity.columns]
        return (), [propensity[:, j] for j in range(propensity.shape[1])]
    return (), [propensity]


def _checked_features(
    table: Table, features: Sequence[str], named: Mapping[str, str | None]
) -> tuple[str, ...]:
    if isinstance(features, str):
        raise ParameterError(f"features must be a list of names, such as [{features!r}].")
    names = table.expand([str(name) for name in features])
    if not names:
        raise DataError("There are no feature columns.")
    if len(names) > MAX_FEATURES:
        raise ParameterError(f"There are {len(names):,} features; the limit is {MAX_FEATURES:,}.")
    table.require(names)
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise ParameterError(f"features lists {listing(repeated)} more than once.")
    for role in ("outcome", "treatment"):
        if named.get(role) in names:
            raise ParameterError(
                f"The {role} {named[role]!r} is also among the features; remove it from them."
            )
    if named.get("outcome") is not None and named["outcome"] == named.get("treatment"):
        raise ParameterError(f"{named['outcome']!r} is both the outcome and the treatment.")
    return tuple(names)


def categorical_names(chosen: Any, features: Sequence[str]) -> tuple[str, ...]:
    """Resolve `categorical_features`: names, positions or a mask."""
    chosen = [] if chosen is None else list(chosen)
    if chosen and all(isinstance(one, bool | np.bool_) for one in chosen):
        if len(chosen) != len(features):
            raise ParameterError(
                f"The categorical_features mask has {len(chosen)} entries "
                f"for {len(features)} features."
            )
        return tuple(name for name, is_chosen in zip(features, chosen) if is_chosen)
    by_key: dict[Any, str] = dict(enumerate(features)) | {name: name for name in features}
    if unknown := [one for one in chosen if one not in by_key]:
        raise ParameterError(
            f"categorical_features has {listing(unknown)}, not among the features "
            f"{listing(features)}."
        )
    names = {by_key[one] for one in chosen}
    return tuple(name for name in features if name in names)
