"""A term's *penalty*, its negative log prior odds: the log of the number of others like it.

A search that tries a million terms finds strong ones by chance, and the penalty adjusts for that
multiplicity. A basis or a parent that stronger terms already use has a smaller one. That is a
heredity prior: Chipman (1996), "Bayesian variable selection with related predictors".
"""

import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence

from rattus_dist import tuning
from rattus_dist.regression.basis import Basis, Place
from rattus_dist.regression.inputs import Input
from rattus_dist.regression.terms import Term, places_of, strongest_first

FEWEST_ALIKE = 4
"""However few inputs there are, no term is taken to be more likely than one of so many."""


class PriorOdds:
    """Its methods give penalties."""

    def __init__(self, inputs: Iterable[Input], hints: Sequence[Term]) -> None:
        inputs = list(inputs)
        self._kinds = Counter(
            basis.kind for input in inputs for basis in input.bases if not basis.is_fine
        )
        self._kinds["threshold"] = len(inputs)
        self._inputs: set[int] = set()
        self._places: set[Place] = set()
        self._parents: set[frozenset[Place]] = set()
        self._hints = {places_of(hint.bases) for hint in hints}

    def assign(self, terms: Sequence[Term]) -> "PriorOdds":
        """Strongest first, so that no two terms vouch for each other."""
        for term in strongest_first(terms):
            if not term.stays:
                term.penalty = self.penalty_of(term.bases)
            if term.is_selected and not term.is_intercept:
                self._inputs |= {basis.input for basis in term.bases}
                self._places |= places_of(term.bases)
                self._parents |= {places_of(term.bases), places_of(term.bases[:-1])}
        return self

    def penalty_of(self, bases: Sequence[Basis]) -> float:
        penalty = min(
            self.of_parent([*bases[:k], *bases[k + 1 :]]) + self.of_basis(basis)
            for k, basis in enumerate(bases)
        )
        if places_of(bases) in self._hints:
            optimism = bases[0].optimism / 2 if len(bases) == 1 else 0
            return min(penalty, math.log(_as_reused(len(self._hints))) + optimism)
        return penalty

    def of_basis(self, basis: Basis) -> float:
        place = basis.key.place
        count: float = max(self._kinds[place.kind], FEWEST_ALIKE)
        if place.input in self._inputs:
            count = min(count, _as_reused(len(self._inputs)))
        penalty = math.log(count) + basis.optimism
        penalty += tuning.PENALTY_PER_THRESHOLD * (place.kind == "threshold")
        if place in self._places:
            return min(penalty, math.log(_as_reused(len(self._places))))
        return penalty

    def of_parent(self, bases: Sequence[Basis]) -> float:
        """What multiplying a basis by these adds to its penalty."""
        per_factor = tuning.PENALTY_PER_FACTOR
        penalty = sum(self.of_basis(basis) + per_factor for basis in bases)
        penalty -= math.lgamma(len(bases) + 2)  # Their order does not matter.
        for known, extra in ((self._parents, 0), (self._hints, 1)):
            if bases and places_of(bases) in known:
                penalty = min(penalty, math.log(len(known) + 1) + per_factor + extra)
        return penalty


def assign_usual_variances(terms: Sequence[Term], inputs: Mapping[int, Input], size: float) -> None:
    """So that a term of that `size` on its own rows is as probable for 3 rows as for 30,000."""
    for term in terms if size < math.inf else ():
        if bases := [basis for basis in (*term.root[1:], *term.bases) if basis.kind != "constant"]:
            bases_size = math.prod(
                inputs[basis.input].size(basis) / basis.prior_scales[0] for basis in bases
            )
            term.usual_variance = (
                size / max(bases_size * term.bases[-1].prior_scales[0], 1e-30)
            ) ** 2


def _as_reused(n_known: int) -> float:
    """One of how many a part is, if it is among those that are known."""
    return tuning.REUSE * (n_known + 1)
