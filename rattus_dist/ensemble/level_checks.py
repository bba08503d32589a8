"""Warnings for categories whose levels the rows cannot tell enough about."""

import numpy as np
import pandas as pd

from rattus_dist.errors import warn
from rattus_dist.inference import links
from rattus_dist.kernels.blocks import Block
from rattus_dist.kernels.compiled import Array
from rattus_dist.models.base import Model
from rattus_dist.models.ensemble import EnsembleModel
from rattus_dist.reading.levels import FIRST_LEVEL, OTHER
from rattus_dist.regression.cross_fitting import CrossFitted
from rattus_dist.regression.target_encoding import LongCategory

_FEWEST_LEVELS = 5


def check_levels(model: Model, sample: Block) -> None:
    """The sample's values must start with the model's codes."""
    _check_confounding(model, sample.values)
    if model.roles.cluster and isinstance(model, EnsembleModel):
        _check_nesting(model, sample)


def _unknown(linear: CrossFitted, codes: Array) -> dict[int, Array]:
    """By long category, each row's posterior variance over the prior's standard deviation."""
    return {
        one.category.feature: one.variance_of(codes) / np.sqrt(one.variances[OTHER])
        for one in linear.encodings
        if isinstance(one.category, LongCategory)
    }


def _check_confounding(model: Model, codes: Array) -> None:
    """A doubly robust estimate's bias is the product of its two nuisances' errors."""
    if model.propensity is None or (baseline := model.baseline) is None:
        return
    slope = links.derivative(baseline.link, baseline.values(codes) / baseline.unit)
    for j, of_outcome in _unknown(baseline.predictor, codes).items():
        of_arms = (_unknown(one, codes).get(j, 0.0) for one in model.propensity.log_odds)
        bias = abs(baseline.unit) * max(np.mean(one * of_outcome * slope) for one in of_arms)
        if bias > np.nanmin(model.average.se):
            warn(
                f"Column {model.binning.names[j]!r} bears on both the treatment and the outcome, "
                "but its levels have too few rows to be fully adjusted for. The effects may be off "
                f"by about {bias:.2g}, which no interval allows for. Pass the true propensity, or "
                "add features that describe the levels."
            )


def _check_nesting(model: Model, sample: Block) -> None:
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
