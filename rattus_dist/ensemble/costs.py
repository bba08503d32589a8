"""How surprising a term is before the data: the log of the number of others like it.

A search that tries a million terms finds strong ones by chance. So each term has a cost, which its
evidence must repay. A shape or a parent that stronger terms already use comes cheaper.
"""

import math
from collections import Counter
from collections.abc import Iterable, Sequence

from rattus_dist.ensemble.shapes import Input, Shape
from rattus_dist.ensemble.terms import Parent, Term

# What each further shape of a product costs, beyond the choice of it.
_PER_FACTOR = 1.0
# Before the data, one term in so many reuses what a stronger one has.
_REUSE = 2.0
# A gentle step can pass for a line, which should then win.
_PER_STEP = 0.3


class Costs:
    def __init__(self, inputs: Iterable[Input], hints: Sequence[Term]) -> None:
        """`hints` are the baseline's terms: what moves the outcome often moves the effect."""
        inputs = list(inputs)
        self._kinds = Counter(shape.kind for one in inputs for shape in one.shapes)
        self._kinds["step"] = len(inputs)
        self._inputs: set[int] = set()
        self._places: set[tuple[int, str]] = set()
        self._parents: set[object] = set()
        self._hints = {Parent((), hint.shapes).place for hint in hints}

    def note(self, term: Term) -> None:
        if term.is_real and term.shapes[-1].kind != "constant":
            self._inputs |= {shape.input for shape in term.shapes}
            self._places |= {(shape.input, shape.place) for shape in term.shapes}
            self._parents |= {Parent((), term.shapes).place, Parent((), term.shapes[:-1]).place}

    def of_shape(self, shape: Shape) -> float:
        count: float = max(self._kinds[shape.kind], 4)
        if shape.input in self._inputs:
            count = min(count, _REUSE * (len(self._inputs) + 1))
        cost = math.log(count) + shape.charge + _PER_STEP * (shape.kind == "step")
        if (shape.input, shape.place) in self._places:
            return min(cost, math.log(_REUSE * (len(self._places) + 1)))
        return cost

    def of_parent(self, shapes: Sequence[Shape]) -> float:
        """What multiplying a shape by these adds to its cost."""
        cost = sum(self.of_shape(shape) + _PER_FACTOR for shape in shapes)
        cost -= math.lgamma(len(shapes) + 2)  # Their order does not matter.
        place = Parent((), tuple(shapes)).place
        for known in (self._parents, self._hints):
            if shapes and place in known:
                cost = min(cost, math.log(len(known) + 1) + _PER_FACTOR + (known is self._hints))
        return cost

    def of(self, shapes: Sequence[Shape]) -> float:
        cost = min(
            self.of_parent([*shapes[:k], *shapes[k + 1 :]]) + self.of_shape(shape)
            for k, shape in enumerate(shapes)
        )
        if Parent((), tuple(shapes)).place in self._hints:
            charge = shapes[0].charge / 2 if len(shapes) == 1 else 0
            return min(cost, math.log(_REUSE * (len(self._hints) + 1)) + charge)
        return cost

    def assign(self, terms: Sequence[Term]) -> "Costs":
        """Strongest first, so that no two terms vouch for each other."""
        for term in sorted(terms, key=lambda term: -term.t2):
            if not term.stays:
                term.cost = self.of(term.shapes)
            self.note(term)
        return self
