"""A regression that finds its own terms. A round is two passes: one searches, and one refits."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from math import prod

import numpy as np

from rattus_dist.engines.passes import Blocks
from rattus_dist.ensemble.costs import Costs
from rattus_dist.ensemble.problem import Effort, Fitted, Problem, rounded
from rattus_dist.ensemble.search import Candidates, parts_to_review, suggested_parents
from rattus_dist.ensemble.shapes import CONSTANT
from rattus_dist.ensemble.shrinking import shrink
from rattus_dist.ensemble.starting import first_terms
from rattus_dist.ensemble.sums import Equations, Residuals, Scan, normal_equations
from rattus_dist.ensemble.terms import Parent, Term, coefficients_of, columns_of, spans_of
from rattus_dist.kernels.compiled import Array
from rattus_dist.kernels.products import Products, sum_of_products

_MOST_HINTS = 40
# Of a linked value in one refit: for any row, and for one in a hundred.
_MOST_MOVE, _MOST_COMMON_MOVE = 4.0, 2.0
_MOST_COLUMNS, _MOST_NEW_COLUMNS = 400, 100
# A search's limits: on parents, on how often it reads a row, and on histograms of 4 kB.
_MOST_PARENTS, _MOST_VISITS, _MOST_HISTOGRAMS = 64, 16, 1800


def learn(problem: Problem, level: Sequence[Term], effort: Effort) -> Fitted:
    """`level` holds the terms that use no input."""
    learner, rows = _Learner(problem, level), problem.rows
    if not problem.least_spread:
        learner.improve(rows.sampled, effort.rounds_on_sample, effort.least_gain)
    if rows.rest is not None:
        learner.improve(rows.rest, effort.rounds_on_all, effort.least_gain)
    return learner.finish()


class _Learner:
    _equations: Equations
    _before: Array
    """The coefficients around which the equations were summed."""

    def __init__(self, problem: Problem, level: Sequence[Term]) -> None:
        self._problem, self._terms = problem, list(level)
        self._inputs = {one.number: one for one in problem.inputs if one.varies}
        hints = (one for one in problem.hints if one.is_real and one.shapes[-1] is not CONSTANT)
        self._hints = sorted(hints, key=lambda one: -one.t2)[:_MOST_HINTS]
        self._is_fresh = True
        self._promise: dict[int, float] = {}

    def _residuals(self, blocks: Blocks) -> Residuals:
        problem, n_rows = self._problem, blocks.fingerprint.n_rows
        function = columns_of(self._terms).collapsed(coefficients_of(self._terms))
        residuals = Residuals(function, problem.link, problem.largest_weight, n_rows)
        return residuals.scaled_for(problem.rows.sample, problem.least_spread)

    def _costs(self) -> Costs:
        return Costs(self._inputs.values(), self._hints).assign(self._terms)

    def improve(self, blocks: Blocks, most_rounds: int, least_gain: float) -> None:
        searched: Counter[object] = Counter()
        gain = self.refit(blocks)
        least_rounds = 1 if blocks is self._problem.rows.rest else 2
        for number in range(most_rounds if self._inputs else 0):
            if number >= least_rounds and self._is_settled(gain, least_gain, searched):
                break
            self._terms = [one for one in self._terms if one.stays or not one.is_refuted]
            self._terms += self._search(blocks, searched)
            gain = self.refit(blocks)

    def _is_settled(self, gain: float, least: float, searched: Counter[object]) -> bool:
        """Refitting alone gains a little on each term. A small gain may hide under a new parent."""
        n_real = sum(term.is_real for term in self._terms)
        n_unseen = sum(not searched[key] for key in self._suggested())
        return gain < least + n_real / 2 and (n_unseen < 5 or gain < 0.3 * least)

    def _suggested(self) -> dict[object, Parent]:
        suggested: dict[object, Parent] = {}
        for parent in suggested_parents(self._terms, self._inputs):
            suggested.setdefault(parent.key, parent)
        return suggested

    def _parents(self, blocks: Blocks, searched: Counter[object]) -> list[Parent]:
        """The roots, the relations of real terms, and in the places left, lines that are not."""
        suggested = self._suggested()
        lines = [one for one in self._terms if one.stays and one.shapes[-1].name == "line"]
        lines.sort(key=lambda one: -one.t2)
        idle = [Parent(one.root, one.shapes, one.inflation) for one in lines]
        pool = [*suggested.values(), *(one for one in idle if one.key not in suggested)]

        def turn(key: object) -> float:
            return searched[key] if key in suggested else 3 * searched[key] + 0.5

        pool.sort(key=lambda one: turn(one.key))
        # A pass skips the rows where a parent is 0, so segments cost little.
        reach = [prod(self._inputs[k.input].reach(k) for k in one.shapes) for one in pool]
        roots = [Parent(root) for root in self._problem.roots]
        # The sample's histograms are not sent anywhere, so it can have more.
        most = _MOST_HISTOGRAMS * (1 if blocks is self._problem.rows.rest else 3)
        room = np.clip(most // len(self._inputs) - len(roots), 4, _MOST_PARENTS)
        parents = roots + pool[: min(np.searchsorted(np.cumsum(reach), _MOST_VISITS), room)]
        searched.update(one.key for one in parents)
        return parents

    def _histograms(
        self, blocks: Blocks, parents: Sequence[Parent], inputs: list[list[int]]
    ) -> list[Array]:
        scan = Scan([one.factors for one in parents], inputs, self._residuals(blocks))
        total = blocks.total(scan, f"Searching for {self._problem.label}")
        return scan.histograms(total, self._equations.noise)

    def _search(self, blocks: Blocks, searched: Counter[object]) -> list[Term]:
        first = self._first_terms(blocks) if self._is_fresh else []
        parents, parts = self._parents(blocks, searched), parts_to_review(self._terms)
        inputs = [list(self._inputs)] * len(parents)
        inputs += [[one.shapes[k].input] for one, k, _ in parts]
        histograms = self._histograms(blocks, [*parents, *(rest for *_, rest in parts)], inputs)
        roots, n_rows = zip(self._problem.roots, histograms), blocks.fingerprint.n_rows
        row_sizes = {root: sizes[0].sum() / n_rows for root, (_, sizes) in roots}
        candidates = Candidates(self._inputs, [*self._terms, *first], self._costs(), row_sizes)
        for parent, own in zip(parents, histograms):
            candidates.test(parent, *own / parent.inflation)
        for part, own in zip(parts, histograms[len(parents) :]):
            candidates.review(*part, *own / part[0].inflation)
        room = _MOST_COLUMNS - len(coefficients_of([*self._terms, *first]))
        self._promise = candidates.promise
        return first + candidates.best(min(_MOST_NEW_COLUMNS, room))

    def _first_terms(self, blocks: Blocks) -> list[Term]:
        self._is_fresh, roots = False, self._problem.roots
        everywhere = [list(self._inputs)] * len(roots)
        scan = partial(self._histograms, blocks, list(map(Parent, roots)), everywhere)
        self._inputs, terms = first_terms(self._inputs, roots, self._hints, scan)
        return terms

    def refit(self, blocks: Blocks) -> float:
        """Gives the t^2 by which the fit improved."""
        terms, problem, old = self._terms, self._problem, coefficients_of(self._terms)
        self._costs()
        used = sum(term.chance * len(term.coefficients) ** 0.5 for term in terms)
        is_broad = np.array([term.stays for term in terms for _ in term.coefficients])
        stride = problem.stride if blocks is problem.rows.rest else 1
        pass_over = (blocks, columns_of(terms), self._residuals(blocks), problem.seed)
        equations = normal_equations(*pass_over, f"Fitting {problem.label}", stride, used, is_broad)
        self._before, self._equations = old, equations.around(old)
        posterior = shrink(terms, *self._equations.whole, equations.inflation)
        change = self._limited(posterior.coefficients) - old
        for k, (term, span) in enumerate(zip(terms, spans_of(terms))):
            term.coefficients = rounded(old + change)[span]
            term.variance, term.chances, term.t2 = posterior.by_term(k)
            term.inflation = max(float(equations.inflation[span].mean()), 1.0)
        precision, scores = equations.whole
        return float(change @ (2 * scores - precision @ change))

    def _limited(self, coefficients: Array) -> Array:
        """Under a link, a full Newton step overshoots far from the fit, and on a few rare rows."""
        if self._problem.link == "identity":
            return coefficients
        change = coefficients - self._before
        for term, span in zip(self._terms, spans_of(self._terms)):
            change[span] /= max(np.abs(change[span] @ term.shapes[-1].tables).max() / _MOST_MOVE, 1)
        moved = sum_of_products(columns_of(self._terms).collapsed(change), self._problem.rows.few)
        return self._before + change / max(np.quantile(np.abs(moved), 0.99) / _MOST_COMMON_MOVE, 1)

    def finish(self) -> Fitted:
        terms, equations = self._terms, self._equations
        self._costs()
        whole = shrink(terms, *equations.whole, equations.inflation)
        by_fold = [
            shrink(terms, *one, equations.inflation, 2).coefficients
            for one in equations.without_folds()
        ]
        coefficients = np.array([self._limited(one) for one in (whole.coefficients, *by_fold)])
        for k, (term, span) in enumerate(zip(terms, spans_of(terms))):
            term.coefficients = rounded(coefficients[0, span])
            term.variance, term.chances, term.t2 = whole.by_term(k)
        promise = dict(self._promise)
        for term in sorted((one for one in terms if one.is_real), key=lambda one: one.t2):
            promise |= {one.input: 100 + term.t2 for one in term.shapes if one is not CONSTANT}
        return Fitted(
            terms, rounded(coefficients), rounded(whole.covariance), self._share_left(), promise
        )

    def _share_left(self) -> float:
        rows, least = self._problem.rows, self._problem.least_spread
        after = self._residuals(rows.sampled)
        before = replace(after, function=Products.of([])).scaled_for(rows.sample, least)
        return min(after.spread / before.spread, 1) ** 2
