"""How today's training rows differ from those of the current model."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from msgspec import Struct

from rattus_dist.errors import listing
from rattus_dist.formatting import significant
from rattus_dist.kernels.compiled import Array
from rattus_dist.limits import MIN_ROWS_TO_SHOW
from rattus_dist.models.base import Model
from rattus_dist.reading.binning import Feature
from rattus_dist.reading.columns import TIME_KINDS
from rattus_dist.reading.meanings import as_quantities
from rattus_dist.reading.sample import Sample

# A share must move by this much, and by so many standard errors.
_LEAST_MOVE, _LEAST_ERRORS = 0.05, 4
# Of the rows, that moved past one of the old deciles.
_LEAST_SHIFT = 0.15
_MOST_LISTED_LEVELS = 250


class Summary(Struct):
    """Of one feature, which a model's file does not hold."""

    missing: float
    deciles: list[float]
    below: list[float]
    """The share of the values that are at most each of `deciles`."""


def _known(values: Array, counts: Array) -> tuple[Array, Array]:
    is_known = ~pd.isna(values)
    return values[is_known], counts[is_known] / max(counts[is_known].sum(), 1)


def _columns(model: Model, sample: Sample) -> dict[str, Array]:
    """Dates that are written as text, as the numbers that the model bins."""
    return {
        feature.name: as_quantities(pa.array(values, pa.string()), feature.name, feature.kind)
        if feature.kind in TIME_KINDS and values.dtype == object
        else values
        for feature, values in zip(model.binning.features, sample.columns)
    }


def _deciles(values: Array) -> list[float]:
    """Each is a mean of several rows, so that it is no one's own value."""
    if len(values) < MIN_ROWS_TO_SHOW:
        return []
    starts = np.arange(1, 10) * (len(values) - MIN_ROWS_TO_SHOW) // 10
    windows = np.sort(values)[starts[:, None] + np.arange(MIN_ROWS_TO_SHOW)]
    return (windows[:, 0] + (windows - windows[:, :1]).mean(axis=1)).tolist()


def summaries_of(sample: Sample, model: Model) -> dict[str, Summary]:
    summaries = {}
    for name, values in _columns(model, sample).items():
        known, shares = _known(values, sample.counts)
        deciles = _deciles(known[np.isfinite(known)]) if values.dtype != object else []
        missing = np.average(pd.isna(values), weights=sample.counts)
        below = [round(float(shares[known <= edge].sum()), 4) for edge in deciles]
        summaries[name] = Summary(round(float(missing), 4), deciles, below)
    return summaries


def _from_bins(feature: Feature) -> Summary:
    """For a version whose run recorded none. Many bins are quantiles."""
    n_bins = len(feature.edges) + 1
    at = np.arange(1, 10) * n_bins // 10 if n_bins > _MOST_LISTED_LEVELS else np.zeros(0, int)
    missing = np.nan if feature.has_missing else 0.0
    return Summary(missing, feature.edges[at - 1].tolist(), (at / n_bins).tolist())


def _has_moved(then: float, now: float, n_rows: float, least: float = _LEAST_MOVE) -> bool:
    middle = (then + now) / 2
    return abs(now - then) > max(least, _LEAST_ERRORS * np.sqrt(2 * middle * (1 - middle) / n_rows))


def _of_feature(
    feature: Feature, then: Summary, now: Summary, values: Array, counts: Array, n_rows: int
) -> Iterator[str]:
    name, (known, shares) = feature.name, _known(values, counts)
    if _has_moved(then.missing, now.missing, n_rows):
        yield f"{name!r} is missing in {now.missing:.0%} of rows, and was in {then.missing:.0%}."
    if not len(known) or feature.kind == "empty":
        return
    if feature.is_categorical != (values.dtype == object):
        yield f"{name!r} was of kind {feature.kind}, and is not any more."
    elif feature.is_categorical:
        is_new = ~pd.Series(known).isin(feature.known.own.index).to_numpy()
        then_new, now_new = feature.known.unnamed_share, shares[is_new].sum()
        if now_new > then_new and _has_moved(then_new, now_new, n_rows):
            by_level = pd.Series(counts[~pd.isna(values)][is_new]).groupby(known[is_new]).sum()
            shown = by_level[by_level >= MIN_ROWS_TO_SHOW].sort_values(ascending=False).index
            levels = f": {listing(shown, 3)}" * bool(len(shown))
            yield f"{name!r} has unseen levels in {now_new:.0%} of the rows{levels}."
    elif then.deciles and now.deciles:
        below = (shares[known <= edge].sum() for edge in then.deciles)
        if any(_has_moved(*pair, n_rows, _LEAST_SHIFT) for pair in zip(then.below, below)):
            new, old = (
                " to ".join(map(significant, summary.deciles[::8])) for summary in (now, then)
            )
            spans = f": most values now run from {new}, and ran from {old}"
            yield f"{name!r} has shifted or changed scale{spans * (feature.kind == 'number')}."


def _of_doses(doses: list[tuple[Any, ...]], shares: list[Array], n_rows: int) -> list[str]:
    """The two models' bands may differ, so each one's rows are spread between its doses."""
    points = np.union1d(*doses)
    below = (
        np.interp(points, at, np.cumsum(share) - share / 2) for at, share in zip(doses, shares)
    )
    if not any(_has_moved(then, now, n_rows, _LEAST_SHIFT) for then, now in zip(*below)):
        return []
    then, now = (significant(float(share @ at)) for at, share in zip(doses, shares))
    return [f"The doses have shifted: their mean is about {now}, and was {then}."]


def drift(
    current: Model,
    then: Mapping[str, Summary],
    new: Model,
    now: Mapping[str, Summary],
    sample: Sample,
) -> list[str]:
    """A sentence for each change. `sample` is of the new model's training rows."""
    columns, changes = _columns(new, sample), list[str]()
    n_rows = min(current.n_rows, len(sample.hashes))
    for feature in (feature for feature in current.binning.features if feature.name in columns):
        summaries = then.get(feature.name) or _from_bins(feature), now[feature.name]
        changes += _of_feature(feature, *summaries, columns[feature.name], sample.counts, n_rows)
    if new.roles.logged:  # The lists themselves move the arms' shares.
        return changes
    shares = [model.average.n[0] / model.n_rows for model in (current, new)]
    if new.roles.is_dose:
        return changes + _of_doses([model.arms.values for model in (current, new)], shares, n_rows)
    for arm, before, after in zip(new.arms.values, *shares):
        if _has_moved(before, after, n_rows):
            changes.append(f"The arm {arm!r} has {after:.0%} of the rows, and had {before:.0%}.")
    return changes
