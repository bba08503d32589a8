"""Score tests of candidate terms, from histograms and without a refit.

Rao (1948), "Large sample tests of statistical hypotheses concerning several parameters".

Each candidate's score and information give its Bayes factor, and its prior gives its log odds.
"""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np

from rattus_dist import tuning
from rattus_dist.kernels.compiled import Array
from rattus_dist.regression.basis import Basis
from rattus_dist.regression.empirical_bayes import family_counts, log_prior_odds
from rattus_dist.regression.inputs import Input
from rattus_dist.regression.parents import TermFactor, factors_to_review
from rattus_dist.regression.prior_odds import PriorOdds
from rattus_dist.regression.spike_and_slab import (
    log_bayes_factors,
    narrowest_slab,
    slab_probabilities,
)
from rattus_dist.regression.terms import Parent, Root, Term, TermKey, family_of
from rattus_dist.regression.thresholds import best_threshold, relocated


class Candidates:
    """Tests bases under one parent after another.

    `scores` and `information` are a parent's histograms, (inputs, 256).
    """

    def __init__(
        self,
        inputs: Mapping[int, Input],
        terms: Sequence[Term],
        prior: PriorOdds,
        per_row: Mapping[Root, float],
    ) -> None:
        """`per_row` is, for each root, the information in an average row."""
        self._per_row = per_row
        self._inputs, self._families, self._prior = inputs, family_counts(terms), prior
        self._known = {term.key for term in terms}
        self._fitted: dict[tuple[TermKey, int], list[Array]] = defaultdict(list)
        for term, k, rest in factors_to_review(terms):
            basis = term.fitted_bases[k]
            self._fitted[rest.key, basis.input].append(term.fitted_coefficient * basis.tables[0])
        self.best_log_odds = dict.fromkeys(inputs, -np.inf)
        """By input."""
        self._found: list[tuple[float, list[Term]]] = []
        """The log odds of each candidate, and the terms that would express it."""

    def _least_information(self, parent: Parent) -> float:
        """On one side of a threshold under this parent."""
        smooth = (one for one in parent.bases if one.kind != "threshold")
        squares = (self._inputs[one.input].shares @ one.tables[0] ** 2 for one in smooth)
        per_row = self._per_row.get(parent.root, min(self._per_row.values()))
        return tuning.LEAST_ROWS_PER_SIDE * (per_row * math.prod(squares))

    def _log_odds(
        self, parent: Parent, inputs: Sequence[Input], scores: Array, information: Array
    ) -> tuple[list[Basis], Array]:
        """The inputs' bases, and the (bases, slabs) log odds of the parent times each."""
        whole, least = information[0].sum(), self._least_information(parent)
        by_input = [
            [*one.bases, *filter(None, [best_threshold(one, a, b, least)])]
            for one, a, b in zip(inputs, scores, information)
        ]
        bases = [basis for some in by_input for basis in some]
        owner = np.repeat(np.arange(len(bases)), [len(basis.tables) for basis in bases])
        at = np.repeat(np.arange(len(inputs)), list(map(len, by_input)))[owner]
        tables, by_code = np.concatenate([basis.scaled for basis in bases]), information[at]
        tables -= np.einsum("ij,ij->i", tables, by_code)[:, None] / whole
        by_column = np.einsum("ij,ij,ij->i", tables, tables, by_code)
        units = np.bincount(owner, by_column).clip(1e-12 * whole)
        units = (units / [narrowest_slab(one, not parent.bases) for one in bases])[owner]
        score = np.einsum("ij,ij->i", tables, scores[at]) / np.sqrt(units)
        starts = np.flatnonzero(np.diff(owner, prepend=-1))
        evidence = np.add.reduceat(log_bayes_factors(by_column / units, score), starts)
        penalties = np.array(list(map(self._prior.of_basis, bases)))
        penalties = self._prior.of_parent(parent.bases) + penalties
        counts = [self._families[family_of(parent.root, (*parent.bases, one))] for one in bases]
        return bases, evidence + log_prior_odds(penalties, np.array(counts))

    def test(self, parent: Parent, scores: Array, information: Array) -> None:
        if not information[0].sum() > self._least_information(parent):
            return
        bases, odds = self._log_odds(parent, list(self._inputs.values()), scores, information)
        taken = {one.input for one in parent.bases if one.kind != "threshold"}
        for basis, best in zip(bases, odds.max(axis=1).tolist()):
            self.best_log_odds[basis.input] = max(self.best_log_odds[basis.input], best)
        inclusion = slab_probabilities(odds).sum(axis=1)
        for k in np.flatnonzero(inclusion > tuning.LEAST_CANDIDATE_INCLUSION):
            term = Term(parent.root, (*parent.bases, bases[k]))
            is_threshold = bases[k].kind == "threshold"
            if is_threshold or not (bases[k].input in taken or term.key in self._known):
                self._found.append((odds[k].max(), self._with_relations(parent, term)))

    def review(self, factor: TermFactor, scores: Array, information: Array) -> None:
        """Put a term back in the residuals, and ask which basis fits best in a factor's place."""
        if not information.sum() > 0:
            return
        term, k, rest = factor
        basis, input = term.fitted_bases[k], self._inputs[term.bases[k].input]
        own, is_threshold = term.fitted_coefficient * basis.tables[0], basis.kind == "threshold"
        if is_threshold:
            histograms = scores[0] + information[0] * own, information[0]
            moved = relocated(basis, input, *histograms, self._least_information(rest))
            term.bases = (*term.bases[:k], moved, *term.bases[k + 1 :])
        fitted = sum(self._fitted[rest.key, input.number] or [own])
        others, odds = self._log_odds(rest, [input], scores + information * fitted, information)
        best = odds.max(axis=1)
        if rest.bases and rest.key not in self._known and best.max() < tuning.SURE_LOG_ODDS:
            self._found.append((tuning.RIVAL_LOG_ODDS, [Term(term.root, rest.bases)]))
        is_rival = np.array([(one.kind == "threshold") != is_threshold for one in others])
        if is_rival.any() and best[is_rival].max() > best.max() / 2 - 3:
            rival = Term(
                term.root, (*rest.bases, others[np.where(is_rival, best, -np.inf).argmax()])
            )
            if rival.key not in self._known:
                place = min(best.max(), tuning.RIVAL_LOG_ODDS)
                self._found.append((place, self._with_relations(rest, rival)))

    def _with_relations(self, parent: Parent, term: Term) -> list[Term]:
        """The test took the parent to be free, and either side of a threshold may be the one."""
        terms, last = [term], term.bases[-1]
        if parent.bases and last.kind == "threshold":
            terms.append(Term(parent.root, (*parent.bases, last.complement())))
        if parent.bases and parent.key not in self._known:
            terms.append(Term(parent.root, parent.bases))
        return terms

    def best(self, most_columns: int) -> list[Term]:
        chosen: dict[TermKey, Term] = {}
        for _, terms in sorted(self._found, key=lambda one: -one[0]):
            new = [term for term in terms if term.key not in chosen]
            width = sum(len(term.coefficients) for term in new)
            if new and width <= most_columns:
                chosen |= {term.key: term for term in new}
                most_columns -= width
        return list(chosen.values())
