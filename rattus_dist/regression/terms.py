"""A term is a product of bases, with coefficients for the columns of the last one."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from rattus_dist import tuning
from rattus_dist.kernels.compiled import Array
from rattus_dist.kernels.products import MAX_FACTORS, Factor, Products
from rattus_dist.regression.basis import Basis, Key, Place

Root = tuple[Basis, ...]
"""Up to two fixed factors of some terms, whose sum is then that root's varying coefficient."""
Family = tuple[Root, str, int]
TermKey = tuple[Root, frozenset[Key]]
MAX_ORDER = MAX_FACTORS - 2


@dataclass(frozen=True)
class Parent:
    """A product that the search multiplies by one more basis."""

    root: Root
    bases: tuple[Basis, ...] = ()
    design_effect: float = 1.0
    """That of the term that suggested it."""

    @cached_property
    def key(self) -> TermKey:
        return self.root, frozenset(basis.key for basis in self.bases if basis.kind != "constant")

    @property
    def factors(self) -> list[Factor]:
        return [basis.factors[0] for basis in (*self.root, *self.bases)]


@dataclass(eq=False)
class Term:
    root: Root
    bases: tuple[Basis, ...]
    penalty: float = 0.0
    """Its negative log prior odds. Minus infinity for a term that is surely there."""
    stays: bool = False
    """Whether it is kept however weak it is."""
    coefficients: Array = field(init=False)
    prior_variance: float = np.inf
    """Of the coefficients, in units of the last basis's prior scales."""
    usual_variance: float = np.inf
    """In the same units. Wider slabs are improbable, however few rows the term has."""
    slab_probabilities: Array = field(default_factory=lambda: np.zeros(1))
    """Posterior ones. The rest is the spike's."""
    inclusion_probability: float = 0.0
    t2: float = 0.0
    design_effect: float = 1.0
    """How many times its score's variance is what the common dispersion would give."""

    def __post_init__(self) -> None:
        self.coefficients = np.zeros(len(self.bases[-1].tables))

    @property
    def is_selected(self) -> bool:
        is_probable = self.inclusion_probability > tuning.SELECTED_INCLUSION
        return is_probable and self.t2 > tuning.SELECTED_T2

    @property
    def is_refuted(self) -> bool:
        is_improbable = self.inclusion_probability <= tuning.DROPPED_INCLUSION
        return is_improbable or self.t2 <= tuning.DROPPED_T2

    @property
    def is_intercept(self) -> bool:
        """Whether it is its root alone."""
        return self.bases[-1].kind == "constant"

    @property
    def family(self) -> Family:
        """Terms of a family tell how common, and how large, their like are."""
        return family_of(self.root, self.bases)

    @property
    def fitted_bases(self) -> tuple[Basis, ...]:
        """Each of one column. Their product times `fitted_coefficient` is the term."""
        *others, last = self.bases
        return self.bases if len(last.tables) == 1 else (*others, last.combined(self.coefficients))

    @property
    def fitted_coefficient(self) -> float:
        is_single = len(self.coefficients) == 1
        return self.coefficients[0] if is_single else self.fitted_bases[-1].prior_scales[0]

    @property
    def key(self) -> TermKey:
        return Parent(self.root, self.bases).key

    @property
    def columns(self) -> list[list[Factor]]:
        others = [basis.factors[0] for basis in (*self.root, *self.bases[:-1])]
        return [[*others, last] for last in self.bases[-1].factors]


def selected(terms: Sequence[Term]) -> list[Term]:
    """Of those that use an input, the selected ones."""
    return [term for term in terms if term.is_selected and not term.is_intercept]


def degrees_of_freedom(terms: Sequence[Term]) -> float:
    """Roughly: a term's prior leaves it few of its columns."""
    return float(sum(term.inclusion_probability * len(term.coefficients) ** 0.5 for term in terms))


def strongest_first(terms: Sequence[Term]) -> list[Term]:
    return sorted(terms, key=lambda term: -term.t2)


def places_of(bases: Sequence[Basis]) -> frozenset[Place]:
    return frozenset(basis.place for basis in bases)


def family_of(root: Root, bases: Sequence[Basis]) -> Family:
    return root, bases[-1].kind, min(len(bases), 3)


def columns_of(terms: Sequence[Term]) -> Products:
    return Products.from_factors([column for term in terms for column in term.columns])


def coefficients_of(terms: Sequence[Term]) -> Array:
    return np.concatenate([term.coefficients for term in terms])


def spans_of(terms: Sequence[Term]) -> list[slice]:
    ends = np.cumsum([len(term.coefficients) for term in terms]).tolist()
    return list(map(slice, [0, *ends], ends))
