"""Telling scrambled rows from a treatment that has faded.

Both flatten the effect. But a faded treatment leaves the features predicting the control rows'
outcomes as before, and scrambling does not.
"""

import math

import numpy as np
import pandas as pd
from msgspec import Struct

from rattus_dist.kernels.compiled import Array
from rattus_dist.reading.arms import Arms
from rattus_dist.reading.doses import Doses
from rattus_dist.reading.sample import Sample

_N_FOLDS, _N_RANGES, _MOST_LEVELS = 5, 4, 12
# Of a cross-validated correlation, times the root of the rows.
_NOISE = 1.3
_COLLAPSE = 0.65
# In standard errors: what makes a prediction worth comparing with, and an effect undeniable.
_TELLING, _UNDENIABLE = 2.5, 3.5


class Strength(Struct):
    """The correlation of the outcome with a prediction from the features."""

    value: float
    se: float

    @property
    def is_telling(self) -> bool:
        return self.value > _TELLING * self.se


class Signal(Struct):
    control: Strength
    all_arms: Strength
    effects: list[float]
    """For each treated arm, the z of its difference from control."""

    @property
    def is_blank(self) -> bool:
        return not self.all_arms.is_telling and max(map(abs, self.effects)) < _UNDENIABLE


def _groups(values: Array) -> Array:
    if values.dtype == object:
        commonest = pd.Series(values).value_counts().sort_index().nlargest(_MOST_LEVELS).index
        return commonest.get_indexer(values) + 1
    known = values[np.isfinite(values)]
    edges = np.quantile(known if len(known) else [0], np.arange(1, _N_RANGES) / _N_RANGES)
    # Both sides of an edge count, so a flag has two groups whichever value is the common one.
    sides = np.searchsorted(edges, values) + np.searchsorted(edges, values, "right")
    return np.where(np.isnan(values), 0, 1 + sides)


def _predicted(groups: list[Array], outcome: Array) -> Array:
    """Each row's sum of its groups' means in the other folds, each shrunk by its evidence."""
    folds, predicted = np.arange(len(outcome)) % _N_FOLDS, np.zeros(len(outcome))
    for group in groups:
        cells, size = folds * (group.max() + 1) + group, _N_FOLDS * (group.max() + 1)
        by_fold = (
            np.bincount(cells, weights, size).reshape(_N_FOLDS, -1) for weights in (None, outcome)
        )
        counts, sums = (totals.sum(axis=0) - totals for totals in by_fold)
        overall = sums.sum(axis=1, keepdims=True) / counts.sum(axis=1, keepdims=True).clip(1)
        means = (sums - counts * overall) / counts.clip(1)
        chi_square = (counts * means**2).sum(axis=1) / (outcome.var() or 1)
        kept = 1 - (counts > 0).sum(axis=1) / chi_square.clip(1e-9)
        predicted += (means * kept.clip(0.02)[:, None]).ravel()[cells]
    return predicted


def _strength(predicted: Array, outcome: Array) -> Strength:
    spread = predicted.std() * outcome.std()
    value = np.mean(predicted * outcome) / spread if spread else 0.0
    return Strength(round(float(value), 6), _NOISE / math.sqrt(max(len(outcome), 1)))


def _positions(given: Array, arms: Arms) -> tuple[Array, int]:
    """And how many there are. A dose is low or high, so that runs with other doses compare."""
    if isinstance(arms, Doses):
        return 1 * (given > given.mean()), 2
    return pd.Series(given).map({arm: arms.position(arm) for arm in set(given)}).to_numpy(), len(
        arms
    )


def signal_of(sample: Sample, arms: Arms) -> Signal:
    """From `Sides.sample`. The outcome counts by its rank."""
    *features, given, outcome = sample.columns
    ranks, groups = pd.Series(outcome).rank(pct=True).to_numpy(), list(map(_groups, features))
    positions, n_arms = _positions(given, arms)
    predicted, left, means, variances = np.zeros(len(ranks)), ranks.copy(), [], []
    for position in range(n_arms):
        rows = np.flatnonzero(positions == position)
        means.append(ranks[rows].mean() if len(rows) else 0.5)
        variances.append(ranks.var() / max(len(rows), 1))
        if len(rows):
            left[rows] -= means[-1]
            predicted[rows] = _predicted([group[rows] for group in groups], left[rows])
    effects = [
        round(float((mean - means[0]) / (math.sqrt(variance + variances[0]) or 1)), 3)
        for mean, variance in zip(means[1:], variances[1:])
    ]
    is_control = positions == 0
    return Signal(
        _strength(predicted[is_control], left[is_control]), _strength(predicted, left), effects
    )


def corruption(now: Signal, then: Signal | None, evidence: float, was_blank: bool) -> str | None:
    """Why the rows seem scrambled, if they do. `then` is of the current model's training rows."""
    if then is not None:
        old, new, pairs = then.all_arms, now.all_arms, list(zip(now.effects, then.effects))
        share_left = max(new.value, 0) / max(old.value, 1e-9)
        has_fallen = old.value - new.value > evidence * math.hypot(old.se, new.se)
        has_fallen &= share_left < _COLLAPSE
        # No scrambling can turn an effect over.
        if any(abs(z) > _UNDENIABLE and before * np.sign(z) < -evidence for z, before in pairs):
            return None
        if has_fallen and then.control.is_telling:
            if now.control.value > then.control.value * (1 + share_left) / 2:
                return None
            return (
                "The rows look scrambled: the features predict the outcome with a correlation of "
                f"{max(new.value, 0):.3f}, down from {old.value:.3f}, among the controls too."
            )
        if not (has_fallen or any(abs(before) - abs(z) > 2 * evidence for z, before in pairs)):
            return None
    # With nothing to compare, an effect that has vanished is believed when a second run shows it.
    if now.is_blank and not was_blank:
        return (
            "The rows look scrambled: neither the features nor the arm predict the outcome. If the "
            "next run finds the same, the treatment is taken to have stopped working."
        )
    return None
