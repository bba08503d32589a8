"""What the regression is asked, and what it answers."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rattus_dist.inference.links import Link
from rattus_dist.kernels.compiled import Array
from rattus_dist.kernels.products import Products
from rattus_dist.regression.cross_fitting import CrossFitted
from rattus_dist.regression.inputs import Input
from rattus_dist.regression.rows import Rows
from rattus_dist.regression.terms import Root, Term


@dataclass(frozen=True)
class Problem:
    label: str
    rows: Rows
    link: Link
    largest_weight: float
    least_sd: float
    """Of the residuals. It is 0 unless the sample tells nothing of them."""
    fold_seed: np.uint64
    stride: int
    """See `normal_equations.Gram`."""
    inputs: Sequence[Input]
    roots: Sequence[Root] = ((),)
    hints: Sequence[Term] = ()
    """Another fit's terms, which are tried first and are more probable."""


class Solution(NamedTuple):
    predictor: CrossFitted
    covariance: Array
    """Of its coefficients."""
    is_threshold: Array
    """For each of its tables."""


@dataclass(frozen=True)
class Fit:
    terms: list[Term]
    coefficients: Array
    """(1 + folds, columns): from all rows, then without each fold."""
    covariance: Array
    unexplained: float
    """The share of the outcome's squares that is left, in the sample."""
    relevance: dict[int, float]
    """By input, a number that orders them by the strongest evidence that was seen."""

    def solution(self, loadings_of: Callable[[Root], Array]) -> Solution:
        """With each root's first factor replaced by its loadings, one for each output."""
        owners = [term for term in self.terms for _ in term.coefficients]
        columns = [one[bool(term.root) :] for term in self.terms for one in term.columns]
        loadings = np.array([loadings_of(term.root) for term in owners])
        used = np.flatnonzero(loadings.any(axis=1))
        products = Products.of([columns[k] for k in used])
        is_threshold = np.zeros(len(products.tables), bool)
        for tables, bases in zip(products.factors, (owners[k].bases for k in used)):
            is_threshold[tables[-len(bases) :][[one.kind == "threshold" for one in bases]]] = True
        return Solution(
            CrossFitted(products, loadings[used].T.copy(), self.coefficients[:, used].copy()),
            np.ascontiguousarray(self.covariance[np.ix_(used, used)]),
            is_threshold,
        )


def rounded(values: Array) -> Array:
    """Without the last digits, which may depend on the processor that solved for them."""
    return values.astype(np.float32).astype(float)
