"""Basis functions of one input, as tables by code."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from rattus_dist.kernels.compiled import Array
from rattus_dist.kernels.products import Factor

Kind = Literal["constant", "line", "curve", "levels", "threshold"]
# A curve's prior leaves it about so many degrees of freedom, however many columns it has.
_CURVE_DF = 6


class Place(NamedTuple):
    """Which basis of which input. Those that are all but the same have one place."""

    input: int
    kind: Kind
    axis: Literal["value", "rank", "missing"] = "value"
    """What a line is straight in."""
    position: float = 0.0
    """Which group of levels, 1 for a fine curve, or the share under a threshold, to a tenth."""


class Key(NamedTuple):
    """Equal for bases that a model needs only one of."""

    place: Place
    is_complement: bool = False
    """Whether it is the other side of a threshold."""
    is_fitted: bool = False
    """Whether several columns were combined into one."""


@dataclass(frozen=True, eq=False)
class Basis:
    """One or a few functions that enter a model together."""

    key: Key
    tables: Array
    """(columns, 256), from -1 to 1."""
    prior_scales: Array
    """How large each column's coefficient is expected to be, relative to the others'."""
    optimism: float = 0.0
    """The log of how far its Bayes factor is too high, if the outcome had a say in its tables."""

    @classmethod
    def from_tables(cls, place: Place, tables: Array, optimism: float = 0.0) -> "Basis":
        tables = np.atleast_2d(tables)
        is_threshold = place.kind == "threshold"
        largest = np.ones(1) if is_threshold else np.abs(tables).max(axis=1).clip(1e-300)
        return cls(Key(place), (tables / largest[:, None]).astype(np.float32), largest, optimism)

    @property
    def place(self) -> Place:
        return self.key.place

    @property
    def input(self) -> int:
        return self.key.place.input

    @property
    def kind(self) -> Kind:
        return self.key.place.kind

    @property
    def is_fine(self) -> bool:
        return self.kind == "curve" and self.place.position > 0

    @cached_property
    def scaled(self) -> Array:
        return self.tables * self.prior_scales[:, None]

    @cached_property
    def factors(self) -> list[Factor]:
        """One for each column."""
        return [(self.input, table) for table in self.tables]

    def complement(self) -> "Basis":
        """Of a threshold."""
        key = self.key._replace(is_complement=not self.key.is_complement)
        return replace(self, key=key, tables=1 - self.tables)

    def combined(self, coefficients: Array) -> "Basis":
        """One column: the function as it was fitted."""
        df = len(coefficients) if self.kind == "levels" else min(len(coefficients), _CURVE_DF)
        fitted = Basis.from_tables(self.place, coefficients @ self.tables, df / 2)
        return replace(fitted, key=Key(self.place, is_fitted=True))


CONSTANT = Basis.from_tables(Place(0, "constant"), np.ones(256))
