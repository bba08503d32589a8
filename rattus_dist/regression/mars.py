"""The main loop: a forward search for products, as in multivariate adaptive regression splines.

Friedman (1991), "Multivariate adaptive regression splines". As there, a new term is a parent from
the model times one more basis function. Here a round adds many terms, and a spike-and-slab prior
takes the place of the backward pass. A round is two passes: one searches, and one refits.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from rattus_dist import tuning
from rattus_dist.engines.passes import Blocks
from rattus_dist.kernels.compiled import Array
from rattus_dist.kernels.products import Products
from rattus_dist.regression.histograms import ScoreHistograms
from rattus_dist.regression.irls import WorkingResiduals, damped
from rattus_dist.regression.normal_equations import Equations, normal_equations
from rattus_dist.regression.parents import chosen_parents, factors_to_review, suggested_parents
from rattus_dist.regression.prior_odds import PriorOdds
from rattus_dist.regression.problem import Fit, Problem, rounded
from rattus_dist.regression.score_tests import Candidates
from rattus_dist.regression.screening import first_terms
from rattus_dist.regression.spike_and_slab import Posterior, posterior_of
from rattus_dist.regression.terms import (
    Parent,
    Term,
    TermKey,
    coefficients_of,
    columns_of,
    selected,
    spans_of,
    strongest_first,
)

# The folds start from the whole fit's posterior.
_SWEEPS_FOR_FOLDS = 2


def fit_terms(problem: Problem, intercepts: Sequence[Term], effort: tuning.Effort) -> Fit:
    search, rows = _Search(problem, intercepts), problem.rows
    if not problem.least_sd:
        search.improve(rows.sampled, effort.rounds_on_sample, effort.least_gain)
    if rows.rest is not None:
        search.improve(rows.rest, effort.rounds_on_all, effort.least_gain)
    return search.finish()


class _Search:
    _equations: Equations
    _before: Array
    """The coefficients around which the equations were summed."""

    def __init__(self, problem: Problem, intercepts: Sequence[Term]) -> None:
        self._problem, self._terms = problem, list(intercepts)
        self._inputs = {one.number: one for one in problem.inputs if one.varies}
        self._hints = strongest_first(selected(problem.hints))[: tuning.MOST_HINTS]
        self._is_screened = False
        self._relevance: dict[int, float] = {}

    def improve(self, blocks: Blocks, most_rounds: int, least_gain: float) -> None:
        tried: Counter[TermKey] = Counter()
        gain = self._refit(blocks)
        least_rounds = 1 if blocks is self._problem.rows.rest else 2
        for number in range(most_rounds if self._inputs else 0):
            if number >= least_rounds and self._is_settled(gain, least_gain, tried):
                break
            self._terms = [one for one in self._terms if one.stays or not one.is_refuted]
            self._terms += self._new_terms(blocks, tried)
            gain = self._refit(blocks)

    def _is_settled(self, gain: float, least: float, tried: Counter[TermKey]) -> bool:
        """Refitting alone gains a little on each term. A small gain may hide under a new parent."""
        n_selected = sum(term.is_selected for term in self._terms)
        n_untried = sum(not tried[key] for key in suggested_parents(self._terms, self._inputs))
        has_tried_most = n_untried < tuning.UNTRIED_PARENTS
        return gain < least + n_selected / 2 and (has_tried_most or gain < 0.3 * least)

    def _new_terms(self, blocks: Blocks, tried: Counter[TermKey]) -> list[Term]:
        first, roots = [] if self._is_screened else self._screen(blocks), self._problem.roots
        is_local = blocks is not self._problem.rows.rest
        parents = chosen_parents(self._terms, self._inputs, roots, tried, is_local)
        tried.update(one.key for one in parents)
        factors = factors_to_review(self._terms)
        inputs = [list(self._inputs)] * len(parents)
        inputs += [[one.term.bases[one.position].input] for one in factors]
        histograms = self._histograms(blocks, [*parents, *(one.rest for one in factors)], inputs)

        n_rows, terms = blocks.fingerprint.n_rows, [*self._terms, *first]
        per_row = {root: own[0].sum() / n_rows for root, (_, own) in zip(roots, histograms)}
        candidates = Candidates(self._inputs, terms, self._assign_penalties(), per_row)
        for parent, own in zip(parents, histograms):
            candidates.test(parent, *own / parent.design_effect)
        for factor, own in zip(factors, histograms[len(parents) :]):
            candidates.review(factor, *own / factor.term.design_effect)
        self._relevance = candidates.best_log_odds
        room = tuning.MOST_COLUMNS - len(coefficients_of(terms))
        return first + candidates.best(min(tuning.MOST_NEW_COLUMNS, room))

    def _screen(self, blocks: Blocks) -> list[Term]:
        self._is_screened, roots = True, self._problem.roots
        everywhere = [list(self._inputs)] * len(roots)
        histograms = partial(self._histograms, blocks, list(map(Parent, roots)), everywhere)
        self._inputs, terms = first_terms(self._inputs, roots, self._hints, histograms)
        return terms

    def _histograms(
        self, blocks: Blocks, parents: Sequence[Parent], inputs: list[list[int]]
    ) -> list[Array]:
        sums = ScoreHistograms([one.factors for one in parents], inputs, self._residuals(blocks))
        total = blocks.total(sums, f"Searching for {self._problem.label}")
        return sums.by_parent(total, self._equations.dispersion)

    def _residuals(self, blocks: Blocks) -> WorkingResiduals:
        problem, n_rows = self._problem, blocks.fingerprint.n_rows
        predictor = columns_of(self._terms).collapsed(coefficients_of(self._terms))
        residuals = WorkingResiduals(predictor, problem.link, problem.largest_weight, n_rows)
        return residuals.scaled_for(problem.rows.sample, problem.least_sd)

    def _assign_penalties(self) -> PriorOdds:
        return PriorOdds(self._inputs.values(), self._hints).assign(self._terms)

    def _refit(self, blocks: Blocks) -> float:
        """One Newton step. Gives the t^2 by which the fit improved."""
        terms, problem, old = self._terms, self._problem, coefficients_of(self._terms)
        self._assign_penalties()
        equations = normal_equations(
            blocks,
            columns_of(terms),
            self._residuals(blocks),
            problem.fold_seed,
            f"Fitting {problem.label}",
            stride=problem.stride if blocks is problem.rows.rest else 1,
            df=sum(one.inclusion_probability * len(one.coefficients) ** 0.5 for one in terms),
            is_broad=np.array([term.stays for term in terms for _ in term.coefficients]),
        )
        self._before, self._equations = old, equations.around(old)
        posterior = posterior_of(terms, *self._equations.whole, equations.design_effects)
        change = self._damped(posterior.coefficients) - old
        self._adopt(posterior, old + change)
        for term, span in zip(terms, spans_of(terms)):
            term.design_effect = max(float(equations.design_effects[span].mean()), 1.0)
        information, scores = equations.whole
        return float(change @ (2 * scores - information @ change))

    def _damped(self, coefficients: Array) -> Array:
        if self._problem.link == "identity":
            return coefficients
        change = coefficients - self._before
        return self._before + damped(change, self._terms, self._problem.rows.few)

    def _adopt(self, posterior: Posterior, coefficients: Array) -> None:
        for k, (term, span) in enumerate(zip(self._terms, spans_of(self._terms))):
            term.coefficients = rounded(coefficients[span])
            term.prior_variance, term.slab_probabilities, term.t2 = posterior.by_term(k)

    def finish(self) -> Fit:
        terms, equations = self._terms, self._equations
        self._assign_penalties()
        whole = posterior_of(terms, *equations.whole, equations.design_effects)
        by_fold = [
            posterior_of(terms, *one, equations.design_effects, _SWEEPS_FOR_FOLDS)
            for one in equations.without_folds()
        ]
        coefficients = np.array([self._damped(one.coefficients) for one in (whole, *by_fold)])
        self._adopt(whole, coefficients[0])
        relevance = dict(self._relevance)
        for term in sorted(selected(terms), key=lambda one: one.t2):
            # Ahead of the inputs that only a candidate used.
            relevance |= {one.input: 100 + term.t2 for one in term.bases}
        covariance = rounded(whole.covariance)
        return Fit(terms, rounded(coefficients), covariance, self._unexplained(), relevance)

    def _unexplained(self) -> float:
        rows, least = self._problem.rows, self._problem.least_sd
        after = self._residuals(rows.sampled)
        before = replace(after, predictor=Products.of([])).scaled_for(rows.sample, least)
        return min(after.sd / before.sd, 1) ** 2
