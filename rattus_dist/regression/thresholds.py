"""Threshold functions, whose cut is a Bayesian model average over all cuts.

A threshold's table holds the posterior probability that each code lies below the cut. Throughout,
`scores` and `information` are by code, and a score's variance is its information.
"""

import numpy as np
from scipy import special

from rattus_dist import tuning
from rattus_dist.kernels.compiled import Array, kernel
from rattus_dist.regression.basis import Basis, Place
from rattus_dist.regression.inputs import Input

# With more bins than this, they are quantiles and not single values.
_MANY_BINS = 100


def best_threshold(input: Input, scores: Array, information: Array, least: float) -> Basis | None:
    """What these histograms suggest, if it has the information `least` on each side."""
    table, evidence = _posterior(input, scores, information)
    smaller = min(information @ table, information @ (1 - table))
    if not (np.isfinite(evidence) and _variance(table, information) > 0 and smaller >= least):
        return None
    place = Place(input.number, "threshold", position=round(float(input.shares @ table), 1))
    return Basis.of(place, table, max(_t2(table, scores, information) / 2 - evidence, 0))


def relocated(
    threshold: Basis, input: Input, scores: Array, information: Array, least: float
) -> Basis:
    """The threshold where these histograms put it, unless that is another one."""
    if (found := best_threshold(input, scores, information, least)) is None:
        return threshold
    old = threshold.tables[0]

    def distance(one: Basis) -> float:
        return float(information @ (one.tables[0] - old) ** 2)

    new = min(found, found.complement(), key=distance)
    if distance(new) >= _variance(old, information) / 2:
        return threshold
    return new


def threshold_evidence(input: Input, scores: Array, information: Array) -> float:
    """The log evidence for any threshold, which also shows most other functions."""
    return _posterior(input, scores, information)[1] if information.sum() > 0 else -np.inf


def _posterior(input: Input, scores: Array, information: Array) -> tuple[Array, float]:
    """A threshold's table, and its log evidence."""
    if input.values is None:
        table, evidence = _of_levels(
            *(np.bincount(input.pooled, one, 256) for one in (scores, information))
        )
        return table[input.pooled], evidence
    n_cuts = tuning.CUTS_PER_BIN if np.count_nonzero(input.shares) > _MANY_BINS else 1
    mass = input.shares + np.append(input.shares[1:], 0)
    return _averaged_cuts(scores, information, np.log((mass / 2).clip(1e-9) / n_cuts), n_cuts)


def _of_levels(scores: Array, information: Array) -> tuple[Array, float]:
    codes = np.flatnonzero(information > 0)
    if len(codes) < 2:
        return np.zeros(256), -np.inf
    centred = scores - information * scores.sum() / information.sum()
    means = centred / (information + information[codes].mean() / 4)
    order = np.append(
        codes[np.argsort(means[codes], kind="stable")], np.flatnonzero(information <= 0)
    )
    # The levels were sorted by their outcomes, so a cut is one of all the subsets that large.
    n_levels, n_left = len(codes), np.arange(1, 257).clip(max=len(codes))
    prior = special.betaln(n_left + 1, n_levels - n_left + 1) + np.log(2)
    in_order = (np.append(0, one[order][:-1]) for one in (scores, information))
    ordered, evidence = _averaged_cuts(*in_order, np.append(0, prior[:-1]), 1)
    seen, own = order[:n_levels][:255], ordered[1 : n_levels + 1]
    table = np.full(256, own @ information[seen] / information.sum())
    table[seen] = own
    return table, evidence


def _variance(table: Array, information: Array) -> float:
    """Of the table's score."""
    return float(information @ (table - information @ table / information.sum()) ** 2)


def _t2(table: Array, scores: Array, information: Array) -> float:
    score = float(scores @ (table - information @ table / information.sum()))
    return score**2 / _variance(table, information)


@kernel
def _averaged_cuts(
    scores: Array, information: Array, prior: Array, n_cuts: int
) -> tuple[Array, float]:
    """Weighs every cut, with code 0 on either side, by its log `prior` and its t^2.

    Cut k of a code leaves k / `n_cuts` of it on the low side.
    """
    total, whole = scores.sum(), information.sum()
    n_sides = 2 if information[0] > 0 else 1
    evidence = np.full((n_sides, 256, n_cuts), -np.inf)
    for side in range(n_sides):
        score, held = side * scores[0], side * information[0]
        for code in range(1, 256):
            for cut in range(n_cuts if information[code] > 0 else 0):
                part = (cut + 1) / n_cuts
                share = (held + part * information[code]) / whole
                variance = held + part**2 * information[code] - share**2 * whole
                if variance > 1e-4 * whole:
                    t2 = (score + part * scores[code] - share * total) ** 2 / variance
                    evidence[side, code, cut] = prior[code] + t2 / 2
            score, held = score + scores[code], held + information[code]
    best, table, below = evidence.max(), np.zeros(256), 0.0
    if best == -np.inf:
        return table, best
    for code in range(255, 0, -1):
        table[code] = below
        for side in range(n_sides):
            for cut in range(n_cuts):
                if evidence[side, code, cut] > best - 12:
                    odds = np.exp(evidence[side, code, cut] - best)
                    table[code] += odds * (cut + 1) / n_cuts
                    table[0] += odds * side
                    below += odds
    if n_sides == 1:  # With no missing row to go by, one is like any other.
        table[0] = (table * information).sum() / whole
    # Rounding leaves exact zeros, whose rows later passes skip.
    return np.rint(table / below * 256) / 256, best + np.log(below / n_sides)
