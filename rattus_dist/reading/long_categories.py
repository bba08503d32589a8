"""Categories with more levels than a byte has codes."""

from dataclasses import replace
from functools import partial

import pandas as pd
import pyarrow as pa

from rattus_dist.engines.base import Partitions
from rattus_dist.errors import warn
from rattus_dist.limits import MAX_LEVELS, MIN_ROWS_TO_SHOW
from rattus_dist.reading.binning import Binning, Feature, rows_by_level, unnamed_share
from rattus_dist.reading.column_values import values_in
from rattus_dist.reading.profile import Profile

# One row tells next to nothing of its level.
_LEAST_ROWS_OF_A_LEVEL = 2
# Of the rows. While small levels hold no more, they count as one.
_MOST_POOLED = 0.02


def _lacks_codes(profile: Profile, feature: Feature) -> bool:
    """Whether it may have levels with enough rows to be named, but with no code."""
    if not (profile.features.is_complete or profile.levels.by_column.get(feature.name)):
        return True
    n_shown = (rows_by_level(profile, feature.name) >= MIN_ROWS_TO_SHOW).sum()
    return bool(n_shown > len(feature.levels))


def _is_long(profile: Profile, feature: Feature) -> bool:
    if not feature.is_categorical:
        return False
    n_rows = rows_by_level(profile, feature.name)
    small = n_rows[(n_rows >= _LEAST_ROWS_OF_A_LEVEL) & ~n_rows.index.isin(feature.levels)]
    return _lacks_codes(profile, feature) or small.sum() > _MOST_POOLED * n_rows.sum()


def with_rare_levels(batches: Partitions, profile: Profile, binning: Binning) -> Binning:
    """It takes one more scan, if any category is long."""
    if not (names := [feature.name for feature in binning.features if _is_long(profile, feature)]):
        return binning
    by_column, features = values_in(batches, names, profile.roles.categorical, MAX_LEVELS + 1), []
    for feature in binning.features:
        if (column := by_column.get(feature.name)) is not None and not column.sample.is_complete:
            warn(
                f"Column {feature.name!r} has over {MAX_LEVELS:,} levels, so all but its "
                f"{len(feature.levels)} commonest count as one. If it is an id, leave it out."
            )
        elif column is not None:
            n_rows = pd.Series(column.sample.counts, pd.Index(column.values, object))
            others = n_rows[(n_rows >= _LEAST_ROWS_OF_A_LEVEL) & ~n_rows.index.isin(feature.levels)]
            named, small = (
                others.index[(others >= MIN_ROWS_TO_SHOW) == is_named] for is_named in (True, False)
            )
            feature = replace(
                feature,
                rare_levels=pa.array([*named, *small], pa.large_string()) if len(others) else None,
                unnamed_share=unnamed_share(n_rows, [*feature.levels, *named]),
                n_small_levels=len(small),
            )
        features.append(feature)
    return replace(binning, features=tuple(features))


def warn_of_merged_levels(profile: Profile, binning: Binning) -> None:
    categories = (feature for feature in binning.features if feature.is_categorical)
    for feature in filter(partial(_lacks_codes, profile), categories):
        warn(
            f"Trees tell apart only the {len(feature.levels)} commonest levels of "
            f"{feature.name!r}. The others, with {feature.unnamed_share:.1%} of the rows, count as "
            "one. HonestSignificanceEnsemble gives each its own value."
        )
