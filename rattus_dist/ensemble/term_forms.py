"""The form of a term: where it is high, where it is low, and by how much."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rattus_dist.kernels.compiled import Array
from rattus_dist.models.ensemble import EnsembleModel
from rattus_dist.models.term_summary import BASELINE, Codes, Form, TermSummary
from rattus_dist.reading.levels import MISSING
from rattus_dist.regression.basis import Basis
from rattus_dist.regression.derived import Derived, Projection, with_derived
from rattus_dist.regression.problem import rounded
from rattus_dist.regression.target_encoding import Crossing
from rattus_dist.regression.terms import Term

_RANGES = 8
# A curve that gives back less than this share of its rise counts as rising.
_MOST_DIP = 0.15


def _derived(model: EnsembleModel) -> tuple[Derived, ...]:
    return (*model.terms.effects.derived, *model.baseline.predictor.derived)


def all_inputs(model: EnsembleModel, inputs: Array, folds: Array | int) -> Array:
    """The codes and the baseline's, then the effect's derived inputs, and then the baseline's."""
    return with_derived(_derived(model), model.binning.width + 1, inputs, folds)


def renumbered(model: EnsembleModel, term: Term, is_of_baseline: bool) -> tuple[Basis, ...]:
    """Its fitted bases, as they read `all_inputs`."""
    linear = model.baseline.predictor if is_of_baseline else model.terms.effects
    first = model.binning.width + 1 + is_of_baseline * len(model.terms.effects.derived)

    def moved(basis: Basis) -> Basis:
        place = basis.place._replace(input=first + basis.input - linear.first_derived)
        return replace(basis, key=basis.key._replace(place=place))

    return tuple(
        moved(basis) if basis.input > model.binning.width else basis for basis in term.fitted_bases
    )


def features_of(model: EnsembleModel, j: int) -> list[int]:
    """Those that one of `all_inputs` is made from."""
    if j <= model.binning.width:
        return [BASELINE if j == model.binning.width else j]
    if isinstance(derived := _derived(model)[j - model.binning.width - 1], Projection):
        return derived.inputs[np.argsort(-np.ptp(derived.tables, axis=1), kind="stable")].tolist()
    category = derived.category
    return list(category) if isinstance(category, Crossing) else [category.feature]


def parts_of(model: EnsembleModel, bases: Sequence[Basis]) -> tuple[list[Basis], tuple[int, ...]]:
    """The conditions that can be put in words, and the other inputs."""
    conditions = [
        basis for basis in bases if basis.kind == "threshold" and basis.input <= model.binning.width
    ]
    return conditions, tuple(sorted({basis.input for basis in bases if basis not in conditions}))


def _codes(mask: Array) -> Codes:
    return tuple(np.flatnonzero(mask).tolist())


def _along(codes: Array, values: Array, is_categorical: bool) -> tuple[Form, Array, Array]:
    """The form, and masks of the codes at which the values are high and low."""
    counts, totals = np.bincount(codes, minlength=256), np.bincount(codes, values, 256)
    if is_categorical:
        is_high = totals > counts * values.mean()
        return "levels", is_high, ~is_high
    shares = counts * (np.arange(256) != MISSING) / max(counts[1:].sum(), 1)
    ranges = (_RANGES * (np.cumsum(shares) - shares / 2)).astype(int).clip(max=_RANGES - 1)
    filled = np.unique(ranges[shares > 0])
    ranges = np.searchsorted(filled, ranges).clip(max=len(filled) - 1)
    ranges[MISSING] = -1
    means = np.array(
        [totals[ranges == k].sum() / counts[ranges == k].sum() for k in range(len(filled))]
    )
    if len(means) < 2 or means.var() < values.var() / 4 * bool(counts[MISSING]):
        is_high = (ranges < 0) == (totals[MISSING] > counts[MISSING] * values.mean())
        return "levels", is_high, ~is_high
    rise, climbed = means[-1] - means[0], np.abs(np.diff(means)).sum()
    if climbed - abs(rise) > 2 * _MOST_DIP * np.ptp(means):
        return "bending", ranges == means.argmax(), ranges == means.argmin()
    first, last = ranges == 0, ranges == len(means) - 1
    form: Form = "levels" if len(means) == 2 else "rising" if rise > 0 else "falling"
    return (form, last, first) if rise > 0 else (form, first, last)


def _gap(values: Array, high: Array, low: Array) -> float | None:
    return (
        float(rounded(values[high].mean() - values[low].mean()))
        if high.any() and low.any()
        else None
    )


def form_of(
    model: EnsembleModel, bases: Sequence[Basis], inputs: Array, values: Array
) -> TermSummary:
    """From its values on some rows. Its arm, share and evidence are left to the caller."""
    (conditions, others), binning = parts_of(model, bases), model.binning
    masks = defaultdict[int, Array](lambda: np.ones(256, bool))
    for condition in conditions:
        masks[condition.input] &= condition.tables[0] > 0.5
    inside = np.all([np.ones(len(values)), *(masks[j][inputs[j]] for j in masks)], axis=0)
    summary = TermSummary(
        "joint" if others else "segment",
        conditions=tuple((features_of(model, j)[0], _codes(mask)) for j, mask in masks.items()),
        inputs=tuple(dict.fromkeys(k for j in others for k in features_of(model, j))),
    )
    if not others:
        return replace(summary, size=_gap(values, inside, ~inside))
    if not len(values := values[inside]):
        return summary
    if len(others) > 1 or (j := others[0]) > binning.width:
        low, high = np.quantile(values, [1 / _RANGES, 1 - 1 / _RANGES])
        return replace(summary, size=_gap(values, values >= high, values <= low))
    codes = inputs[j][inside]
    form, high, low = _along(codes, values, j < len(binning.features) and binning.is_categorical[j])
    size = _gap(values, high[codes], low[codes])
    return replace(summary, form=form, high=_codes(high), low=_codes(low), size=size)
