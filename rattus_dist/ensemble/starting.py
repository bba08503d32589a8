"""Where the search for terms starts."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from rattus_dist.ensemble.shapes import Input
from rattus_dist.ensemble.terms import Root, Term
from rattus_dist.kernels.compiled import Array

_MOST_INPUTS, _MOST_LINES, _MOST_HINTED = 512, 160, 100


def first_terms(
    inputs: Mapping[int, Input],
    roots: Sequence[Root],
    hints: Sequence[Term],
    scan_roots: Callable[[], list[Array]],
) -> tuple[dict[int, Input], list[Term]]:
    """The inputs to search, and the terms to begin with: every line, and the baseline's terms.

    Together the lines can show many small effects where none alone can. A wide table takes a pass,
    `scan_roots`, to choose its most promising inputs and lines.
    """
    lines = [(root, line) for root in roots for one in inputs.values() for line in one.lines]
    cost = np.log(max(len(lines) / len(roots), 4))
    if len(inputs) > _MOST_INPUTS or len(lines) > _MOST_LINES:
        promise = {
            (root, j): inputs[j].promise(scores, sizes)
            for root, histograms in zip(roots, scan_roots())
            for j, scores, sizes in zip(inputs, *histograms)
        }
        used = {shape.input for hint in hints for shape in hint.shapes}
        best = {j: np.inf if j in used else max(promise[root, j] for root in roots) for j in inputs}
        inputs = {j: inputs[j] for j in sorted(sorted(best, key=lambda j: -best[j])[:_MOST_INPUTS])}
        lines = [(root, line) for root, line in lines if line.input in inputs]
        lines = sorted(lines, key=lambda pair: -promise[pair[0], pair[1].input])[:_MOST_LINES]
    hinted = [
        Term(root, hint.fitted_shapes)
        for hint in hints
        for root in roots
        if not hint.stays and all(shape.input in inputs for shape in hint.shapes)
    ]
    plain = [Term(root, (line,), cost, stays=True) for root, line in lines]
    return dict(inputs), plain + hinted[:_MOST_HINTED]
