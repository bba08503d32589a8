"""Which products a search multiplies by one more basis: the model's terms, and their relations."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from math import prod
from typing import NamedTuple

import numpy as np

from rattus_dist import tuning
from rattus_dist.regression.basis import Basis
from rattus_dist.regression.inputs import Input
from rattus_dist.regression.screening import lines_among
from rattus_dist.regression.terms import (
    MAX_ORDER,
    Parent,
    Root,
    Term,
    TermKey,
    selected,
    strongest_first,
)

_FEWEST_PARENTS = 4

Tries = Counter[tuple[TermKey, bool]]
"""How often a parent was searched: under True with all inputs, and under False with any."""


class TermFactor(NamedTuple):
    term: Term
    position: int
    rest: Parent
    """The term without that factor."""
    basis: Basis
    coefficient: float
    """These two are as fitted."""


def factors_to_review(terms: Sequence[Term]) -> list[TermFactor]:
    return [
        TermFactor(term, k, Parent(term.root, bases[:k] + bases[k + 1 :]), bases[k], coefficient)
        for term in selected(terms)
        for bases, coefficient in [(term.fitted_bases, term.fitted_coefficient)]
        for k in range(len(bases))
    ]


def _relations(term: Term, inputs: Mapping[int, Input]) -> Iterator[Parent]:
    *others, last = whole = term.fitted_bases
    if len(whole) < MAX_ORDER:
        yield Parent(term.root, whole, term.design_effect)
        if last.kind == "threshold":
            yield Parent(term.root, (*others, last.complement()))
        elif last.kind == "curve":
            yield Parent(term.root, (*others, inputs[last.input].bases[0]), term.design_effect)
    for k in range(len(whole) if others else 0):
        yield Parent(term.root, whole[:k] + whole[k + 1 :], term.design_effect)


def suggested_parents(terms: Sequence[Term], inputs: Mapping[int, Input]) -> dict[TermKey, Parent]:
    """The selected terms, strongest first, and their near relations."""
    suggested: dict[TermKey, Parent] = {}
    for term in strongest_first(selected(terms)):
        for parent in _relations(term, inputs):
            suggested.setdefault(parent.key, parent)
    return suggested


class Search(NamedTuple):
    """What one round tests: each of some parents times each of some inputs."""

    parents: list[Parent]
    inputs: list[int]


def planned_searches(
    terms: Sequence[Term],
    inputs: Mapping[int, Input],
    roots: Sequence[Root],
    hints: Sequence[Term],
    tried: Tries,
    n_histograms: int,
) -> list[Search]:
    """The roots, the least tried suggestions, and in the places left, lines that seem idle.

    Where most inputs are unused, part of the budget goes to more parents on the used ones alone.
    They are added to `tried`.
    """
    suggested = suggested_parents(terms, inputs)
    idle = [
        Parent(line.root, line.bases, line.design_effect)
        for line in strongest_first(lines_among(terms))
        if line.bases[-1].place.axis == "value" and line.key not in suggested
    ]

    def chosen(pool: list[Parent], n_inputs: int, share: float, n_roots: int) -> list[Parent]:
        def turn(parent: Parent) -> float:
            n_tries = tried[parent.key, n_inputs == len(inputs)]
            return n_tries if parent.key in suggested else 3 * n_tries + 0.5

        room = int(share * n_histograms) // n_inputs - n_roots
        pool = sorted(pool, key=turn)[: np.clip(room, _FEWEST_PARENTS, tuning.MOST_PARENTS)]
        # A pass skips the rows where a parent is 0, so segments cost little.
        visits = np.cumsum(
            [prod(inputs[k.input].support(k) for k in parent.bases) for parent in pool]
        )
        return pool[: np.searchsorted(visits * n_inputs, tuning.MOST_VISITS * share * len(inputs))]

    used = sorted(
        {basis.input for term in (*selected(terms), *hints) for basis in term.bases} & {*inputs}
    )
    is_sparse = len(inputs) > tuning.WIDE_TABLE and 0 < 2 * len(used) < len(inputs)
    on_all, on_used = tuning.SHARES_OF_A_WIDE_SEARCH if is_sparse else (1.0, 0.0)
    wide = chosen([*suggested.values(), *idle], len(inputs), on_all, len(roots))
    searches = [Search([*map(Parent, roots), *wide], list(inputs))]
    if on_used:
        taken = {parent.key for parent in wide}
        others = [parent for key, parent in suggested.items() if key not in taken]
        searches.append(Search(chosen(others, len(used), on_used, 0), used))
    tried.update((parent.key, True) for parent in wide)
    tried.update((parent.key, False) for search in searches for parent in search.parents)
    return searches
