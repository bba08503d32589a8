"""Marginal screening of the inputs, and the terms that the search starts from.

Fan and Lv (2008), "Sure independence screening for ultrahigh dimensional feature space".
"""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from rattus_dist import tuning
from rattus_dist.kernels.compiled import Array
from rattus_dist.regression.inputs import Input
from rattus_dist.regression.prior_odds import FEWEST_ALIKE
from rattus_dist.regression.terms import Root, Term
from rattus_dist.regression.thresholds import threshold_evidence

# Each hint is tried under every root, and those can be many.
_MOST_HINTED_TERMS = 100


def first_terms(
    inputs: Mapping[int, Input],
    roots: Sequence[Root],
    hints: Sequence[Term],
    histograms_of_roots: Callable[[], list[Array]],
) -> tuple[dict[int, Input], list[Term]]:
    """The inputs to search, and the terms to begin with: every line, and the hints.

    Together the lines can show many small effects where none alone can. A wide table takes a pass,
    `histograms_of_roots`, to keep the inputs and lines with the most evidence.
    """
    lines = [(root, line) for root in roots for one in inputs.values() for line in one.lines]
    penalty = np.log(max(len(lines) / len(roots), FEWEST_ALIKE))
    if len(inputs) > tuning.MOST_INPUTS or len(lines) > tuning.MOST_LINES:
        evidence = {
            (root, j): threshold_evidence(inputs[j], scores, information)
            for root, histograms in zip(roots, histograms_of_roots())
            for j, scores, information in zip(inputs, *histograms)
        }
        used = {basis.input for hint in hints for basis in hint.bases}
        best = {j: np.inf if j in used else max(evidence[one, j] for one in roots) for j in inputs}
        kept = sorted(best, key=lambda j: -best[j])[: tuning.MOST_INPUTS]
        inputs = {j: inputs[j] for j in sorted(kept)}
        lines = [(root, line) for root, line in lines if line.input in inputs]
        lines.sort(key=lambda pair: -evidence[pair[0], pair[1].input])
    hinted = [
        Term(root, hint.fitted_bases)
        for hint in hints
        for root in roots
        if not hint.stays and all(basis.input in inputs for basis in hint.bases)
    ]
    plain = [Term(root, (line,), penalty, stays=True) for root, line in lines[: tuning.MOST_LINES]]
    return dict(inputs), plain + hinted[:_MOST_HINTED_TERMS]
