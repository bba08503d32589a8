"""The main loop: a forward search for products, as in multivariate adaptive regression splines.

Friedman (1991), "Multivariate adaptive regression splines". As there, a new term is a parent from
the model times one more basis function. Here a round adds many terms, and a spike-and-slab prior
takes the place of the backward pass. A round is two passes: one searches, and one refits.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from copy import copy
from dataclasses import replace
from functools import partial
from itertools import chain, islice
from typing import Self

import numpy as np

from rattus_dist import tuning
from rattus_dist.engines.passes import Blocks
from rattus_dist.kernels.blocks import Block
from rattus_dist.kernels.compiled import Array
from rattus_dist.kernels.draws import folds_of
from rattus_dist.kernels.products import Products, sum_of_products
from rattus_dist.regression.derived import CENTRED_CODES, Derived, Projection
from rattus_dist.regression.histograms import ScoreHistograms
from rattus_dist.regression.inputs import Input, shares_of
from rattus_dist.regression.irls import WorkingResiduals, damped
from rattus_dist.regression.normal_equations import Equations, normal_equations, overshoots
from rattus_dist.regression.parents import (
    Tries,
    factors_to_review,
    planned_searches,
    suggested_parents,
)
from rattus_dist.regression.prior_odds import PriorOdds, assign_usual_variances
from rattus_dist.regression.problem import Fit, Problem, rounded
from rattus_dist.regression.projections import pursued, shows_features
from rattus_dist.regression.score_tests import Candidates
from rattus_dist.regression.screening import are_dense, hinted, idle_lines, lines_among, screened
from rattus_dist.regression.spike_and_slab import Posterior, posterior_of
from rattus_dist.regression.target_encoding import Category, LevelSums, TargetEncoding, crossings
from rattus_dist.regression.terms import (
    Parent,
    Root,
    Term,
    coefficients_of,
    columns_of,
    degrees_of_freedom,
    selected,
    spans_of,
    strongest_first,
)

# The whole fit and the folds start from the last round's posterior.
_LAST_SWEEPS = 1


def growth(n_rows: int) -> float:
    """By which the limits on columns are multiplied."""
    return float(np.clip(n_rows / tuning.ROWS_TO_OUTGROW, 1, 81) ** 0.25)


class TermSearch:
    _equations: Equations
    _columns: Products
    _before: Array
    """The coefficients around which the equations were summed."""

    def __init__(self, problem: Problem, intercepts: Sequence[Term], effort: tuning.Effort) -> None:
        self.problem, self._terms, self._effort = problem, list(intercepts), effort
        self._all_inputs = self._inputs = {
            input.number: input for input in problem.inputs if input.varies
        }
        # Another fit's encoded inputs are its own.
        hints = (hint for hint in problem.hints if all(k.input in self._inputs for k in hint.bases))
        self._hints = strongest_first(selected(list(hints)))[: tuning.MOST_HINTS]
        self._starts = self._hints
        self._encodings: list[tuple[TargetEncoding, Root]] = []
        self._projections: list[Projection] = []
        self._first_derived = len(problem.rows.sample.values)
        self._start_stride = tuning.STRIDE_FOR_A_START
        self._stride = problem.stride(tuning.ROWS_FOR_GRAM)

    @property
    def terms(self) -> Sequence[Term]:
        return self._terms

    def on_sample(self) -> Self:
        if not self.problem.least_sd:
            self._improve(self.problem.rows.sampled, self._effort.rounds_on_sample)
        return self

    def on_all_rows(self) -> Self:
        rows, n_rounds = self.problem.rows, self._effort.rounds_on_all
        for category in self.problem.long_categories:
            self._encode(category)
        for crossing in crossings(self._terms, self.problem.n_crossed, len(rows.sample)):
            self._encode(crossing, tuning.LEAST_SHARE_OF_A_CROSSING)
        has_projections = self._project()
        if rows.rest is not None:
            more = int(np.log10(max(rows.n_rows / tuning.ROWS_TO_OUTGROW, 1)) + 0.5)
            self._improve(self.problem.rows.everything, n_rounds + more)
        elif self._encodings and not has_projections:
            self._improve(self.problem.rows.sampled, self._effort.rounds_on_sample // 3)
        return self

    def fitted(self) -> Array:
        """The linear predictor of the sample."""
        sampled = self.problem.rows.sampled
        return sum_of_products(self._residuals(sampled).predictor, self.problem.rows.sample.values)

    def _encode(self, category: Category, least_share: float = 0.0) -> None:
        """One pass. The category's encodings become inputs."""
        problem, blocks = self.problem, self.problem.rows.everything
        self._refit(problem.rows.sampled if problem.rows.is_telling else blocks)
        residuals, roots = self._residuals(blocks), problem.level_roots
        sums = [
            LevelSums(
                category,
                Products.from_factors([Parent(root).factors]),
                residuals,
                problem.fold_seed,
            )
            for root in roots
        ]
        for root, summation, parts in zip(roots, sums, blocks.run(sums, "Summing the levels")):
            if encoding := summation.encoding(
                np.concatenate(parts), self._equations.dispersion, least_share
            ):
                self._encodings.append((encoding, root))
                lines = self._add_input(encoding).lines[:1]
                self._terms += [Term(root, (line,), -np.inf, stays=True) for line in lines]

    def _project(self) -> bool:
        """Search anew with any projections, which may replace many terms. The better fit stays."""
        if not (projections := pursued(self.problem, self._terms)):
            return False
        rows, dispersion = self.problem.rows, self._equations.dispersion
        before, loss = dict(vars(self)), self._loss(dispersion)
        self._projections = projections
        self._starts = strongest_first(selected(self._terms))[: tuning.MOST_HINTS]
        if not shows_features(self.problem, self._terms):
            # Beside the prediction that stood in for them, projections would never get a start.
            numbers = {input.number for input in self.problem.projected}
            self._all_inputs = {
                j: input
                for j, input in self._all_inputs.items()
                if j in numbers or j >= self._first_derived
            }
        self._terms = [
            copy(term) for term in self._terms if term.is_intercept or term.penalty == -np.inf
        ]
        added = [self._add_input(projection).number for projection in projections]
        self.on_sample()
        used = {basis.input for term in selected(self._terms) for basis in term.bases}
        n_weights = sum(
            len(projection.inputs) for j, projection in zip(added, projections) if j in used
        )
        cost = tuning.PENALTY_PER_WEIGHT * n_weights * len(rows.sample) / rows.n_rows
        if not n_weights or self._loss(dispersion) + cost > loss:
            vars(self).update(before)
        return bool(self._projections)

    def _loss(self, dispersion: float) -> float:
        """About the negative log posterior, on the sample and up to a constant."""
        sample = self.problem.rows.sample
        sd = self._residuals(self.problem.rows.sampled).scaled_for(sample, self.problem.least_sd).sd
        penalties = (
            max(term.penalty, 0) + len(term.coefficients) ** 0.5 for term in selected(self._terms)
        )
        return float(len(sample) * np.log(sd) / dispersion + sum(penalties))

    def _add_input(self, derived: Derived) -> Input:
        problem, number = self.problem, len(self.problem.rows.sample.values)
        rows = problem.rows.mapped(partial(_with_input, derived, problem.fold_seed))
        new = Input(number, shares_of(rows.sample.values[number]), CENTRED_CODES)
        self.problem = replace(problem, rows=rows, inputs=[*problem.inputs, new])
        self._all_inputs = self._all_inputs | {number: new}
        self._inputs = self._inputs | {number: new}
        return new

    def _improve(self, blocks: Blocks, most_rounds: int) -> None:
        tried: Tries = Counter()
        gain, lacks_lines = self._refit(blocks), True
        is_final, gains = blocks is self.problem.rows.rest, 0.0
        for number in range(most_rounds if self._inputs else 0):
            least = self._effort.least_share * min(gains, blocks.fingerprint.n_rows / 4)
            least = max(least, self._effort.least_gain)
            if number >= 2 - is_final and self._is_settled(gain, least, tried):
                break
            self._drop_idle_roots()
            self._terms = [term for term in self._terms if term.stays or not term.is_refuted]
            first = self._screen(blocks) if lacks_lines else []
            terms = self._terms + first + self._new_terms(blocks, tried, first)
            idle = set(idle_lines(self._terms) if is_final or number else ())
            self._terms = [term for term in terms if term not in idle]
            gain = self._refit(blocks)
            gains += gain
            lacks_lines = len(lines_among(first)) == tuning.MOST_LINES and are_dense(
                lines_among(first)
            )

    def _is_settled(self, gain: float, least: float, tried: Tries) -> bool:
        """Refitting alone gains a little on each term. A small gain may hide under a new parent."""
        n_selected = sum(term.is_selected for term in self._terms)
        suggested = suggested_parents(self._terms, self._inputs)
        has_tried_most = sum(not tried[key, False] for key in suggested) < tuning.UNTRIED_PARENTS
        return gain < least + n_selected / 2 and (has_tried_most or gain < 0.3 * least)

    def _new_terms(self, blocks: Blocks, tried: Tries, first: list[Term]) -> list[Term]:
        if not self._effort.new_columns:
            return []
        roots, is_in_memory = self.problem.roots, self.problem.rows.rest is None
        budget = tuning.MOST_HISTOGRAMS_IN_MEMORY if is_in_memory else tuning.MOST_HISTOGRAMS
        searches = planned_searches(self._terms, self._inputs, roots, self._hints, tried, budget)
        factors = factors_to_review(self._terms)
        parents = [parent for search in searches for parent in search.parents]
        inputs = [search.inputs for search in searches for _ in search.parents]
        inputs += [[factor.basis.input] for factor in factors]
        histograms = self._histograms(
            blocks, [*parents, *(factor.rest for factor in factors)], inputs
        )

        n_rows, terms = blocks.fingerprint.n_rows, [*self._terms, *first]
        of_roots = list(islice(histograms, len(roots)))
        per_row = {root: histogram[1, 0].sum() / n_rows for root, histogram in zip(roots, of_roots)}
        candidates = Candidates(self._inputs, terms, self._assign_penalties(), per_row)
        histograms = chain(of_roots, histograms)
        for search in searches:
            candidates.test(search, islice(histograms, len(search.parents)))
        if factors:
            deflated = [
                histogram / factor.term.design_effect
                for factor, histogram in zip(factors, histograms)
            ]
            candidates.review(factors, *np.hstack(deflated))
        more_lines = max(len(lines_among(terms)) - tuning.MOST_LINES, 0)
        room = int(tuning.MOST_COLUMNS * growth(n_rows)) + more_lines - len(coefficients_of(terms))
        return candidates.best(min(int(self._effort.new_columns * growth(n_rows)), room))

    def _screen(self, blocks: Blocks) -> list[Term]:
        inputs, roots, terms = self._all_inputs, self.problem.roots, self._terms
        everywhere = [list(inputs)] * len(roots)
        histograms = partial(self._histograms, blocks, list(map(Parent, roots)), everywhere)
        self._inputs, lines = screened(inputs, roots, terms, self._hints, histograms)
        starts, self._starts = self._starts, []
        return lines + hinted(self._inputs, roots, starts)

    def _histograms(
        self, blocks: Blocks, parents: Sequence[Parent], inputs: list[list[int]]
    ) -> Iterator[Array]:
        sums = ScoreHistograms(
            [parent.factors for parent in parents], inputs, self._residuals(blocks)
        )
        total = blocks.total(sums, f"Searching for {self.problem.label}")
        return (sums.of_parent(total, k, self._equations.dispersion) for k in range(len(parents)))

    def _residuals(self, blocks: Blocks) -> WorkingResiduals:
        return self.problem.residuals(self._terms, blocks)

    def _assign_penalties(self) -> PriorOdds:
        return PriorOdds(self._inputs.values(), self._hints).assign(self._terms)

    def _drop_idle_roots(self) -> None:
        """A root's second factor doubles the search, and magnifies errors where it is large.

        So it goes once the terms without it clearly do the work.
        """
        coefficients, information = coefficients_of(self._terms), self._equations.whole[0]
        has_factor = np.array(
            [len(term.root) > 1 for term in self._terms for _ in term.coefficients]
        )
        with_factor, whole = (
            part @ information @ part for part in (coefficients * has_factor, coefficients)
        )
        share, t2 = tuning.IDLE_ROOT
        if has_factor.any() and with_factor + t2 < share * whole:
            self._terms = [term for term in self._terms if len(term.root) < 2 or term.is_intercept]
            roots = [root for root in self.problem.roots if len(root) < 2]
            self.problem = replace(self.problem, roots=roots)

    def _refit(self, blocks: Blocks) -> float:
        """One Newton step. Gives the t^2 by which the fit improved."""
        terms, problem, old = self._terms, self.problem, coefficients_of(self._terms)
        self._assign_penalties()
        rest = problem.rows.rest
        is_start = rest is not None and blocks is not rest
        stride = self._start_stride if is_start else self._stride if rest else 1
        equations = normal_equations(
            blocks,
            columns := columns_of(terms),
            residuals := self._residuals(blocks),
            problem.fold_seed,
            f"Fitting {problem.label}",
            stride=stride,
            pools_folds=is_start,
            df=degrees_of_freedom(terms),
            is_broad=np.array([term.stays for term in terms for _ in term.coefficients]),
        )
        self._before, self._columns, self._equations = old, columns, equations.around(old)
        assign_usual_variances(
            terms, {input.number: input for input in problem.inputs}, problem.usual_size
        )
        posterior = posterior_of(
            terms, *self._equations.whole, equations.design_effects, tuning.SWEEPS
        )
        change = self._damped(posterior.coefficients) - old
        if overshoots(equations, stride, residuals, problem.rows.sample, columns, change):
            if is_start:
                self._start_stride = 1
            else:
                self._stride = max(stride // 3, 1)
            return self._refit(blocks)
        self._adopt(posterior, old + change)
        for term, span in zip(terms, spans_of(terms)):
            term.design_effect = max(float(equations.design_effects[span].mean()), 1.0)
        information, scores = equations.whole
        return float(change @ (2 * scores - information @ change))

    def _damped(self, coefficients: Array) -> Array:
        if self.problem.link == "identity":
            return coefficients
        change = coefficients - self._before
        return self._before + damped(
            change, self._terms, self._columns, self.problem.rows.few, self._equations.whole[0]
        )

    def _adopt(self, posterior: Posterior, coefficients: Array) -> None:
        for k, (term, span) in enumerate(zip(self._terms, spans_of(self._terms))):
            term.coefficients = rounded(coefficients[span])
            term.prior_variance, term.t2 = posterior.prior_variances[k], float(posterior.t2[k])
            term.slab_probabilities = posterior.slab_probabilities[k]
            term.inclusion_probability = float(term.slab_probabilities.sum())

    def finish(self) -> Fit:
        terms, equations = self._terms, self._equations
        self._assign_penalties()
        whole = posterior_of(terms, *equations.whole, equations.design_effects, _LAST_SWEEPS)
        by_fold = [
            posterior_of(terms, *without_fold, equations.design_effects, _LAST_SWEEPS)
            for without_fold in equations.without_folds()
        ]
        coefficients = np.array(
            [self._damped(posterior.coefficients) for posterior in (whole, *by_fold)]
        )
        self._adopt(whole, coefficients[0])
        covariance = rounded(whole.covariance)
        fields = terms, rounded(coefficients), covariance, equations.whole[0]
        return Fit(*fields, tuple(self._encodings), tuple(self._projections), self._first_derived)


def _with_input(derived: Derived, fold_seed: np.uint64, block: Block) -> Block:
    codes = derived.codes_of(block.values, folds_of(block.key, fold_seed))
    return replace(block, values=np.vstack([block.values, codes]))
