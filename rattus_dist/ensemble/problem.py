"""What the learner is asked, and what it answers."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from rattus_dist.ensemble.rows import Rows
from rattus_dist.ensemble.shapes import Input
from rattus_dist.ensemble.terms import Root, Term
from rattus_dist.inference.links import Link
from rattus_dist.kernels.compiled import Array
from rattus_dist.kernels.products import Products
from rattus_dist.models.parts import Linear


@dataclass(frozen=True)
class Effort:
    rounds_on_sample: int
    rounds_on_all: int
    least_gain: float
    """In t^2, for a round to be followed by another."""


@dataclass(frozen=True)
class Fitted:
    terms: list[Term]
    coefficients: Array
    """(1 + folds, columns): from all rows, then without each fold."""
    covariance: Array
    share_left: float
    """Of the outcome's squares, in the sample."""
    promise: dict[int, float]
    """By input, the strongest evidence that was seen for it."""

    def linear(self, loadings_of: Callable[[Root], Array]) -> tuple[Linear, Array]:
        """As a function of the inputs, and its covariance. `loadings_of` stands in for the arm."""
        columns = [one[bool(term.root) :] for term in self.terms for one in term.columns]
        loadings = np.array([loadings_of(one.root) for one in self.terms for _ in one.coefficients])
        used = np.flatnonzero(loadings.any(axis=1))
        products = Products.of([columns[k] for k in used])
        linear = Linear(products, loadings[used].T.copy(), self.coefficients[:, used].copy())
        return linear, np.ascontiguousarray(self.covariance[np.ix_(used, used)])


@dataclass(frozen=True)
class Problem:
    label: str
    rows: Rows
    link: Link
    largest_weight: float
    least_spread: float
    """Of the residuals. It is 0 unless the sample tells nothing of them."""
    seed: np.uint64
    stride: int
    """See `Gram`."""
    inputs: Sequence[Input]
    roots: Sequence[Root] = ((),)
    hints: Sequence[Term] = ()


def rounded(values: Array) -> Array:
    """Without the last digits, which may depend on the processor that solved for them."""
    return values.astype(np.float32).astype(float)
