"""Finer bins around the steps that a large table could place more exactly than its bins can."""

from collections import defaultdict
from dataclasses import replace

import numpy as np

from rattus_dist import tuning
from rattus_dist.ensemble.r_learner import RLearner
from rattus_dist.kernels.compiled import Array
from rattus_dist.reading.binning import Binning, Bins
from rattus_dist.regression.terms import selected

_ALL_EDGES, _SPARE_EDGES, _MOST_BINS_OF_A_STEP = 254, 96, 8
# Of the posterior of a step's place, at each end.
_TAIL = 0.005


def _bins_with_steps(learner: RLearner, binning: Binning) -> dict[int, set[int]]:
    """By feature, the codes in which the sample has a sharp step that all rows would make plain."""
    rows, codes = learner.rows, defaultdict[int, set[int]](set)
    least_t2 = tuning.T2_FOR_FINER_BINS * len(rows.sample) / rows.n_rows
    terms = [term for term in selected(learner.search.terms) if term.t2 > least_t2]
    if any(basis.input >= len(binning.features) for term in terms for basis in term.bases):
        # The effect follows the baseline, and so has its steps.
        terms += [term for term in learner.problem.hints if term.t2 > tuning.T2_FOR_FINER_BINS]
    for term in terms:
        for basis in term.bases:
            is_feature = basis.input < len(binning.features)
            edges = binning.features[basis.input].edges if is_feature else ()
            if basis.kind == "threshold" and len(edges) > _ALL_EDGES - _SPARE_EDGES:
                side = basis.tables[0, 1 : len(edges) + 2]
                passed = np.abs(side - side[0]) / max(np.ptp(side), 1e-9)
                first, last = 1 + np.searchsorted(passed, [_TAIL, 1 - _TAIL])
                if last - first < _MOST_BINS_OF_A_STEP:  # The two outer bins have no end to divide.
                    codes[basis.input] |= set(range(max(first - 1, 2), min(last, len(edges)) + 1))
    return {feature: steps for feature, steps in codes.items() if 0 < len(steps) < _SPARE_EDGES / 2}


def _divided(edges: Array, codes: set[int]) -> Array:
    """As many edges, with the spare ones inside those bins. The others grow alike."""
    n_parts = _SPARE_EDGES // len(codes)
    fine = np.unique([np.linspace(edges[code - 2], edges[code - 1], n_parts + 1) for code in codes])
    others = np.setdiff1d(edges, fine)
    n_kept = min(_ALL_EDGES - len(fine), len(others))
    return np.union1d(fine, others[np.linspace(0, len(others) - 1, n_kept).round().astype(int)])


def finer_bins(learner: RLearner, bins: Bins) -> Bins | None:
    """The binning and its codes' typical values, if binning the table again is worth its time."""
    binning, centres = bins[0], bins[1].copy()
    if learner.rows.n_rows < tuning.ROWS_FOR_FINER_BINS:
        return None
    if not (steps := _bins_with_steps(learner, binning)):
        return None
    features = list(binning.features)
    for j, codes in steps.items():
        edges, ends = _divided(features[j].edges, codes), centres[j, [1, features[j].n_codes - 1]]
        centres[j, 1 : len(edges) + 2] = [ends[0], *(edges[1:] / 2 + edges[:-1] / 2), ends[1]]
        features[j] = replace(features[j], edges=edges)
    return replace(binning, features=tuple(features)), centres
