"""Summing up the effect's terms for people, on some of the sample's rows."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from rattus_dist.kernels.compiled import Array
from rattus_dist.kernels.products import sum_of_products
from rattus_dist.models.ensemble import EnsembleModel
from rattus_dist.models.term_summary import BASELINE, Codes, Form, TermSummary
from rattus_dist.reading.levels import MISSING
from rattus_dist.regression.basis import Basis
from rattus_dist.regression.derived import Projection
from rattus_dist.regression.problem import rounded
from rattus_dist.regression.target_encoding import Crossing
from rattus_dist.regression.terms import Term, spans_of

_MOST_ROWS, _RANGES = 16_384, 8
# A curve that gives back less than this share of its rise counts as rising.
_MOST_DIP = 0.15
_LEAST_SHARE = 1e-6


@dataclass(frozen=True)
class _Sample:
    model: EnsembleModel
    inputs: Array
    """With the derived ones."""
    deviations: Array
    """(effects, rows): the predictions less their means."""

    def share(self, values: Array) -> float:
        return float(rounded(np.sum(values * self.deviations) / np.sum(self.deviations**2)))

    def is_plain(self, j: int) -> bool:
        """Whether its codes can be put in words."""
        return j <= self.model.binning.width

    def features_of(self, j: int) -> list[int]:
        if self.is_plain(j):
            return [BASELINE if j == self.model.binning.width else j]
        linear = self.model.terms.effects
        if isinstance(one := linear.derived[j - linear.first_derived], Projection):
            return one.inputs[np.argsort(-np.ptp(one.tables, axis=1), kind="stable")].tolist()
        return list(one.category) if isinstance(one.category, Crossing) else [one.category.feature]

    def parts(self, term: Term) -> tuple[list[Basis], tuple[int, ...]]:
        """Its conditions, and its other inputs. An intercept varies only with the baseline."""
        bases = term.root[1:] if term.is_intercept else term.bases
        conditions = [one for one in bases if one.kind == "threshold" and self.is_plain(one.input)]
        return conditions, tuple(sorted({one.input for one in bases if one not in conditions}))

    def values(self, columns: Array) -> Array:
        """(effects, rows), in the outcome's units."""
        linear, model = self.model.terms.effects, self.model
        own, coefficients = linear.columns.chosen(columns), linear.coefficients[0, columns]
        found = [
            sum_of_products(own.collapsed(coefficients * row), self.inputs)
            for row in linear.loadings[:, columns]
        ]
        return np.array(found) * model.stacking_weights[0] * model.baseline.unit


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


def _summary(
    sample: _Sample, terms: Sequence[Term], by_effect: Array, multiplies: bool
) -> TermSummary:
    strongest, binning = max(terms, key=lambda one: one.t2), sample.model.binning
    (conditions, inputs), arms = sample.parts(strongest), np.flatnonzero(by_effect.any(axis=1))
    values, masks = by_effect[arms[0]], defaultdict[int, Array](lambda: np.ones(256, bool))
    for one in conditions:
        masks[one.input] &= one.tables[0] > 0.5
    inside = np.all([np.ones(len(values)), *(masks[j][sample.inputs[j]] for j in masks)], axis=0)
    found = TermSummary(
        "joint",
        sample.share(by_effect),
        int(arms[0]) + 1 if len(arms) == 1 else 0,
        tuple((sample.features_of(j)[0], _codes(mask)) for j, mask in masks.items()),
        tuple(dict.fromkeys(k for j in inputs for k in sample.features_of(j))),
        multiplies=multiplies,
        t2=float(rounded(np.sum([one.t2 for one in terms]))),
        probability=float(rounded(np.max([one.inclusion_probability for one in terms]))),
    )
    if not inputs:
        return replace(found, form="segment", size=_gap(values, inside, ~inside))
    if not len(values := values[inside]):
        return found
    if len(inputs) > 1 or not sample.is_plain(j := inputs[0]):
        low, high = np.quantile(values, [1 / _RANGES, 1 - 1 / _RANGES])
        return replace(found, size=_gap(values, values >= high, values <= low))
    codes = sample.inputs[j][inside]
    form, high, low = _along(codes, values, j < len(binning.features) and binning.is_categorical[j])
    size = _gap(values, high[codes], low[codes])
    return replace(found, form=form, high=_codes(high), low=_codes(low), size=size)


def summarise_terms(
    model: EnsembleModel, terms: Sequence[Term], codes: Array
) -> tuple[TermSummary, ...]:
    """`terms` are those that were searched for. The largest share is first."""
    codes = np.ascontiguousarray(codes[:, :: -(-codes.shape[1] // _MOST_ROWS)])
    inputs, effects, of_forests = model.parts(codes)
    if not np.ptp(effects, axis=1).any():
        return ()
    sample = _Sample(model, inputs, effects - effects.mean(axis=1, keepdims=True))
    groups = defaultdict[object, list[tuple[Term, Array]]](list)
    for term, span in zip(terms, spans_of(terms)):
        if (own := sample.parts(term)) != ([], ()):
            key = term.root[0], frozenset(one.key for one in own[0]), own[1]
            groups[key].append((term, np.arange(span.start, span.stop)))
    found = []
    for group in (one for one in groups.values() if any(term.is_selected for term, _ in one)):
        parts = [sample.values(columns) for _, columns in group]
        if abs(sample.share(whole := np.sum(parts, axis=0))) > _LEAST_SHARE:
            largest = group[int(np.argmax([one.var(axis=1).sum() for one in parts]))][0]
            multiplies = bool(largest.root[1:]) and not largest.is_intercept
            found.append(_summary(sample, [term for term, _ in group], whole, multiplies))
    found.sort(key=lambda one: -one.share)
    forest = sample.share(of_forests)
    rest = [
        TermSummary("faint", 1 - forest - sum(one.share for one in found)),
        TermSummary("forest", forest),
    ]
    return (*found, *(one for one in rest if abs(one.share) > _LEAST_SHARE))
