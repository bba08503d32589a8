"""Score tests of candidate terms, from histograms and without a refit.

Rao (1948), "Large sample tests of statistical hypotheses concerning several parameters".

Each candidate's score and information give its Bayes factor, and its prior gives its log odds.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np

from rattus_dist import tuning
from rattus_dist.kernels.compiled import Array, in_place
from rattus_dist.regression.basis import Basis
from rattus_dist.regression.empirical_bayes import SLAB_VARIANCES, SlabPrior, slab_prior
from rattus_dist.regression.inputs import Input
from rattus_dist.regression.parents import Search, TermFactor
from rattus_dist.regression.prior_odds import PriorOdds
from rattus_dist.regression.spike_and_slab import fill_slab_probabilities, narrowest_slab
from rattus_dist.regression.terms import Parent, Root, Term, TermKey, family_of
from rattus_dist.regression.thresholds import Thresholds, relocated

_LEAST_UNIT, _HISTOGRAMS_AT_ONCE = 1e-12, 256


class _Bases(NamedTuple):
    """Some bases, laid out for the kernel."""

    bases: list[Basis]
    rows: Array
    """Which histogram each is tested on."""
    starts: Array
    tables: Array
    penalties: Array
    narrowest: Array
    """(2, bases): under a parent, and alone."""
    kinds: list[Basis]
    """One of each kind."""
    kind_numbers: Array

    @classmethod
    def from_bases(cls, bases: Sequence[Basis], rows: Sequence[int], prior: PriorOdds) -> "_Bases":
        kinds = {basis.kind: basis for basis in bases}
        scales = np.concatenate([basis.prior_scales for basis in bases])
        return cls(
            list(bases),
            np.array(rows, np.int64),
            np.cumsum([0, *(len(basis.tables) for basis in bases)]),
            np.multiply(
                np.concatenate([basis.tables for basis in bases]), scales[:, None], order="C"
            ),
            np.array([prior.of_basis(basis) for basis in bases], float),
            np.array(
                [[narrowest_slab(basis, alone) for basis in bases] for alone in (False, True)]
            ),
            list(kinds.values()),
            np.array([list(kinds).index(basis.kind) for basis in bases], np.int64),
        )


class Candidates:
    """Tests bases under one parent after another."""

    def __init__(
        self,
        inputs: Mapping[int, Input],
        terms: Sequence[Term],
        prior: PriorOdds,
        per_row: Mapping[Root, float],
    ) -> None:
        """`per_row` is, for each root, the information in an average row."""
        self._inputs, self._prior, self._per_row = inputs, prior, per_row
        self._slab_prior, self._families = slab_prior(terms)
        self._known = {term.key for term in terms}
        self._found: list[tuple[float, list[Term]]] = []
        """The log odds of each candidate, and the terms that would express it."""

    def _least_information(self, parent: Parent) -> float:
        """On one side of a threshold under this parent."""
        smooth = (basis for basis in parent.bases if basis.kind != "threshold")
        squares = (self._inputs[basis.input].shares @ basis.tables[0] ** 2 for basis in smooth)
        per_row = self._per_row.get(parent.root, min(self._per_row.values()))
        return tuning.LEAST_ROWS_PER_SIDE * (per_row * math.prod(squares))

    def _log_odds(self, parent: Parent, some: _Bases, scores: Array, information: Array) -> Array:
        """Of the parent times each basis: its best slab's log odds, and its inclusion's chance."""
        families = [family_of(parent.root, (*parent.bases, kind)) for kind in some.kinds]
        numbers = np.array([self._families.get(family, -1) for family in families], np.int64)
        penalties = self._prior.of_parent(parent.bases) + some.penalties
        priors = self._slab_prior, numbers[some.kind_numbers], penalties
        where = some.rows, some.starts, some.tables, some.narrowest[int(not parent.bases)]
        tests, work = np.empty((2, len(some.bases))), np.empty((4, 256))
        _test_bases(*priors, *where, scores, information, work, tests)
        return tests

    def test(self, search: Search, histograms: Iterable[Array]) -> None:
        """For each parent, `histograms` has the scores and the information, (2, inputs, 256)."""
        inputs = [self._inputs[j] for j in search.inputs]
        rows = [row for row, input in enumerate(inputs) for _ in input.bases]
        fixed = _Bases.from_bases(
            [basis for input in inputs for basis in input.bases], rows, self._prior
        )
        pairs = zip(search.parents, histograms)
        # Several parents at once, as far as their histograms stay in the cache.
        while some := list(islice(pairs, -(-_HISTOGRAMS_AT_ONCE // len(inputs)))):
            parents = [parent for parent, _ in some]
            sums = np.hstack([histogram / parent.design_effect for parent, histogram in some])
            least = np.repeat([self._least_information(parent) for parent in parents], len(inputs))
            cuts: list[dict[int, Basis]] = [{} for _ in parents]
            thresholds = Thresholds(inputs, len(parents))
            best = thresholds.best(sums[0], sums[1], least, tuning.LEAST_EVIDENCE_OF_A_CUT)
            for k, basis in best.items():
                cuts[k // len(inputs)][k % len(inputs)] = basis
            for first, parent, by_input in zip(range(0, len(least), len(inputs)), parents, cuts):
                scores, information = sums[:, first : first + len(inputs)]
                if information[0].sum() > least[first]:
                    self._test(parent, fixed, scores, information)
                if by_input:
                    cut_bases = _Bases.from_bases([*by_input.values()], [*by_input], self._prior)
                    self._test(parent, cut_bases, scores, information)

    def _test(self, parent: Parent, some: _Bases, scores: Array, information: Array) -> None:
        odds, inclusion = self._log_odds(parent, some, scores, information)
        for k in np.flatnonzero(inclusion > tuning.LEAST_CANDIDATE_INCLUSION).tolist():
            is_finer = some.bases[k].is_fine and odds[k] > odds[k - 1] + tuning.EVIDENCE_OF_DETAIL
            if is_finer or not some.bases[k].is_fine:
                self._add(parent, some.bases[k], odds[k])

    def _add(self, parent: Parent, basis: Basis, log_odds: float) -> None:
        term = Term(parent.root, (*parent.bases, basis))
        is_taken = any(
            other.input == basis.input and other.kind != "threshold" for other in parent.bases
        )
        if basis.kind == "threshold" or not (is_taken or term.key in self._known):
            self._found.append((log_odds, self._with_relations(parent, term)))

    def review(self, factors: Sequence[TermFactor], scores: Array, information: Array) -> None:
        """Put terms back in the residuals, and ask which basis fits best in each factor's place.

        The histograms are (factors, 256).
        """
        inputs = [self._inputs[factor.basis.input] for factor in factors]
        own_fit = np.array([factor.coefficient * factor.basis.tables[0] for factor in factors])
        alike: dict[tuple[TermKey, int], list[int]] = defaultdict(list)
        for j, factor in enumerate(factors):
            alike[factor.rest.key, factor.basis.input].append(j)
        fitted = np.array(
            [own_fit[alike[factor.rest.key, factor.basis.input]].sum(0) for factor in factors]
        )
        least = np.array([self._least_information(factor.rest) for factor in factors])
        thresholds, with_alike = Thresholds(inputs), scores + information * fitted
        moved = thresholds.best(scores + information * own_fit, information, least)
        rivals = thresholds.best(with_alike, information, least)
        for j, (term, k, rest, basis, _) in enumerate(factors):
            if not information[j].sum() > 0:
                continue
            if basis.kind == "threshold":
                new = relocated(basis, moved.get(j), information[j])
                term.bases = (*term.bases[:k], new, *term.bases[k + 1 :])
            others = [*inputs[j].bases, *filter(None, [rivals.get(j)])]
            some = _Bases.from_bases(others, [j] * len(others), self._prior)
            self._add_rivals(
                factors[j], others, self._log_odds(rest, some, with_alike, information)[0]
            )

    def _add_rivals(self, factor: TermFactor, others: Sequence[Basis], odds: Array) -> None:
        rest, is_threshold = factor.rest, factor.basis.kind == "threshold"
        if rest.bases and rest.key not in self._known and odds.max() < tuning.SURE_LOG_ODDS:
            self._found.append((tuning.RIVAL_LOG_ODDS, [Term(rest.root, rest.bases)]))
        is_rival = np.array([(other.kind == "threshold") != is_threshold for other in others])
        if is_rival.any() and odds[is_rival].max() > odds.max() / 2 - 3:
            rival = Term(
                rest.root, (*rest.bases, others[int(np.where(is_rival, odds, -np.inf).argmax())])
            )
            if rival.key not in self._known:
                place = min(odds.max(), tuning.RIVAL_LOG_ODDS)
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
        for _, terms in sorted(self._found, key=lambda candidate: -candidate[0]):
            new = [term for term in terms if term.key not in chosen]
            width = sum(len(term.coefficients) for term in new)
            if new and width <= most_columns:
                chosen |= {term.key: term for term in new}
                most_columns -= width
        return list(chosen.values())


@in_place
def _test_bases(
    prior: SlabPrior,
    families: Array,
    penalties: Array,
    rows: Array,
    starts: Array,
    tables: Array,
    narrowest: Array,
    all_scores: Array,
    all_information: Array,
    work: Array,
    tests: Array,
) -> None:
    """Each column is centred, since the parent itself is taken to be free."""
    n_slabs = len(SLAB_VARIANCES)
    for k in range(len(rows)):
        scores, information = all_scores[rows[k]], all_information[rows[k]]
        n_columns, whole, total, unit = starts[k + 1] - starts[k], 0.0, 0.0, 0.0
        for code in range(256):
            whole, total = whole + information[code], total + scores[code]
        for j in range(n_columns):
            table, first, second, score = tables[starts[k] + j], 0.0, 0.0, 0.0
            for code in range(256):
                weighted = table[code] * information[code]
                first, second = first + weighted, second + weighted * table[code]
                score += table[code] * scores[code]
            variance = second - first * first / whole
            work[2, j] = variance if variance > _LEAST_UNIT * second else 0.0
            work[3, j] = score - first * total / whole if work[2, j] else 0.0
            unit += work[2, j]
        unit = (unit if unit > _LEAST_UNIT * whole else _LEAST_UNIT * whole) / narrowest[k]
        for j in range(n_columns):
            work[2, j], work[3, j] = work[2, j] / unit, work[3, j] / np.sqrt(unit)
        tests[0, k] = fill_slab_probabilities(
            prior,
            families[k],
            penalties[k],
            np.inf,
            work[2, :n_columns],
            work[3, :n_columns],
            work[0, :n_slabs],
            work[1, :n_slabs],
        )
        tests[1, k] = 0.0
        for slab in range(n_slabs):
            tests[1, k] += work[0, slab]
