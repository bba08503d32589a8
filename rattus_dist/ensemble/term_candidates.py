"""The terms among which a summary of the ensemble chooses."""

from collections.abc import Iterator, Sequence
from itertools import combinations, product

import numpy as np

from rattus_dist.ensemble.term_forms import renumbered
from rattus_dist.kernels.compiled import Array
from rattus_dist.models.ensemble import EnsembleModel
from rattus_dist.regression.basis import CONSTANT, Basis, Place
from rattus_dist.regression.problem import rounded
from rattus_dist.regression.terms import Term, selected, strongest_first

_MOST_TERMS, _MOST_CONDITIONS, _MOST_FEATURES, _MOST_EFFECTS = 60, 10, 8, 2
_LEAST_FEATURE_SHARE = 0.005

Bases = tuple[Basis, ...]
Condition = tuple[int, Array]
"""A feature, and a mask of its codes."""


def _best_cuts(
    inputs: Array, values: Array, features: Sequence[int], depth: int
) -> Iterator[Condition]:
    """Those of a small regression tree, since a fit may reach a step by way of the baseline."""
    if not (depth and features and len(values)):
        return
    centred = values - values.mean()
    counts, totals = (
        np.cumsum([np.bincount(inputs[j], summands, 256) for j in features], axis=1)
        for summands in (None, centred)
    )
    gains = rounded(totals**2 / (counts * (len(values) - counts)).clip(1))
    k, code = divmod(int(gains.argmax()), 256)
    yield features[k], (is_left := np.arange(256) <= code)
    for side in (is_left[inputs[features[k]]], ~is_left[inputs[features[k]]]):
        yield from _best_cuts(inputs[:, side], values[side], features, depth - 1)


def _conditions_of(model: EnsembleModel, terms: Sequence[Bases]) -> Iterator[Condition]:
    assert model.code_shares is not None
    features = model.binning.features
    for basis in (basis for bases in terms for basis in bases):
        if basis.input >= len(features):
            continue
        if basis.kind == "threshold":
            yield basis.input, basis.tables[0] > 0.5
        elif features[basis.input].is_categorical or len(features[basis.input].edges) == 1:
            yield basis.input, basis.tables[0] > model.code_shares[basis.input] @ basis.tables[0]


def _segments(model: EnsembleModel, conditions: Sequence[Condition]) -> list[Bases]:
    """Each condition, and each two. Those that divide the rows alike count as one."""
    assert model.code_shares is not None
    distinct: dict[Place, Basis] = {}
    for j, mask in conditions:
        shares = model.code_shares[j]
        place = Place(j, "threshold", position=round(float(shares @ (mask ^ mask[1])), 2))
        distinct.setdefault(place, Basis.from_tables(place, 1.0 * mask))
    sides = [(basis, basis.complement()) for basis in list(distinct.values())[:_MOST_CONDITIONS]]
    pairs = (pair for first, second in combinations(sides, 2) for pair in product(first, second))
    return [*((basis,) for basis, _ in sides), *pairs]


def candidates_for(
    model: EnsembleModel,
    of_effect: Sequence[Term],
    of_baseline: Sequence[Term],
    inputs: Array,
    effects: Array,
) -> list[Bases]:
    """From the fit's terms, and from some rows' inputs and (effects, rows). Never empty."""
    real = [term for term in of_effect if not (term.is_refuted or term.is_intercept)]
    terms = [
        renumbered(model, term, is_of_baseline)
        for of_fit, is_of_baseline in ((real, False), (selected(of_baseline), True))
        for term in strongest_first(of_fit)[:_MOST_TERMS]
    ]
    by_share = np.argsort(-rounded(model.shares), kind="stable")[:_MOST_FEATURES].tolist()
    numeric = [j for j in by_share if not model.binning.is_categorical[j]]
    # Squares in the outcome's unit could leave the range of `rounded`. A power of two is exact.
    effects = np.ldexp(effects, -np.frexp(np.abs(effects).max())[1])
    varied = effects[np.argsort(-rounded(effects.var(axis=1)), kind="stable")[:_MOST_EFFECTS]]
    conditions = [cut for values in varied for cut in _best_cuts(inputs, values, numeric, 2)]
    conditions += _conditions_of(model, terms)
    # An intercept varies only if it is multiplied by the link's derivative.
    multiplied = [term.root[1:] for term in of_effect if term.is_intercept and term.root[1:]]
    # A feature that hardly moves the predictions could only cancel its own part in the baseline.
    idle = set(np.flatnonzero(rounded(model.shares) < _LEAST_FEATURE_SHARE).tolist())
    candidates = [*terms, *_segments(model, conditions), *multiplied[:1]]
    return [
        (CONSTANT,),
        *(bases for bases in candidates if idle.isdisjoint(basis.input for basis in bases)),
    ]
