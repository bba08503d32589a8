"""Cross-fitting: a training row is predicted by the fit that lacked its fold.

Chernozhukov et al. (2018), "Double/debiased machine learning for treatment and structural
parameters". Here only the coefficients are held out: the search for terms sees every fold.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rattus_dist.inference.forest_variance import quadratic_forms
from rattus_dist.kernels.compiled import Array
from rattus_dist.kernels.products import Products, sum_of_products
from rattus_dist.pickling import FieldsOnly


@dataclass(frozen=True, eq=False)
class CrossFitted(FieldsOnly):
    """Linear predictors, fitted on all rows and without each fold."""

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

    def variances(self, covariance: Array, inputs: Array) -> Array:
        """(outputs, rows), from the coefficients' covariance."""
        columns, found = self.columns.columns(inputs), []
        for loadings in self.loadings:
            own = np.flatnonzero(loadings)
            found.append(
                quadratic_forms(covariance[np.ix_(own, own)], columns[own] * loadings[own, None])
            )
        return np.array(found).clip(0)
