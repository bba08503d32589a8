"""Cross-fitting: a training row is predicted by the fit that lacked its fold.

Chernozhukov et al. (2018), "Double/debiased machine learning for treatment and structural
parameters". Here only the coefficients are held out: the search for terms sees every fold.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rattus_dist.inference.forest_variance import quadratic_forms
from rattus_dist.kernels.compiled import Array
from rattus_dist.kernels.products import Factor, Products, sum_of_products
from rattus_dist.pickling import FieldsOnly
from rattus_dist.regression.derived import Derived, Projection, with_derived
from rattus_dist.regression.target_encoding import TargetEncoding


@dataclass(frozen=True, eq=False)
class CrossFitted(FieldsOnly):
    """Linear predictors, fitted on all rows and without each fold."""

    columns: Products
    loadings: Array
    """(outputs, columns): how much of each column goes into each output."""
    coefficients: Array
    """(1 + folds, columns): first those from all rows."""
    encodings: tuple[TargetEncoding, ...] = ()
    projections: tuple[Projection, ...] = ()
    first_derived: int = 0
    """The input that the first of those gives."""

    @property
    def derived(self) -> tuple[Derived, ...]:
        return (*self.encodings, *self.projections)

    def widened(self, inputs: Array, fold: int = -1) -> Array:
        """With the inputs that only these columns read."""
        return with_derived(self.derived, self.first_derived, inputs, fold)

    def leading(self, n_columns: int) -> "CrossFitted":
        return replace(
            self,
            columns=self.columns.chosen(slice(n_columns)),
            loadings=self.loadings[:, :n_columns],
            coefficients=self.coefficients[:, :n_columns],
        )

    def lacking(self, fold: int) -> "CrossFitted":
        """The one fit without that fold, for all rows."""
        encodings = tuple(replace(each, codes=each.codes[fold + 1 :]) for each in self.encodings)
        return replace(self, coefficients=self.coefficients[[fold + 1]], encodings=encodings)

    def plus(self, factor: Factor, loadings: Array) -> "CrossFitted":
        """With one more column, whose coefficient is 1 in every fit."""
        (inputs, tables, factors), new = self.columns, Products.from_factors([[factor]])
        new.factors[0, -1] = len(tables)
        return replace(
            self,
            columns=Products(*map(np.concatenate, zip((inputs, tables, factors), new))),
            loadings=np.column_stack([self.loadings, loadings]),
            coefficients=np.pad(self.coefficients, ((0, 0), (0, 1)), constant_values=1),
        )

    @cached_property
    def sums(self) -> list[list[Products]]:
        """By fit and output."""
        return [
            [self.columns.collapsed(coefficients * row) for row in self.loadings]
            for coefficients in self.coefficients
        ]

    def without_fold(self, fold: int, inputs: Array) -> Array:
        """(outputs, rows). No fold is -1."""
        inputs = self.widened(inputs, fold)
        return np.array([sum_of_products(products, inputs) for products in self.sums[fold + 1]])

    def values(self, inputs: Array, folds: Array | None = None) -> Array:
        """(outputs, rows). Given their folds, rows are predicted by the fits that lacked them."""
        if folds is None:
            return self.without_fold(-1, inputs)
        predictions = np.empty((len(self.loadings), len(folds)))
        for fold in range(-1, len(self.coefficients) - 1):
            if len(rows := np.flatnonzero(folds == fold)):
                is_run = rows[-1] - rows[0] == len(rows) - 1
                in_fold = slice(rows[0], rows[-1] + 1) if is_run else rows
                predictions[:, in_fold] = self.without_fold(
                    fold, np.ascontiguousarray(inputs[:, in_fold])
                )
        return predictions

    def variances(self, covariance: Array, inputs: Array) -> Array:
        """(outputs, rows), from the covariance of the leading coefficients."""
        leading = self.leading(len(covariance))
        columns, variances = leading.columns.columns(self.widened(inputs)), []
        for loadings in leading.loadings:
            used = np.flatnonzero(loadings)
            variances.append(
                quadratic_forms(
                    covariance[np.ix_(used, used)], columns[used] * loadings[used, None]
                )
            )
        return np.array(variances).clip(0)
