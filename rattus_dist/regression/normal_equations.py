"""The refit's pass: the normal equations by fold, and the sandwich variance of their scores.

A term that fits a few extreme rows leaves them no residual, so the sandwich would vouch for it. So
in the sandwich those rows keep what only an unusual prediction explains. Such a term's t^2 is then
about the number of its rows, however extreme they are.

Each row's values are rounded to integers before they are added, so their order cannot matter.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rattus_dist import tuning
from rattus_dist.engines.passes import Blocks
from rattus_dist.engines.summations import Summation
from rattus_dist.kernels.blocks import Block
from rattus_dist.kernels.compiled import Array, in_place
from rattus_dist.kernels.draws import FOLD_GROUPS, N_FOLDS, draw_groups
from rattus_dist.kernels.products import (
    Products,
    add_by_runs,
    fill_products,
    sum_of_products,
)
from rattus_dist.regression.irls import WorkingResiduals
from rattus_dist.regression.rows import by_group

# Products of such operands over so many rows stay under 2^53, where float64 is exact.
_OPERAND, _GRAM_ROWS = 2.0**21, 1024
_LOW_BITS = 26
_LEAST_ROWS_FOR_DISPERSION, _LEAST_DISPERSION = 30, 1e-6


@dataclass(frozen=True)
class Equations:
    """The normal equations of each fold, over the dispersion."""

    information: Array
    """(folds, columns, columns)."""
    scores: Array
    """(folds, columns)."""
    design_effects: Array
    """For each column, its score's variance over what the dispersion would give."""
    dispersion: float
    noise: Array
    """(columns, groups): times its transpose, it is the sandwich variance of the scores."""

    @cached_property
    def whole(self) -> tuple[Array, Array]:
        return self.information.sum(axis=0), self.scores.sum(axis=0)

    def without_folds(self) -> list[tuple[Array, Array]]:
        information, scores = self.whole
        return [(information - a, scores - b) for a, b in zip(self.information, self.scores)]

    def around(self, coefficients: Array) -> "Equations":
        """For the coefficients themselves, given those whose residuals were summed."""
        return replace(self, scores=self.scores + self.information @ coefficients)


class Gram(Summation):
    """Sums each column times the residual by group of keys, and the columns' products by fold.

    The products cost most, so they come from one key in `stride`. That only slows the solution a
    little, since every fit corrects the one before it. For the same reason the folds may be pooled,
    which saves bytes.
    """

    def __init__(
        self,
        columns: Products,
        residuals: WorkingResiduals,
        seed: np.uint64,
        stride: int,
        pools_folds: bool = False,
    ) -> None:
        order = columns.sharing_order
        self._columns, self._places = columns.chosen(order), np.argsort(order)
        self.residuals, self._seed, self.stride = residuals, seed, stride
        self._width, self._n_parts = len(columns.factors), 1 if pools_folds else N_FOLDS
        self.shape = (self._width * (self._n_parts * (self._width + 1) + 2 * FOLD_GROUPS),)

    def _split(self, total: Array) -> tuple[Array, Array]:
        scores, triangles = np.split(total, [2 * self._width * FOLD_GROUPS])
        return triangles.reshape(self._n_parts, 2, -1), scores.reshape(2, -1, FOLD_GROUPS)

    def add(self, block: Block, total: Array) -> None:
        (triangles, scores), block = self._split(total), by_group(self._seed, block)
        scale, residual, unusual, taken = self.residuals.with_unusual(block)
        groups, turn = np.divmod(
            draw_groups(block.key, self._seed, FOLD_GROUPS * self.stride), self.stride
        )
        ends = np.searchsorted(groups, np.arange(FOLD_GROUPS + 1))
        grain, few = self.residuals.grain, block.take(unusual).values
        add_by_runs(self._columns, block.values, scale * residual * grain, ends, scores[0])
        starts = scale[unusual] * taken * grain / 2  # It can be twice the bound.
        add_by_runs(self._columns, few, starts, np.searchsorted(unusual, ends), scores[1])
        if self.stride > 1:
            rows = np.flatnonzero(turn == 0)
            block, scale, ends = block.take(rows), scale[rows], np.searchsorted(rows, ends)
        ends, memory = ends[:: FOLD_GROUPS // self._n_parts], np.empty(self._width * _GRAM_ROWS)
        for triangle, begin, end in zip(triangles, ends, ends[1:]):
            for first in range(begin, end, _GRAM_ROWS):
                start = scale[first : min(first + _GRAM_ROWS, end)] * _OPERAND
                matrix = memory[: self._width * len(start)].reshape(self._width, -1)
                fill_products(self._columns, block.values, first, start, matrix)
                np.rint(matrix, out=matrix)
                _add_triangle(matrix @ matrix.T, triangle)

    def sums(self, total: Array) -> tuple[Array, Array, Array]:
        """(folds, columns, columns), and (columns, groups) as fitted and for the sandwich."""
        triangles, scores = self._split(total)
        # The two words depend on where the batches were cut, until the low one has carried.
        carried, low = triangles[:, 1] >> _LOW_BITS, triangles[:, 1] & (2**_LOW_BITS - 1)
        entries = ((triangles[:, 0] + carried) * 2.0**_LOW_BITS + low) / _OPERAND**2
        entries *= self.stride / (N_FOLDS // self._n_parts)
        places, starts = self._places, self._places * (self._places + 1) // 2
        at = np.maximum.outer(starts, starts) + np.minimum.outer(places, places)
        # What rounding may have taken from a column of very small values.
        entries[:, at.diagonal()] += self.residuals.n_rows / N_FOLDS / _OPERAND**2
        gram = np.broadcast_to(entries.take(at, axis=1), (N_FOLDS, *at.shape))
        fitted, taken = scores[:, places] / self.residuals.grain
        return gram, fitted, fitted + 2 * taken


def normal_equations(
    blocks: Blocks,
    columns: Products,
    residuals: WorkingResiduals,
    seed: np.uint64,
    label: str,
    stride: int = 1,
    df: float = 0.0,
    is_broad: Array | bool = True,
    pools_folds: bool = False,
) -> Equations:
    """One pass. The dispersion is measured between groups of keys, for weights and clusters.

    It is measured on the columns that `is_broad` marks, as others may lie where it is unusual.
    `df` is how many degrees of freedom the residuals have lost.
    """
    summation = Gram(columns, residuals, seed, stride, pools_folds)
    gram, scores, unfitted = summation.sums(blocks.total(summation, label))
    n_groups = max(int(scores.any(axis=0).sum()), 2)
    fitted_noise, noise = (_deviations(sums, n_groups) for sums in (scores, unfitted))
    usual, sandwich = ((deviations**2).sum(axis=1) for deviations in (fitted_noise, noise))
    diagonal = gram.diagonal(axis1=1, axis2=2).sum(axis=0).clip(1e-300)
    per_row = diagonal.max() / residuals.n_rows
    has_rows = diagonal >= min(_LEAST_ROWS_FOR_DISPERSION * per_row, diagonal.max())
    typical = _typical((usual / diagonal)[is_broad & (usual > 0) & has_rows])
    if stride > 1:
        # The stride may miss a rare column's rows, and its coefficient would then seem free.
        # So each gets a few rows more, and a rare one as many as its scores' variance suggests.
        few_rows = 2 * (stride - 1) * per_row
        missed = few_rows * (1 + (usual / typical - diagonal).clip(0) / (few_rows + diagonal))
        gram, diagonal = gram + np.diag(missed / N_FOLDS), diagonal + missed
    dispersion = typical / max(1 - df / residuals.n_rows, 0.5)
    by_fold = scores.reshape(len(scores), N_FOLDS, -1).sum(axis=2).T
    return Equations(
        gram * (1 / residuals.unit**2 / dispersion),
        by_fold / residuals.unit / dispersion,
        (sandwich / diagonal / typical).clip(1) * _for_heavy_tails(noise, n_groups),
        dispersion,
        noise / residuals.unit / dispersion,
    )


def overshoots(
    equations: Equations,
    stride: int,
    residuals: WorkingResiduals,
    sample: Block,
    columns: Products,
    change: Array,
) -> bool:
    """Whether a step moves the sample much further than the stride's rows let on.

    They then lack some rows of high leverage, and each step would be further off than the last.
    """
    if stride == 1:
        return False
    moved = residuals.by_row(sample)[0] * sum_of_products(columns.collapsed(change), sample.values)
    actual = np.mean((moved / residuals.unit) ** 2) * residuals.n_rows / equations.dispersion
    factor, t2 = tuning.MOST_OVERSHOOT
    # A much smaller sample knows less than they do.
    factor *= max(residuals.n_rows / stride / (4 * len(sample)), 1)
    return bool(actual > factor * (change @ equations.whole[0] @ change) + t2)


def _deviations(scores: Array, n_groups: int) -> Array:
    """Of the groups that have rows, scaled so that their squares add up to the sum's variance."""
    centred = (scores - scores.sum(axis=1, keepdims=True) / n_groups) * scores.any(axis=0)
    return np.asarray(centred * np.sqrt(n_groups / (n_groups - 1)))


def _for_heavy_tails(noise: Array, n_groups: int) -> Array:
    """By column, how far a t^2 is too high if a few groups make up its variance.

    Such a score follows Student's t, with Satterthwaite's degrees of freedom.
    """
    shares = noise**2 / (noise**2).sum(axis=1, keepdims=True).clip(1e-300)
    per_df = tuning.DECISIVE_T2 * ((shares**2).sum(axis=1) - 3 / n_groups).clip(1e-9) / 2
    return per_df / np.log1p(per_df)


def _typical(dispersions: Array) -> float:
    if not len(dispersions):
        return _LEAST_DISPERSION
    most = tuning.MOST_DISPERSION * np.quantile(dispersions, 0.3)
    return max(float(min(dispersions.mean(), most)), _LEAST_DISPERSION)


@in_place
def _add_triangle(product: Array, triangle: Array) -> None:
    at = 0
    for i in range(len(product)):
        high, low = triangle[0, at:], triangle[1, at:]
        for j in range(i + 1):
            entry = np.int64(product[i, j])
            high[j] += entry >> _LOW_BITS
            low[j] += entry & (2**_LOW_BITS - 1)
        at += i + 1
