"""The fitted stages of an ensemble, as plain data, and what each gives for some rows.

They read *inputs*: the features' codes, then a code for the baseline, then one for each effect
that the terms predict.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from rattus_dist.inference.dose_basis import mixed
from rattus_dist.inference.forest_variance import centred, little_bags_variance
from rattus_dist.inference.resampling import Resampling
from rattus_dist.kernels.compiled import Array
from rattus_dist.kernels.predictor import leaf_values, mean_of_trees, mean_out_of_bag
from rattus_dist.kernels.products import Products, sum_of_products
from rattus_dist.kernels.routing import Router, router_of
from rattus_dist.kernels.trees import Trees
from rattus_dist.pickling import FieldsOnly
from rattus_dist.regression.cross_fitting import CrossFitted

_OUTLIERS = 5
# Of what was missed of two arms' effects, as if each arm's outcome had a like error of its own.
# `decisions.questions` benchmarks it.
_MISSED_CORRELATION = 0.5


def contrasted(by_effect: Array, contrast: Array | None) -> Array:
    """Along the first axis: the effects themselves, or one or more sums of multiples of them."""
    if contrast is None:
        return by_effect
    if contrast.ndim > 1:
        return mixed(contrast, by_effect)
    return np.sum([factor * values for factor, values in zip(contrast, by_effect) if factor], 0)[
        None
    ]


@dataclass(frozen=True)
class Grid:
    """Equal bins, by which a prediction becomes an input."""

    low: float
    width: float

    @classmethod
    def spanning(cls, values: Array) -> "Grid":
        tail = min(max(1e-4, _OUTLIERS / len(values)), 0.01)
        low, high = np.quantile(values, [tail, 1 - tail])
        width = max(high - low, 1e-6) / 250
        return cls(float(np.float32(low - 2.5 * width)), float(np.float32(width)))

    def codes(self, values: Array) -> Array:
        """From 1, as no prediction is missing."""
        return (1 + ((values - self.low) / self.width).clip(0, 254)).astype(np.uint8)

    @property
    def values(self) -> Array:
        return self.low + (np.arange(256).clip(1) - 0.5) * self.width


@dataclass(frozen=True, eq=False)
class BaselineInput:
    """The baseline's linear predictor, as the later stages read it."""

    grid: Grid
    se: float
    """Its typical standard error."""
    relative_variance: Array
    """By code, the outcome's variance over its average."""

    @property
    def ceiling(self) -> float:
        return float(self.grid.values[-1] + 1)


def second_moments(columns: Products, is_threshold: Array) -> tuple[Products, Products]:
    """The columns' expected squares, if a row is on one side of each threshold, and their own."""
    squares = columns.tables**2
    expected = np.where(is_threshold[:, None], columns.tables, squares)
    return columns._replace(tables=expected), columns._replace(tables=squares)


class VarianceComponents(NamedTuple):
    covariance: Array
    """Of the leading coefficients: those of the terms that were searched for."""
    threshold_weights: Array
    """For each of those columns, how much of the variance from its thresholds' places counts."""
    is_threshold: Array
    """For each table, whether it holds the probability of one side of a threshold."""
    missed: Array
    """For each effect, the variance of what was too weak to find."""
    mean_variance: Array
    """For each effect, the rows' mean variance from the coefficients."""
    evenly: float
    """The share of `missed` that follows the noise. The rest goes where least is known."""
    level_loadings: Array
    """(effects, encodings): how much of a level's intercept goes into each effect."""

    def where(self, fitted: Array, relative_variance: Array) -> Array:
        """(effects, rows): the multiple of `missed` that each row gets."""
        unevenly = (1 - self.evenly) * fitted / self.mean_variance[:, None]
        return self.evenly * relative_variance + unevenly


@dataclass(frozen=True, eq=False)
class EffectTerms(FieldsOnly):
    """The terms that were searched for, and after them the soft forest's."""

    effects: CrossFitted
    means: Array
    """(1 + folds, effects)."""
    grids: tuple[Grid, ...]
    """For the effects less their means."""
    limits: Array
    """(effects, 2). On an unusual row, a product must not go far beyond all others."""

    def values(self, inputs: Array, folds: Array | None = None) -> Array:
        """(effects, rows)."""
        effects = self.effects.values(inputs, folds)
        return effects.clip(self.limits[:, :1], self.limits[:, 1:], effects)

    def deviations(self, effects: Array, folds: Array | None) -> Array:
        return effects - (self.means[0, :, None] if folds is None else self.means[folds + 1].T)

    def codes(self, deviations: Array) -> Array:
        return np.array([grid.codes(deviation) for grid, deviation in zip(self.grids, deviations)])


@dataclass(frozen=True, eq=False)
class TermsVariance:
    """The variance of the terms' error at a row."""

    effects: CrossFitted
    components: VarianceComponents

    @cached_property
    def _moments(self) -> list[tuple[Products, Products]]:
        """For each effect, the two sums of `second_moments`."""
        leading = self.effects.leading(len(self.components.covariance))
        coefficients = leading.loadings * leading.coefficients[0]
        expected, squares = second_moments(leading.columns, self.components.is_threshold)
        return [
            (expected.collapsed(weights), squares.collapsed(weights))
            for weights in coefficients**2 * self.components.threshold_weights
        ]

    def between(self, contrast: Array) -> "TermsVariance":
        """For the difference of two effects."""
        pair = np.flatnonzero(contrast)

        def of_difference(variances: Array) -> Array:
            first, second = variances[pair]
            return np.array([first + second - 2 * _MISSED_CORRELATION * np.sqrt(first * second)])

        return self._contrasted(contrast, of_difference)

    def along(self, contrasts: Array) -> "TermsVariance":
        """For (any, effects), if what was missed of one effect tells nothing of another."""
        return self._contrasted(
            contrasts, lambda variances: mixed(contrasts**2, variances).clip(1e-300)
        )

    def _contrasted(self, contrast: Array, combined: Callable[[Array], Array]) -> "TermsVariance":
        components = self.components
        return TermsVariance(
            replace(self.effects, loadings=contrasted(self.effects.loadings, contrast)),
            components._replace(
                missed=combined(components.missed),
                mean_variance=combined(components.mean_variance),
                level_loadings=contrasted(components.level_loadings, contrast),
            ),
        )

    def by_row(self, inputs: Array, relative_variance: Array) -> Array:
        """(effects, rows), given each row's variance over the average."""
        components, widened = self.components, self.effects.widened(inputs)
        fitted = self.effects.variances(components.covariance, inputs)
        cuts = [sum_of_products(a, widened) - sum_of_products(b, widened) for a, b in self._moments]
        missed = components.missed[:, None] * components.where(fitted, relative_variance)
        variances = fitted + np.clip(cuts, 0, None) + missed
        for encoding, loadings in zip(self.effects.encodings, components.level_loadings.T):
            variances += loadings[:, None] ** 2 * encoding.variance_of(inputs)
        return variances


@dataclass(frozen=True, eq=False)
class ResidualForest(FieldsOnly):
    """A forest on what the earlier stages left, in units of the relative standard deviation."""

    resampling: Resampling
    trees: Trees
    effects: Array
    """(nodes, effects)."""

    @cached_property
    def _router(self) -> Router:
        return router_of(self.trees)

    def values(self, inputs: Array) -> Array:
        """(effects, rows)."""
        return mean_of_trees(self._router, inputs, self.effects).T

    def out_of_bag(self, inputs: Array, keys: Array) -> Array:
        seeds, cuts = self.resampling.count_seeds, self.resampling.count_cuts
        return mean_out_of_bag(self._router, inputs, self.effects, keys, seeds, cuts)

    def variances(self, inputs: Array, contrast: Array | None = None) -> Array:
        effects = np.array(contrasted(self.effects.T, contrast).T, order="C")
        by_tree = leaf_values(self._router, inputs, effects)
        _, n_known, deviations = centred(by_tree.reshape(len(by_tree), -1))
        variances = little_bags_variance(deviations, n_known, self.resampling)
        return variances.reshape(by_tree.shape[1:]).T


class FoldEffects(NamedTuple):
    """Those of a search that lacked one fold."""

    terms: EffectTerms
    stacking_weight: float
    loan: Any = None
