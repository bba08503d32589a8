"""Which products a search multiplies by one more basis: the model's terms, and their relations."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from math import prod
from typing import NamedTuple

import numpy as np

from rattus_dist import tuning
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


class TermFactor(NamedTuple):
    term: Term
    position: int
    rest: Parent
    """The term without that factor."""


def factors_to_review(terms: Sequence[Term]) -> list[TermFactor]:
    return [
        TermFactor(term, k, Parent(term.root, bases[:k] + bases[k + 1 :]))
        for term, bases in ((one, one.fitted_bases) for one in selected(terms))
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


def chosen_parents(
    terms: Sequence[Term],
    inputs: Mapping[int, Input],
    roots: Sequence[Root],
    tried: Counter[TermKey],
    is_local: bool,
) -> list[Parent]:
    """The roots, the least tried suggestions, and in the places left, lines that seem idle."""
    suggested = suggested_parents(terms, inputs)
    lines = lines_among(terms)
    idle = [
        Parent(one.root, one.bases, one.design_effect)
        for one in strongest_first(lines)
        if one.bases[-1].place.axis == "value" and one.key not in suggested
    ]

    def turn(parent: Parent) -> float:
        return tried[parent.key] if parent.key in suggested else 3 * tried[parent.key] + 0.5

    pool = sorted([*suggested.values(), *idle], key=turn)
    # A pass skips the rows where a parent is 0, so segments cost little.
    visits = np.cumsum([prod(inputs[k.input].support(k) for k in one.bases) for one in pool])
    # The sample's histograms are not sent anywhere, so it can have more.
    most = tuning.MOST_HISTOGRAMS * (3 if is_local else 1)
    room = np.clip(most // len(inputs) - len(roots), _FEWEST_PARENTS, tuning.MOST_PARENTS)
    return [*map(Parent, roots), *pool[: min(np.searchsorted(visits, tuning.MOST_VISITS), room)]]
