"""What the regression is asked, and what it answers."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rattus_dist import tuning
from rattus_dist.engines.passes import Blocks
from rattus_dist.inference.links import Link
from rattus_dist.kernels.compiled import Array
from rattus_dist.kernels.products import Products
from rattus_dist.regression.cross_fitting import CrossFitted
from rattus_dist.regression.derived import Projection
from rattus_dist.regression.inputs import Input
from rattus_dist.regression.irls import WorkingResiduals
from rattus_dist.regression.rows import Rows
from rattus_dist.regression.target_encoding import LongCategory, TargetEncoding
from rattus_dist.regression.terms import Root, Term, coefficients_of, columns_of


@dataclass(frozen=True)
class Problem:
    label: str
    rows: Rows
    link: Link
    largest_weight: float
    least_sd: float
    """Of the residuals. It is 0 unless the sample tells nothing of them."""
    fold_seed: np.uint64
    n_independent: float
    """How many rows of equal weight and without clusters would tell as much."""
    inputs: Sequence[Input]
    roots: Sequence[Root] = ((),)
    hints: Sequence[Term] = ()
    """Another fit's terms, which are tried first and are more probable."""
    long_categories: Sequence[LongCategory] = ()
    level_roots: Sequence[Root] = ((),)
    """Uncorrelated ones, under each of which a long category is encoded."""
    n_crossed: int = 0
    """Among so many leading inputs, pairs may be encoded as categories are."""
    projected: Sequence[Input] = ()
    """Those that projections may be made of, under the first of those roots."""
    usual_size: float = np.inf
    """Of a term on its own rows, in the linear predictor's units. Larger ones are improbable."""

    def stride(self, n_rows: int) -> int:
        """For a `normal_equations.Gram` that is worth so many rows."""
        return int(np.clip(self.n_independent / n_rows, 1, tuning.MOST_STRIDE))

    def residuals(self, terms: Sequence[Term], blocks: Blocks) -> WorkingResiduals:
        predictor = columns_of(terms).collapsed(coefficients_of(terms))
        n_rows = blocks.fingerprint.n_rows
        residuals = WorkingResiduals(predictor, self.link, self.largest_weight, n_rows)
        return residuals.scaled_for(self.rows.for_scale, self.least_sd)


class Solution(NamedTuple):
    predictor: CrossFitted
    covariance: Array
    """Of its leading coefficients."""
    is_threshold: Array
    """For each of its tables."""


@dataclass(frozen=True)
class Fit:
    terms: list[Term]
    coefficients: Array
    """(1 + folds, columns): from all rows, then without each fold."""
    covariance: Array
    """Of the leading columns: those that were searched for."""
    information: Array
    """Of the same."""
    encodings: tuple[tuple[TargetEncoding, Root], ...]
    """Each with the root that it was made under."""
    projections: tuple[Projection, ...]
    first_derived: int

    @property
    def predictor(self) -> CrossFitted:
        """Of the terms that have no root."""
        return self.solution(lambda root: np.array([not root], float)).predictor

    def solution(self, loadings_of: Callable[[Root], Array]) -> Solution:
        """With each root's first factor replaced by its loadings, one for each output."""
        owners = [term for term in self.terms for _ in term.coefficients]
        columns = [column[bool(term.root) :] for term in self.terms for column in term.columns]
        loadings = np.array([loadings_of(term.root) for term in owners])
        used = np.flatnonzero(loadings.any(axis=1))
        products = Products.from_factors([columns[k] for k in used])
        is_threshold = np.zeros(len(products.tables), bool)
        for tables, bases in zip(products.factors, (owners[k].bases for k in used)):
            is_threshold[tables[-len(bases) :][[basis.kind == "threshold" for basis in bases]]] = (
                True
            )
        numbers = loadings[used].T.copy(), self.coefficients[:, used].copy()
        leading = used[used < len(self.covariance)]
        return Solution(
            CrossFitted(
                products,
                *numbers,
                tuple(encoding for encoding, _ in self.encodings),
                self.projections,
                self.first_derived,
            ),
            np.ascontiguousarray(self.covariance[np.ix_(leading, leading)]),
            is_threshold,
        )


def rounded(values: Array) -> Array:
    """Without the last digits, which may depend on the processor that solved for them."""
    return values.astype(np.float32).astype(float)
