"""A term is a product of shapes, with coefficients for the columns of the last one."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from rattus_dist.ensemble.shapes import Shape
from rattus_dist.kernels.compiled import Array
from rattus_dist.kernels.products import Factor, Products

Root = tuple[Shape, ...]
"""What all terms of a family are multiplied by: a contrast of the arms, and perhaps the size."""
Family = tuple[Root, str, int]
MAX_ORDER = 6


@dataclass(frozen=True)
class Parent:
    root: Root
    shapes: tuple[Shape, ...] = ()
    inflation: float = 1.0
    """That of the term that suggested it."""

    @property
    def key(self) -> tuple[Root, frozenset[tuple[int, str]]]:
        names = ((one.input, one.name) for one in self.shapes if one.kind != "constant")
        return self.root, frozenset(names)

    @property
    def place(self) -> frozenset[tuple[int, str]]:
        return frozenset((one.input, one.place) for one in self.shapes)

    @property
    def factors(self) -> list[Factor]:
        return [(one.input, one.tables[0]) for one in (*self.root, *self.shapes)]


@dataclass(eq=False)
class Term:
    root: Root
    shapes: tuple[Shape, ...]
    cost: float = 0.0
    """See `costs`. Minus infinity for a term that is surely there."""
    stays: bool = False
    """Whether it is kept however weak it is."""
    coefficients: Array = field(init=False)
    variance: float = np.inf
    """Of the coefficients, before the data, in units of the last shape's spreads."""
    chances: Array = field(default_factory=lambda: np.zeros(1))
    """That it is real and of each size."""
    t2: float = 0.0
    inflation: float = 1.0
    """How many times noisier its rows are than most."""

    def __post_init__(self) -> None:
        self.coefficients = np.zeros(len(self.shapes[-1].tables))

    @property
    def chance(self) -> float:
        return float(self.chances.sum())

    @property
    def is_real(self) -> bool:
        return self.chance > 0.3 and self.t2 > 5

    @property
    def is_refuted(self) -> bool:
        return self.chance <= 0.02 or self.t2 <= 0.5

    @property
    def family(self) -> Family:
        """Terms of a family tell how common, and how large, their like are."""
        return family_of(self.root, self.shapes)

    @property
    def fitted_shapes(self) -> tuple[Shape, ...]:
        """Each of one column. Their product times `fitted_coefficient` is the term."""
        *others, last = self.shapes
        return self.shapes if len(last.tables) == 1 else (*others, last.combined(self.coefficients))

    @property
    def fitted_coefficient(self) -> float:
        is_single = len(self.coefficients) == 1
        return self.coefficients[0] if is_single else self.fitted_shapes[-1].spreads[0]

    @property
    def key(self) -> tuple[Root, frozenset[tuple[int, str]]]:
        return Parent(self.root, self.shapes).key

    @property
    def columns(self) -> list[list[Factor]]:
        others, last = Parent(self.root, self.shapes[:-1]).factors, self.shapes[-1]
        return [[*others, (last.input, table)] for table in last.tables]


def family_of(root: Root, shapes: Sequence[Shape]) -> Family:
    return root, shapes[-1].kind, min(len(shapes), 3)


def columns_of(terms: Sequence[Term]) -> Products:
    return Products.of([column for term in terms for column in term.columns])


def coefficients_of(terms: Sequence[Term]) -> Array:
    return np.concatenate([term.coefficients for term in terms])


def spans_of(terms: Sequence[Term]) -> list[slice]:
    ends = np.cumsum([len(term.coefficients) for term in terms]).tolist()
    return list(map(slice, [0, *ends], ends))
