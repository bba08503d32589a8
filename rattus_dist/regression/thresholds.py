"""Threshold functions, whose cut is a Bayesian model average over all cuts.

A threshold's table holds the posterior probability that each code lies below the cut. Throughout,
`scores` and `information` are by code, and a score's variance is its information.
"""

from collections.abc import Sequence

import numpy as np
from scipy import special

from rattus_dist import tuning
from rattus_dist.inference.links import exp
from rattus_dist.kernels.compiled import Array, in_place
from rattus_dist.regression.basis import Basis, Key, Place
from rattus_dist.regression.inputs import Input

# With more bins than this, they are quantiles and not single values.
_MANY_BINS = 100
# A cut whose log evidence is so far under the best one's gets no weight.
_NEGLIGIBLE = 12.0
_UNIT_SCALE = np.ones(1)
# By the levels in all and on the left. They were sorted by their outcomes, so a cut is one of all
# the subsets that large.
_N_LEVELS, _N_LEFT = np.indices((256, 256))
_SUBSET_PRIORS = special.betaln(_N_LEFT + 1, (_N_LEVELS - _N_LEFT).clip(0) + 1) + np.log(2)


class Thresholds:
    """Finds one for each input under each parent, from (parents x inputs, 256) histograms."""

    def __init__(self, inputs: Sequence[Input], n_parents: int = 1) -> None:
        shares = np.array([input.shares for input in inputs])
        is_ordered = np.array([input.values is not None for input in inputs])
        is_fine = is_ordered & (np.count_nonzero(shares, axis=1) > _MANY_BINS)
        n_cuts = np.where(is_fine, tuning.CUTS_PER_BIN, 1)
        mass = shares + np.pad(shares[:, 1:], ((0, 0), (0, 1)))
        prior = np.log((mass / 2).clip(1e-9) / n_cuts[:, None])
        input_of = np.tile(np.arange(len(inputs)), n_parents)
        self._inputs, self._shares = [*inputs] * n_parents, shares[input_of]
        self._n_cuts, self._prior = n_cuts[input_of], prior[input_of]
        self._categories = np.flatnonzero(~is_ordered[input_of])
        self._pooled = np.array([input.pooled for input in inputs])[input_of[self._categories]]

    def posterior(self, scores: Array, information: Array) -> tuple[Array, Array]:
        """The tables, and the log evidence for any threshold, which also shows other functions."""
        by_code, categories = np.array([scores, information, self._prior]), self._categories
        places = _sort_levels(self._pooled, by_code, categories)
        tables, evidence = np.zeros(scores.shape), np.full(len(scores), -np.inf)
        work = np.empty((2, 256)), np.empty((2 * self._n_cuts.max(), 256))
        _average_cuts(*by_code, self._n_cuts, tables, evidence, *work)
        by_level, held = tables[categories], by_code[1, categories]
        by_level[:, 0] = (by_level * held).sum(axis=1) / held.sum(axis=1).clip(1e-300)
        tables[categories] = np.take_along_axis(by_level, places, axis=1)
        return tables, evidence

    def best(
        self,
        scores: Array,
        information: Array,
        least: Array | float,
        least_evidence: float = -np.inf,
    ) -> dict[int, Basis]:
        """By position, those that have the information `least` on each side."""
        tables, evidence = self.posterior(scores, information)
        rows = np.flatnonzero(evidence > least_evidence)
        tables, evidence, scores, information = (
            values[rows] for values in (tables, evidence, scores, information)
        )
        least = np.broadcast_to(least, len(self._inputs))[rows]
        whole, below = information.sum(axis=1), np.einsum("ij,ij->i", tables, information)
        centred = tables - (below / whole.clip(1e-300))[:, None]
        variances = np.einsum("ij,ij,ij->i", centred, centred, information)
        t2 = np.einsum("ij,ij->i", centred, scores) ** 2 / variances.clip(1e-300)
        are_found = (variances > 0) & (np.minimum(below, whole - below) >= least)
        optimism = (t2 / 2 - evidence).clip(0).tolist()
        positions = np.einsum("ij,ij->i", tables, self._shares[rows]).round(1).tolist()
        return {
            j: Basis(
                Key(Place(self._inputs[j].number, "threshold", "value", positions[k])),
                tables[k : k + 1].astype(np.float32),
                _UNIT_SCALE,
                optimism[k],
            )
            for k, j in enumerate(rows.tolist())
            if are_found[k]
        }


def relocated(threshold: Basis, moved: Basis | None, information: Array) -> Basis:
    """The threshold where new histograms put it, unless that is another one."""
    if moved is None:
        return threshold
    old = threshold.tables[0]

    def distance(basis: Basis) -> float:
        return float(information @ (basis.tables[0] - old) ** 2)

    new = min(moved, moved.complement(), key=distance)
    variance = information @ (old - information @ old / information.sum()) ** 2
    return threshold if distance(new) >= variance / 2 else new


def _sort_levels(pooled: Array, by_code: Array, rows: Array) -> Array:
    """In those `rows`, put scores, information and prior in the order of the levels' means.

    Gives each code's new place, which is 0 if no row has it.
    """
    cells = (pooled + 256 * np.arange(len(rows))[:, None]).ravel()
    scores, information = (
        np.bincount(cells, histograms[rows].ravel(), pooled.size).reshape(pooled.shape)
        for histograms in by_code[:2]
    )
    whole = information.sum(axis=1, keepdims=True).clip(1e-300)
    n_levels = np.count_nonzero(information > 0, axis=1)[:, None].clip(1, 255)
    centred = scores - information * scores.sum(axis=1, keepdims=True) / whole
    means = np.where(information > 0, centred / (information + whole / n_levels / 4), np.inf)
    order = np.roll(np.argsort(means, axis=1, kind="stable"), 1, axis=1)
    is_level = (np.arange(256) <= n_levels) & (np.arange(256) > 0)
    for row, histograms in enumerate((scores, information)):
        by_code[row, rows] = np.take_along_axis(histograms, order, axis=1) * is_level
    by_code[2, rows] = _SUBSET_PRIORS[n_levels[:, 0]]
    places = np.zeros_like(order)
    np.put_along_axis(places, order, np.arange(256) * is_level, axis=1)
    return np.take_along_axis(places, pooled, axis=1)


@in_place
def _average_cuts(
    all_scores: Array,
    all_information: Array,
    priors: Array,
    all_cuts: Array,
    tables: Array,
    log_evidence: Array,
    before: Array,
    evidence: Array,
) -> None:
    """Weighs every cut, with code 0 on either side, by its log prior and its t^2.

    Cut k of a code leaves k / `n_cuts` of it on the low side.
    """
    for j in range(len(tables)):
        scores, information, table = all_scores[j], all_information[j], tables[j]
        total, whole, n_cuts = 0.0, 0.0, all_cuts[j]
        for code in range(1, 256):
            before[0, code], before[1, code] = total, whole
            total, whole = total + scores[code], whole + information[code]
        total, whole = total + scores[0], whole + information[0]
        n_sides, inverse, best = 2 if information[0] > 0 else 1, 1 / whole, -np.inf
        for k in range(n_sides * n_cuts):
            side, part, of_cut = k // n_cuts, (k % n_cuts + 1) / n_cuts, evidence[k]
            first_score, first_held = side * scores[0], side * information[0]
            for code in range(1, 256):
                held = first_held + before[1, code]
                share = (held + part * information[code]) * inverse
                variance = held + part * part * information[code] - share * share * whole
                score = first_score + before[0, code] + part * scores[code] - share * total
                log_odds = priors[j, code] + score * score / (2 * variance)
                of_cut[code] = (
                    log_odds if (information[code] > 0) & (variance > 1e-4 * whole) else -np.inf
                )
            for code in range(1, 256):
                best = of_cut[code] if of_cut[code] > best else best
        if best == -np.inf:
            continue
        for k in range(n_sides * n_cuts):
            of_cut = evidence[k]
            for code in range(1, 256):
                of_cut[code] = (
                    exp(of_cut[code] - best) if of_cut[code] > best - _NEGLIGIBLE else 0.0
                )
        below, mean = 0.0, 0.0
        for code in range(255, 0, -1):
            sides, within = 0.0, 0.0
            for side in range(n_sides):
                for cut in range(n_cuts):
                    odds = evidence[side * n_cuts + cut, code]
                    sides, within = sides + odds, within + odds * (cut + 1)
                    table[0] += odds if side else 0.0
            table[code] = below + within / n_cuts
            below, mean = below + sides, mean + table[code] * information[code]
        if n_sides == 1:  # With no missing row to go by, one is like any other.
            table[0] = mean * inverse
        for code in range(256):  # Rounding leaves exact zeros, whose rows later passes skip.
            table[code] = np.rint(table[code] / below * 256) / 256
        log_evidence[j] = best + np.log(below / n_sides)
