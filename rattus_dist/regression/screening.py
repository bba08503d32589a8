"""Marginal screening of the inputs, and the terms that the search starts from.

Fan and Lv (2008), "Sure independence screening for ultrahigh dimensional feature space".
"""

from collections.abc import Callable, Iterable, Mapping, Sequence

import numpy as np

from rattus_dist import tuning
from rattus_dist.kernels.compiled import Array
from rattus_dist.regression.inputs import Input
from rattus_dist.regression.prior_odds import FEWEST_ALIKE
from rattus_dist.regression.terms import Root, Term
from rattus_dist.regression.thresholds import Thresholds

# Each hint is tried under every root, and those can be many.
_MOST_HINTED_TERMS = 100


def screened(
    inputs: Mapping[int, Input],
    roots: Sequence[Root],
    terms: Sequence[Term],
    hints: Sequence[Term],
    histograms_of_roots: Callable[[], Iterable[Array]],
) -> tuple[dict[int, Input], list[Term]]:
    """The inputs to search, and the lines that the terms lack.

    Together the lines can show many small effects where none alone can. A wide table takes a pass,
    `histograms_of_roots`, to keep the inputs and lines with the most evidence.
    """
    known, present = {term.key for term in terms}, lines_among(terms)
    n_lines = sum(len(input.lines) for input in inputs.values())
    penalty = np.log(max(n_lines, FEWEST_ALIKE))
    lines = [
        Term(root, (line,), penalty, stays=True)
        for root in roots
        for input in inputs.values()
        for line in input.lines
    ]
    lines = [line for line in lines if line.key not in known]
    # Once the quota is filled, a few more may have shown themselves.
    n_new = max(tuning.MOST_LINES - len(present), tuning.MOST_LINES // 8)
    n_new = tuning.MOST_LINES if are_dense(present) else n_new
    if len(inputs) > tuning.MOST_INPUTS or len(lines) > n_new:
        thresholds = Thresholds(list(inputs.values()))
        evidence = {
            (root, j): log_evidence
            for root, histograms in zip(roots, histograms_of_roots())
            for j, log_evidence in zip(inputs, thresholds.posterior(*histograms)[1])
        }
        used = {basis.input for term in (*hints, *terms) for basis in term.bases}
        best = {
            j: np.inf if j in used else max(evidence[root, j] for root in roots) for j in inputs
        }
        kept = sorted(best, key=lambda j: -best[j])[: max(tuning.MOST_INPUTS, len(used))]
        inputs = {j: inputs[j] for j in sorted(kept)}
        lines = [line for line in lines if line.bases[0].input in inputs]
        lines.sort(key=lambda line: -evidence[line.root, line.bases[0].input])
    return dict(inputs), lines[:n_new]


def lines_among(terms: Sequence[Term]) -> list[Term]:
    return [term for term in terms if term.stays and not term.is_intercept]


def idle_lines(terms: Sequence[Term]) -> list[Term]:
    """Once the rows have refuted a line, it only costs time."""
    lines = (line for line in lines_among(terms) if line.penalty > -np.inf)
    return [line for line in lines if line.inclusion_probability <= tuning.DROPPED_INCLUSION]


def are_dense(lines: Sequence[Term]) -> bool:
    """Whether so many lines seem real that those without a place must hold more."""
    n_real = sum(line.inclusion_probability for line in lines)
    return n_real > tuning.DENSE_LINES * tuning.MOST_LINES and len(lines) < 4 * tuning.MOST_LINES


def hinted(inputs: Mapping[int, Input], roots: Sequence[Root], hints: Sequence[Term]) -> list[Term]:
    return [
        Term(root, hint.fitted_bases)
        for hint in hints
        for root in roots
        if not hint.stays and all(basis.input in inputs for basis in hint.bases)
    ][:_MOST_HINTED_TERMS]
