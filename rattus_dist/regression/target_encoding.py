"""A long category as one more input: each level's shrunken mean residual, held out by fold.

The mean is a random intercept's best linear predictor, as in Fay and Herriot (1979), "Estimates of
income for small places". The intercepts' variance comes from products of a level's sums in
different folds, so it needs no model of the noise, and allows for clusters.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations, starmap
from typing import NamedTuple

import numpy as np

from rattus_dist import tuning
from rattus_dist.engines.summations import Summation
from rattus_dist.kernels.blocks import Block
from rattus_dist.kernels.compiled import Array, kernel
from rattus_dist.kernels.draws import N_FOLDS, folds_of
from rattus_dist.kernels.products import Products, sum_of_products
from rattus_dist.limits import MIN_ROWS_TO_SHOW
from rattus_dist.reading.binning import level_numbers
from rattus_dist.reading.levels import OTHER
from rattus_dist.regression.irls import WorkingResiduals
from rattus_dist.regression.terms import Term, selected

_CODES_PER_SD, _ITERATIONS = 24, 5
_AVERAGE_CODE, _LEAST_ROWS_OF_A_FOLD = 128, 3


class LongCategory(NamedTuple):
    feature: int
    at: int
    """The first input of its level numbers."""
    n_levels: int

    def levels(self, inputs: Array) -> Array:
        return level_numbers(inputs, self.at)


class Crossing(NamedTuple):
    """A category whose levels are the pairs of two features' codes, as of a product and a week."""

    feature: int
    other: int

    @property
    def n_levels(self) -> int:
        return 256**2

    def levels(self, inputs: Array) -> Array:
        return np.asarray(inputs[self.feature] + 256 * inputs[self.other].astype(np.int64))


Category = LongCategory | Crossing


@dataclass(frozen=True, eq=False)
class TargetEncoding:
    category: Category
    codes: Array
    """(1 + folds, levels): first from all rows."""
    variances: Array
    """By level, its intercept's posterior variance."""
    n_rows: Array | None = None
    """(levels, folds), during the fit."""

    def for_showing(self, category: Category) -> "TargetEncoding":
        """For the first levels alone, and with the average in the place of what few rows gave."""
        assert self.n_rows is not None
        n_rows = self.n_rows[: category.n_levels]
        codes, variances = self.codes[:, : len(n_rows)].copy(), self.variances[: len(n_rows)].copy()
        is_small = n_rows.sum(axis=1) < MIN_ROWS_TO_SHOW
        codes[:, is_small], variances[is_small] = _AVERAGE_CODE, self.variances[OTHER]
        # The codes with and without a fold differ by that fold's rows.
        codes[1:, ((n_rows > 0) & (n_rows < _LEAST_ROWS_OF_A_FOLD)).any(axis=1)] = _AVERAGE_CODE
        return TargetEncoding(category, codes, variances)

    def codes_of(self, inputs: Array, folds: Array | int) -> Array:
        """No fold is -1."""
        return self.codes[folds + 1, self.category.levels(inputs)]

    def variance_of(self, inputs: Array) -> Array:
        return self.variances[self.category.levels(inputs)]


class LevelSums(Summation):
    """By level and fold: a root times the residual, the root squared, and the rows."""

    def __init__(
        self, category: Category, root: Products, residuals: WorkingResiduals, seed: np.uint64
    ) -> None:
        self._category, self._root, self._residuals, self._seed = category, root, residuals, seed
        self.shape = (category.n_levels, N_FOLDS, 3)

    def add(self, block: Block, total: Array) -> None:
        scale, residual = self._residuals.by_row(block)
        column = scale * sum_of_products(self._root, block.values)
        levels = self._category.levels(block.values)
        folds = folds_of(block.key, self._seed)
        _add_rows(levels, folds, column, residual, self._residuals.grain, total)

    def encoding(
        self, total: Array, dispersion: float, least: float = 0.0
    ) -> TargetEncoding | None:
        """None unless the levels seem to differ, and explain the `least` share of the residuals."""
        scaled = self._residuals.scaled(total[..., :2], dispersion)
        scores, information = np.moveaxis(scaled, 2, 0)
        scores[OTHER] = information[OTHER] = 0
        scores -= information * scores.sum() / information.sum().clip(1e-300)
        if not (variance := intercept_variance(scores, information)):
            return None
        score, held = (
            by_fold.sum(axis=1) - np.pad(by_fold.T, ((1, 0), (0, 0)))
            for by_fold in (scores, information)
        )
        means = score / (held + 1 / variance)
        sd = np.sqrt(np.average(means[0] ** 2, weights=held[0]))
        if sd**2 * held[0].sum() < least * self._residuals.n_rows:
            return None
        codes = np.rint(_AVERAGE_CODE + means / sd * _CODES_PER_SD).clip(1, 255).astype(np.uint8)
        variances = (1 / (held[0] + 1 / variance)).astype(np.float32)
        return TargetEncoding(self._category, codes, variances, total[..., 2])


def crossings(terms: Sequence[Term], n_features: int, n_rows: int) -> list[Crossing]:
    """The pairs of features whose products explain most, if that is much."""
    t2: Counter[Crossing] = Counter()
    for term in selected(terms):
        features = sorted({basis.input for basis in term.bases if basis.input < n_features})
        t2.update(dict.fromkeys(starmap(Crossing, combinations(features, 2)), int(term.t2)))
    least = tuning.LEAST_SHARE_OF_A_CROSSING * n_rows
    return [crossing for crossing, total in t2.most_common(tuning.MOST_CROSSINGS) if total > least]


def cross_fold_products(by_fold: Array) -> Array:
    """The sum over all pairs of different folds, which are the last axis."""
    return np.asarray(
        np.einsum("...i->...", by_fold) ** 2 - np.einsum("...i,...i", by_fold, by_fold)
    )


def intercept_variance(scores: Array, information: Array) -> float:
    """From (levels, folds). It is 0 unless it is clearly above."""
    products, expected = cross_fold_products(scores), cross_fold_products(information)
    variance = 0.0
    for _ in range(_ITERATIONS):
        weights = 1 / (1 + variance * information.sum(axis=1)) ** 2
        if not weights @ expected > 1e-9 * (weights @ information.sum(axis=1) ** 2):
            return 0.0
        variance = max(float(weights @ products / (weights @ expected)), 0.0)
    z = weights @ products / np.linalg.norm(weights * products).clip(1e-300)
    return variance if z > tuning.LEAST_Z_OF_LEVELS else 0.0


@kernel
def _add_rows(
    levels: Array, folds: Array, column: Array, residual: Array, grain: float, total: Array
) -> None:
    for i in range(len(levels)):
        total[levels[i], folds[i], 0] += np.int64(column[i] * grain * residual[i])
        total[levels[i], folds[i], 1] += np.int64(column[i] * grain * column[i])
        total[levels[i], folds[i], 2] += 1
