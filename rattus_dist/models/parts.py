"""The fitted stages of an ensemble, as plain data, and what each gives for some rows.

They read *inputs*: the features' codes, then a code for the baseline, then one for each effect
that the terms predict.
"""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from rattus_dist.inference import links
from rattus_dist.inference.resampling import Resampling
from rattus_dist.inference.variance import centred, little_bags_variance, quadratic_forms
from rattus_dist.kernels.compiled import Array
from rattus_dist.kernels.predictor import leaf_values, mean_of_trees, mean_out_of_bag
from rattus_dist.kernels.products import Products, sum_of_products
from rattus_dist.kernels.routing import Router, router_of
from rattus_dist.kernels.trees import Trees

_EVENLY = 0.2
_OUTLIERS = 5
# In the outcome's unit, beyond twice the range of the sampled effects.
_MOST_BEYOND = 2.0


class _Part:
    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}  # type: ignore[arg-type]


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
class Linear(_Part):
    """Sums of columns, fitted on all rows and without each fold."""

    columns: Products
    loadings: Array
    """(outputs, columns): how much of each column goes into each output."""
    coefficients: Array
    """(1 + folds, columns): first those from all rows."""

    @cached_property
    def sums(self) -> list[list[Products]]:
        """By fit and output."""
        return [
            [self.columns.collapsed(one * row) for row in self.loadings]
            for one in self.coefficients
        ]

    def without_fold(self, fold: int, inputs: Array) -> Array:
        """(outputs, rows). No fold is -1."""
        return np.array([sum_of_products(one, inputs) for one in self.sums[fold + 1]])

    def values(self, inputs: Array, folds: Array | None = None) -> Array:
        """(outputs, rows). Given their folds, rows are predicted by the fits that lacked them."""
        if folds is None:
            return self.without_fold(-1, inputs)
        found = np.empty((len(self.loadings), len(folds)))
        for fold in range(-1, len(self.coefficients) - 1):
            if len(rows := np.flatnonzero(folds == fold)):
                is_run = rows[-1] - rows[0] == len(rows) - 1
                own = slice(rows[0], rows[-1] + 1) if is_run else rows
                found[:, own] = self.without_fold(fold, np.ascontiguousarray(inputs[:, own]))
        return found


@dataclass(frozen=True, eq=False)
class Baseline(_Part):
    link: links.Link
    linked: Linear
    grid: Grid
    doubt: float
    """The typical error of the linked value."""
    noise: Array
    """The outcome's variance by code, over its average."""

    @property
    def most(self) -> float:
        """Of the linked value under the log link, where one wild value would swamp all others."""
        return float(self.grid.values[-1] + 1)

    @property
    def largest(self) -> float:
        """No prediction is further from 0, since no column is."""
        linked = 2 * np.abs(self.linked.coefficients).sum(axis=1).max()
        return float(links.expected(self.link, np.array([linked]))[0])


def second_moments(columns: Products, is_step: Array) -> tuple[Products, Products]:
    """The columns' expected squares, if a row is on one side of each step, and their own."""
    squares = columns.tables**2
    expected = np.where(is_step[:, None], columns.tables, squares)
    return columns._replace(tables=expected), columns._replace(tables=squares)


def fitted_variances(effects: Linear, covariance: Array, inputs: Array) -> Array:
    """(outputs, rows): from the doubt about the coefficients."""
    columns, found = effects.columns.columns(inputs), []
    for loadings in effects.loadings:
        own = np.flatnonzero(loadings)
        found.append(
            quadratic_forms(covariance[np.ix_(own, own)], columns[own] * loadings[own, None])
        )
    return np.array(found).clip(0)


class Doubts(NamedTuple):
    covariance: Array
    """Of the coefficients."""
    edge_weights: Array
    """For each column, how much of the doubt about where its steps lie is counted."""
    is_step: Array
    """For each of the tables, whether it holds the chance of lying on one side of a step."""
    missed: Array
    """For each effect, the variance of what was too weak to find."""
    usual: Array
    """For each effect, the mean of `fitted_variances`."""


@dataclass(frozen=True, eq=False)
class Terms(_Part):
    effects: Linear
    doubts: Doubts
    means: Array
    """(1 + folds, effects)."""
    grids: tuple[Grid, ...]
    """For the effects less their means."""

    def values(self, inputs: Array, folds: Array | None = None) -> Array:
        """(effects, rows)."""
        effects = self.effects.values(inputs, folds)
        return effects.clip(self.limits[:, :1], self.limits[:, 1:], effects)

    @cached_property
    def limits(self) -> Array:
        """(effects, 2). On an unusual row, a product must not go far beyond all others."""
        middles = self.means[0] + [grid.values[128] for grid in self.grids]
        reaches = np.array([256 * grid.width + _MOST_BEYOND for grid in self.grids])
        return np.column_stack([middles - reaches, middles + reaches])

    def deviations(self, effects: Array, folds: Array | None) -> Array:
        return effects - (self.means[0, :, None] if folds is None else self.means[folds + 1].T)

    def codes(self, deviations: Array) -> Array:
        return np.array([grid.codes(one) for grid, one in zip(self.grids, deviations)])

    @cached_property
    def _edges(self) -> list[tuple[Products, Products]]:
        """For each output, the two sums of `second_moments`."""
        columns, sizes = self.effects.columns, self.effects.loadings * self.effects.coefficients[0]
        moments, squares = second_moments(columns, self.doubts.is_step)
        return [
            (moments.collapsed(one), squares.collapsed(one))
            for one in sizes**2 * self.doubts.edge_weights
        ]

    def variances(self, inputs: Array, noise: Array) -> Array:
        """(effects, rows). `noise` is each row's variance over the average."""
        fitted = fitted_variances(self.effects, self.doubts.covariance, inputs)
        edges = [sum_of_products(a, inputs) - sum_of_products(b, inputs) for a, b in self._edges]
        # Most is missed where least is known: at the edges of the data, and in small segments.
        spread = _EVENLY * noise + (1 - _EVENLY) * fitted / self.doubts.usual[:, None]
        return fitted + np.clip(edges, 0, None) + self.doubts.missed[:, None] * spread


@dataclass(frozen=True, eq=False)
class Round(_Part):
    """A forest on what the earlier stages left, in units of the noise's standard deviation."""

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

    def variances(self, inputs: Array) -> Array:
        found = leaf_values(self._router, inputs, self.effects)
        _, n_known, deviations = centred(found.reshape(len(found), -1))
        variances = little_bags_variance(deviations, n_known, self.resampling)
        return variances.reshape(found.shape[1:]).T
