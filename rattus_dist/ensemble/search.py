"""Looking for further terms: each is a parent, which the model suggests, times one more shape."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from rattus_dist.ensemble.costs import Costs
from rattus_dist.ensemble.shapes import Input, Shape
from rattus_dist.ensemble.shrinking import (
    chances_from,
    family_chances,
    least_size,
    log_evidence,
    log_prior,
)
from rattus_dist.ensemble.terms import MAX_ORDER, Parent, Root, Term, family_of
from rattus_dist.kernels.compiled import Array

_LEAST_CHANCE = 0.01
_MOST_PER_INPUT = 5
# On each side of a step. Among fewer, one outlier can pass for a finding.
_LEAST_ROWS = 20
# Log odds. Under the first, a shape may add nothing to the rest of its term. The second is the
# place among the candidates that a simpler or rival form of a term gets.
_SURE, _WORTH_A_TRY = 10.0, 2.0


def suggested_parents(terms: Sequence[Term], inputs: Mapping[int, Input]) -> Iterator[Parent]:
    """The terms that seem real, strongest first, and their near relations."""
    for term in sorted(terms, key=lambda term: -term.t2):
        if not term.is_real or term.shapes[-1].kind == "constant":
            continue
        *others, last = whole = term.fitted_shapes
        if len(whole) < MAX_ORDER:
            yield Parent(term.root, whole, term.inflation)
            if last.kind == "step":
                yield Parent(term.root, (*others, inputs[last.input].other_side(last)))
            elif last.kind == "curve":
                yield Parent(term.root, (*others, inputs[last.input].shapes[0]), term.inflation)
        for k in range(len(whole) if others else 0):
            yield Parent(term.root, whole[:k] + whole[k + 1 :], term.inflation)


def parts_to_review(terms: Sequence[Term]) -> list[tuple[Term, int, Parent]]:
    """Each shape of each real term, by its position, with the rest of that term."""
    real = [one for one in terms if one.is_real and one.shapes[-1].kind != "constant"]
    return [
        (term, k, Parent(term.root, shapes[:k] + shapes[k + 1 :]))
        for term, shapes in ((one, one.fitted_shapes) for one in real)
        for k in range(len(shapes))
    ]


class Candidates:
    """Tests shapes under one parent after another.

    `scores` and `sizes` are a parent's histograms, (inputs, 256), over the noise's variance.
    """

    def __init__(
        self,
        inputs: Mapping[int, Input],
        terms: Sequence[Term],
        costs: Costs,
        row_sizes: Mapping[Root, float],
    ) -> None:
        """`row_sizes` says, for each root, what one row adds to its sizes on average."""
        self._row_sizes = row_sizes
        self._inputs, self._families, self._costs = inputs, family_chances(terms), costs
        self._known = {term.key for term in terms}
        self._fitted: dict[object, list[Array]] = defaultdict(list)
        for term, k, rest in parts_to_review(terms):
            shape = term.fitted_shapes[k]
            self._fitted[rest.key, shape.input].append(term.fitted_coefficient * shape.tables[0])
        self.promise = dict.fromkeys(inputs, -np.inf)
        """By input, the best log odds of its shapes."""
        self._found: list[tuple[float, list[Term]]] = []
        """The log odds of each candidate, and the terms that would express it."""

    def _row_size(self, parent: Parent) -> float:
        smooth = (one for one in parent.shapes if one.kind != "step")
        squares = (self._inputs[one.input].shares @ one.tables[0] ** 2 for one in smooth)
        return self._row_sizes[parent.root] * math.prod(squares)

    def _odds(
        self, parent: Parent, inputs: Sequence[Input], scores: Array, sizes: Array
    ) -> tuple[list[Shape], Array]:
        """The inputs' shapes, and (shapes, sizes) log odds that the parent times one is real."""
        whole = sizes[0].sum()
        least = _LEAST_ROWS * self._row_size(parent)
        own = [[*one.shapes, *one.steps(a, b, least)] for one, a, b in zip(inputs, scores, sizes)]
        shapes = [shape for some in own for shape in some]
        owner = np.repeat(np.arange(len(shapes)), [len(shape.tables) for shape in shapes])
        at = np.repeat(np.arange(len(inputs)), list(map(len, own)))[owner]
        tables, sizes = np.concatenate([shape.scaled for shape in shapes]), sizes[at]
        tables -= np.einsum("ij,ij->i", tables, sizes)[:, None] / whole
        information = np.einsum("ij,ij,ij->i", tables, tables, sizes)
        totals = np.bincount(owner, information).clip(1e-12 * whole)
        totals = (totals / [least_size(one, not parent.shapes) for one in shapes])[owner]
        score = np.einsum("ij,ij->i", tables, scores[at]) / np.sqrt(totals)
        starts = np.flatnonzero(np.diff(owner, prepend=-1))
        odds = np.add.reduceat(log_evidence(information / totals, score), starts)
        costs = self._costs.of_parent(parent.shapes) + np.array(
            list(map(self._costs.of_shape, shapes))
        )
        kin = [self._families[family_of(parent.root, (*parent.shapes, one))] for one in shapes]
        return shapes, odds + log_prior(costs, np.array(kin))

    def test(self, parent: Parent, scores: Array, sizes: Array) -> None:
        if not sizes[0].sum() > _LEAST_ROWS * self._row_size(parent):
            return
        shapes, odds = self._odds(parent, list(self._inputs.values()), scores, sizes)
        taken = {one.input for one in parent.shapes if one.kind != "step"}
        for shape, best in zip(shapes, odds.max(axis=1).tolist()):
            self.promise[shape.input] = max(self.promise[shape.input], best)
        chances = chances_from(odds)
        for k in np.flatnonzero(chances.sum(axis=1) > _LEAST_CHANCE):
            term = Term(parent.root, (*parent.shapes, shapes[k]))
            is_step = shapes[k].kind == "step"
            if is_step or not (shapes[k].input in taken or term.key in self._known):
                self._found.append((odds[k].max(), self._with_relations(parent, term)))

    def review(self, term: Term, k: int, rest: Parent, scores: Array, sizes: Array) -> None:
        """Put a term's own part back in the residuals, and ask which shape fits it best now."""
        if not sizes.sum() > 0:
            return
        shapes, input = term.fitted_shapes, self._inputs[term.shapes[k].input]
        own = term.fitted_coefficient * shapes[k].tables[0]
        if shapes[k].kind == "step":
            step = input.moved(
                shapes[k], scores[0] + sizes[0] * own, sizes[0], _LEAST_ROWS * self._row_size(rest)
            )
            term.shapes = (*term.shapes[:k], step, *term.shapes[k + 1 :])
        own = self._fitted[rest.key, input.number] or [own]
        others, odds = self._odds(rest, [input], scores + sizes * sum(own), sizes)
        best = odds.max(axis=1)
        if rest.shapes and rest.key not in self._known and best.max() < _SURE:
            self._found.append((_WORTH_A_TRY, [Term(term.root, rest.shapes)]))
        is_other = np.array([(one.kind == "step") != (shapes[k].kind == "step") for one in others])
        if is_other.any() and best[is_other].max() > best.max() / 2 - 3:
            rival = Term(
                term.root, (*rest.shapes, others[np.where(is_other, best, -np.inf).argmax()])
            )
            if rival.key not in self._known:
                self._found.append(
                    (min(best.max(), _WORTH_A_TRY), self._with_relations(rest, rival))
                )

    def _with_relations(self, parent: Parent, term: Term) -> list[Term]:
        """The test took the parent itself to be free, and either side of a step may be the one."""
        terms, last = [term], term.shapes[-1]
        if parent.shapes and last.kind == "step":
            terms.append(
                Term(parent.root, (*parent.shapes, self._inputs[last.input].other_side(last)))
            )
        if parent.shapes and parent.key not in self._known:
            terms.append(Term(parent.root, parent.shapes))
        return terms

    def best(self, most_columns: int) -> list[Term]:
        """The most likely candidates. An input gets few, as they may all be one finding."""
        chosen: dict[object, Term] = {}
        per_input: Counter[tuple[int, str]] = Counter()
        for _, terms in sorted(self._found, key=lambda one: -one[0]):
            last = terms[0].shapes[-1]
            new = [term for term in terms if term.key not in chosen]
            width = sum(len(term.coefficients) for term in new)
            if new and width <= most_columns and per_input[last.input, last.kind] < _MOST_PER_INPUT:
                chosen |= {term.key: term for term in new}
                per_input[last.input, last.kind] += 1
                most_columns -= width
        return list(chosen.values())
