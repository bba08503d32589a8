"""Taking out of a fitted model what it knows of levels with few rows.

The fit uses them, since it must adjust for them. The model that it hands back does not name them.
"""

from dataclasses import fields, is_dataclass, replace
from typing import Any

import numpy as np

from rattus_dist.models.base import Model
from rattus_dist.reading.binning import Binning, Feature
from rattus_dist.regression.target_encoding import LongCategory, TargetEncoding


def without_small_levels(model: Model) -> Model:
    features = tuple(map(_with_named_levels, model.binning.features))
    return _scrubbed(model, replace(model.binning, features=features))


def _with_named_levels(feature: Feature) -> Feature:
    if feature.rare_levels is None or not feature.n_small_levels:
        return feature
    n_named = len(feature.rare_levels) - feature.n_small_levels
    named = feature.rare_levels.take(np.arange(n_named))  # A slice would keep the others' bytes.
    return replace(feature, rare_levels=named, n_small_levels=0)


def _scrubbed(part: Any, binning: Binning) -> Any:
    """The same part of a model, unless there is a binning or a target encoding somewhere in it."""
    if isinstance(part, Binning):
        return binning
    if isinstance(part, TargetEncoding):
        category = part.category
        if isinstance(category, LongCategory):
            category = category._replace(n_levels=binning.features[category.feature].n_values)
        return part.for_showing(category)
    if isinstance(part, tuple):
        members = [_scrubbed(member, binning) for member in part]
        if all(new is old for new, old in zip(members, part)):
            return part
        return getattr(type(part), "_make", tuple)(members)
    if is_dataclass(part) and not isinstance(part, type):
        olds = {field.name: getattr(part, field.name) for field in fields(part)}
        news = {name: _scrubbed(old, binning) for name, old in olds.items()}
        changed = {name: new for name, new in news.items() if new is not olds[name]}
        return replace(part, **changed) if changed else part
    return part
