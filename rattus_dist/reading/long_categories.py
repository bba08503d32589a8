"""Categories with more levels than a byte has codes."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa

from rattus_dist.engines.base import Partitions
from rattus_dist.errors import warn
from rattus_dist.limits import MAX_LEVELS
from rattus_dist.reading.binning import Binning
from rattus_dist.reading.column_values import values_in
from rattus_dist.reading.profile import Profile

# One row tells next to nothing of its level, and a column of ids would fill the model's file.
_LEAST_ROWS_OF_A_LEVEL = 2


def merged_shares(profile: Profile, binning: Binning) -> dict[str, float]:
    """By category that has levels without a code, their share of the sampled rows."""
    shares, sample = {}, profile.features
    for feature, values in zip(binning.features, sample.columns):
        if feature.is_categorical:
            is_merged = ~pd.isna(values) & ~pd.Series(values).isin(feature.levels).to_numpy()
            shares[feature.name] = float(np.average(is_merged, weights=sample.counts))
    return {name: share for name, share in shares.items() if share}


def with_rare_levels(batches: Partitions, profile: Profile, binning: Binning) -> Binning:
    """It takes one more scan, if any category is long."""
    if not (names := list(merged_shares(profile, binning))):
        return binning
    found, features = values_in(batches, names, profile.roles.categorical, MAX_LEVELS + 1), []
    for feature in binning.features:
        if (own := found.get(feature.name)) is not None and not own.sample.is_complete:
            warn(
                f"Column {feature.name!r} has over {MAX_LEVELS:,} levels, so all but its "
                f"{len(feature.levels)} commonest count as one. If it is an id, leave it out."
            )
        elif own is not None:
            levels = pd.Series(
                own.values[own.sample.counts >= _LEAST_ROWS_OF_A_LEVEL], dtype=object
            )
            if len(rare := levels[~levels.isin(feature.levels)]):
                feature = replace(feature, rare_levels=pa.array(rare.tolist(), pa.large_string()))
        features.append(feature)
    return replace(binning, features=tuple(features))


def warn_of_merged_levels(profile: Profile, binning: Binning) -> None:
    for name, share in merged_shares(profile, binning).items():
        n_levels = len(binning.features[binning.names.index(name)].levels)
        warn(
            f"Trees tell apart only the {n_levels} commonest levels of {name!r}. The others, with "
            f"{share:.1%} of the rows, count as one. HonestSignificanceEnsemble gives each its own "
            "value."
        )
