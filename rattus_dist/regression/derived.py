"""Inputs that a fit makes from others: encodings of long categories, then projections."""

from dataclasses import dataclass

import numpy as np

from rattus_dist.kernels.compiled import Array
from rattus_dist.kernels.products import MAX_FACTORS, NO_FACTOR, Products, sum_of_products
from rattus_dist.regression.target_encoding import TargetEncoding

CENTRED_CODES = np.arange(256.0) - 128
"""The value of each code of a derived input."""
CODES_PER_SD = 28
"""Of a projection."""


@dataclass(frozen=True, eq=False)
class Projection:
    """A sum of a function of each of some inputs, in codes from the middle one."""

    inputs: Array
    tables: Array

    @property
    def products(self) -> Products:
        factors = np.full((len(self.inputs), MAX_FACTORS), NO_FACTOR)
        factors[:, -1] = np.arange(len(factors))
        return Products(self.inputs, self.tables, factors)

    def sums(self, inputs: Array) -> Array:
        return sum_of_products(self.products, inputs)

    def codes_of(self, inputs: Array, folds: Array | int = -1) -> Array:
        """It is the same for all folds."""
        return (self.sums(inputs) + 128.5).clip(1, 255).astype(np.uint8)


Derived = TargetEncoding | Projection


def with_derived(
    derived: tuple[Derived, ...], first: int, inputs: Array, folds: Array | int
) -> Array:
    """The inputs, with the derived ones from the row `first` on."""
    if not derived:
        return inputs
    widened = np.zeros((first + len(derived), inputs.shape[1]), np.uint8)
    widened[: min(first, len(inputs))] = inputs[:first]
    widened[first:] = [derived_input.codes_of(inputs, folds) for derived_input in derived]
    return widened
