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


class Thresholds:
    """Finds one for each of some inputs, from their (inputs, 256) histograms."""

    def __init__(self, inputs: Sequence[Input]) -> None:
        self._inputs, self._shares = inputs, np.array([one.shares for one in inputs])
        is_ordered = np.array([one.values is not None for one in inputs])
        is_fine = is_ordered & (np.count_nonzero(self._shares, axis=1) > _MANY_BINS)
        self._categories = np.flatnonzero(~is_ordered).tolist()
        self._n_cuts = np.where(is_fine, tuning.CUTS_PER_BIN, 1)
        mass = self._shares.copy()
        mass[:, :-1] += self._shares[:, 1:]
        self._prior = np.log((mass / 2).clip(1e-9) / self._n_cuts[:, None])

    def posterior(self, scores: Array, information: Array) -> tuple[Array, Array]:
        """The tables, and the log evidence for any threshold, which also shows other functions."""
        by_code, orders = np.array([scores, information, self._prior]), []
        for j in self._categories:
            orders.append(_sort_levels(self._inputs[j].pooled, by_code[:, j]))
        tables, evidence = np.zeros(scores.shape), np.full(len(scores), -np.inf)
        work = np.empty((2, 256)), np.empty((2 * self._n_cuts.max(), 256))
        _average_cuts(*by_code, self._n_cuts, tables, evidence, *work)
        for j, levels in zip(self._categories, orders):
            own, held = (one[j, 1 : len(levels) + 1].copy() for one in (tables, by_code[1]))
            tables[j] = own @ held / max(held.sum(), 1e-300)
            tables[j, levels] = own
            tables[j] = tables[j, self._inputs[j].pooled]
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
        whole, below = information.sum(axis=1), np.einsum("ij,ij->i", tables, information)
        centred = tables - (below / whole.clip(1e-300))[:, None]
        variances = np.einsum("ij,ij,ij->i", centred, centred, information)
        t2 = np.einsum("ij,ij->i", centred, scores) ** 2 / variances.clip(1e-300)
        are_found = (evidence > least_evidence) & (variances > 0)
        are_found &= np.minimum(below, whole - below) >= least
        optimism = (t2 / 2 - evidence).clip(0).tolist()
        positions = np.einsum("ij,ij->i", tables, self._shares).round(1).tolist()
        return {
            j: Basis(
                Key(Place(self._inputs[j].number, "threshold", "value", positions[j])),
                tables[j : j + 1].astype(np.float32),
                _UNIT_SCALE,
                optimism[j],
            )
            for j in np.flatnonzero(are_found).tolist()
        }


def relocated(threshold: Basis, found: Basis | None, information: Array) -> Basis:
    """The threshold where new histograms put it, unless that is another one."""
    if found is None:
        return threshold
    old = threshold.tables[0]

    def distance(one: Basis) -> float:
        return float(information @ (one.tables[0] - old) ** 2)

    new = min(found, found.complement(), key=distance)
    variance = information @ (old - information @ old / information.sum()) ** 2
    return threshold if distance(new) >= variance / 2 else new


def _sort_levels(pooled: Array, by_code: Array) -> Array:
    """Put scores, information and prior in the order of the levels' means. Gives those levels."""
    scores, information = (np.bincount(pooled, one, 256) for one in by_code[:2])
    codes, by_code[:] = np.flatnonzero(information > 0), 0
    if len(codes) < 2:
        return codes
    scores, information = scores[codes], information[codes]
    centred = scores - information * scores.sum() / information.sum()
    order = np.argsort(centred / (information + information.mean() / 4), kind="stable")[:255]
    # The levels were sorted by their outcomes, so a cut is one of all the subsets that large.
    n_left = np.arange(1, len(order) + 1)
    prior = special.betaln(n_left + 1, len(codes) - n_left + 1) + np.log(2)
    by_code[:, n_left] = scores[order], information[order], prior
    return codes[order]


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
            side, part, own = k // n_cuts, (k % n_cuts + 1) / n_cuts, evidence[k]
            first_score, first_held = side * scores[0], side * information[0]
            for code in range(1, 256):
                held = first_held + before[1, code]
                share = (held + part * information[code]) * inverse
                variance = held + part * part * information[code] - share * share * whole
                score = first_score + before[0, code] + part * scores[code] - share * total
                found = priors[j, code] + score * score / (2 * variance)
                own[code] = (
                    found if (information[code] > 0) & (variance > 1e-4 * whole) else -np.inf
                )
            for code in range(1, 256):
                best = own[code] if own[code] > best else best
        if best == -np.inf:
            continue
        for k in range(n_sides * n_cuts):
            own = evidence[k]
            for code in range(1, 256):
                own[code] = exp(own[code] - best) if own[code] > best - _NEGLIGIBLE else 0.0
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
