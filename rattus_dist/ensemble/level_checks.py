"""A warning for categories whose levels the rows cannot tell from their clusters."""

import numpy as np
import pandas as pd

from rattus_dist.errors import warn
from rattus_dist.kernels.blocks import Block
from rattus_dist.models.base import Model
from rattus_dist.reading.levels import FIRST_LEVEL

_FEWEST_LEVELS = 5


def check_nesting(model: Model, sample: Block) -> None:
    """The sample's values must start with the model's codes."""
    for j in np.flatnonzero(model.binning.is_categorical).tolist():
        levels = model.binning.values_of(sample.values, j)
        keys = pd.Series(sample.key).groupby(levels).agg(["min", "max", "size"]).loc[FIRST_LEVEL:]
        keys = keys[keys["size"] > 1]
        if len(keys) >= _FEWEST_LEVELS and (keys["min"] == keys["max"]).mean() > 0.9:
            warn(
                f"The levels of {model.binning.names[j]!r} each lie within one cluster, so their "
                "own effects count as the clusters' noise. Predictions and intervals are of the "
                "average over such levels. If the arms were drawn row by row, leave out cluster."
            )
