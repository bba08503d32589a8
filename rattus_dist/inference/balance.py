"""Checks that treatment was assigned alike everywhere, and where some rows differ from others."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import ClassVar, NamedTuple

import numpy as np
from scipy import special

from rattus_dist.errors import warn
from rattus_dist.inference.totals import Summands, Through, Totals
from rattus_dist.kernels.blocks import Block
from rattus_dist.kernels.compiled import Array
from rattus_dist.kernels.hashing import U64, chained
from rattus_dist.reading.binning import Binning
from rattus_dist.reading.levels import MISSING
from rattus_dist.reading.take_up import ON_TAKE_UP

FALSE_ALARM_RATE = 1e-4
_GROUPS_TO_TEST, _VALUES_TO_TEST = 8, 2**20
# A propensity is never exact, so on many rows only so large a gap between shares matters.
_LEAST_GAP_WHEN_WEIGHTED = 0.04


def imbalance(weight: Array, effective_n: Array, is_leaf: Array) -> tuple[float, int]:
    """Pearson's chi-square for arm by leaf, and its df, from (nodes, arms). The root is first."""
    with np.errstate(all="ignore"):
        total = weight.sum(axis=1)
        effective = total**2 / np.nansum(weight**2 / effective_n, axis=1)
        shares = weight / total[:, None]
        # The chi-square approximation needs a few expected rows in every cell.
        counted = is_leaf & (effective * shares[0].min() >= 5)
        terms = effective[:, None] * (shares - shares[0]) ** 2 / shares[0]
    return float(terms[counted].sum()), max(int(counted.sum()) - 1, 0) * (shares.shape[1] - 1)


def _p_values(imbalances: Array, inflation: float) -> Array:
    """Each times their number."""
    chi_square, df = imbalances.T
    return np.where(df > 0, special.chdtrc(df.clip(1), chi_square / inflation) * (df > 0).sum(), 1)


def is_unbalanced(imbalances: Array, inflation: float) -> bool:
    """`inflation` is how much repeated and clustered rows raise a chi-square by chance."""
    return bool((_p_values(imbalances, inflation) < FALSE_ALARM_RATE).any())


class Where(NamedTuple):
    """A condition on one feature, and how often it holds for some chosen rows and for others."""

    feature: int
    codes: tuple[int, ...]
    of_chosen: float
    of_others: float


@dataclass(frozen=True)
class Groups:
    """Each feature's codes in a few groups. Group 0 is for missing values."""

    COUNT: ClassVar[int] = 24

    binning: Binning
    tables: Array

    @classmethod
    def of(cls, binning: Binning, n_ranges: int = COUNT - 1) -> "Groups":
        codes = np.arange(256)
        tables = [
            codes if one.is_categorical else 1 + (codes - 1) * n_ranges // (one.n_codes - 1)
            for one in binning.features
        ]
        return cls(binning, np.clip(tables, 1, cls.COUNT - 1) * (codes != MISSING))

    def totals(
        self, n_classes: int, n_quantities: int, of_block: Callable[[Block], tuple[Array, ...]]
    ) -> Totals:
        """(features, groups, classes, quantities), from a block's codes, classes and quantities."""
        shape = (len(self.tables), self.COUNT, n_classes, n_quantities)
        return Totals(shape, partial(self._summands, n_classes, of_block))

    def _summands(
        self, n_classes: int, of_block: Callable[[Block], tuple[Array, ...]], block: Block
    ) -> Summands:
        codes, classes, *quantities = of_block(block)
        for j, table in enumerate(self.tables):
            cells = (j * self.COUNT + table.take(codes[j])) * n_classes + classes
            yield np.where(classes < 0, -1, cells), quantities

    def conditions(self, chosen: Array, others: Array) -> list[Where]:
        """From two sums by (features, groups): for each feature a condition, most telling first."""
        chosen, others = (one / (one[0].sum() or 1) for one in (chosen, others))
        found = []
        for j, gaps in enumerate(chosen - others):
            inside = gaps > 0
            if not self.binning.features[j].is_categorical:
                ends = np.cumsum(gaps)
                rises = np.triu(ends - ends[:, None])
                low, high = np.unravel_index(rises.argmax(), rises.shape)
                inside[1:] = (low < np.arange(1, len(gaps))) & (np.arange(1, len(gaps)) <= high)
            codes = np.flatnonzero(inside[self.tables[j, : self.binning.features[j].n_codes]])
            shares = float(chosen[j, inside].sum()), float(others[j, inside].sum())
            found += [Where(j, tuple(codes.tolist()), *shares)] if len(codes) else []
        return sorted(found, key=lambda one: one.of_others - one.of_chosen)


def _by_arm(heaviest: float, block: Block) -> tuple[Array, ...]:
    weight = block.weights / heaviest
    return block.values, block.arm.astype(np.int64), weight, weight**2


def some_rows(share: float, block: Block) -> Block:
    """About a share of them, by their keys."""
    most = U64(min(2**64 - 1, int(2**64 * share)))
    return block.take(np.flatnonzero(chained(block.key, 0) <= most))


class ArmsByFeature(Through):
    """Whether any feature predicts the arm. A bounded number of rows is enough to tell."""

    def __init__(self, binning: Binning, n_arms: int, n_rows: int, heaviest: float) -> None:
        self._names, n_tested = binning.names, max(_VALUES_TO_TEST // len(binning.names), 50_000)
        self._totals = Groups.of(binning, _GROUPS_TO_TEST).totals(
            n_arms, 2, partial(_by_arm, heaviest)
        )
        super().__init__(partial(some_rows, n_tested / n_rows), self._totals)

    def check_doses(self, total: Array, rows_per_key: float) -> None:
        if (worst := suspect(self._totals.floats(total), False, rows_per_key)) is not None:
            warn(
                f"The doses differ with {self._names[worst]!r} by more than chance, so the curves "
                "may be biased. If it was recorded after the dose was set, leave it out. If "
                "before, the doses were not drawn at random: set estimate_propensity=True."
            )

    def check(
        self, total: Array, has_propensity: bool, rows_per_key: float, in_leaves: bool = False
    ) -> None:
        """`in_leaves` says that the shares were already found to differ there."""
        worst = suspect(self._totals.floats(total), has_propensity, rows_per_key)
        places = ["across leaves"] * in_leaves
        places += [] if worst is None else [f"with {self._names[worst]!r}"]
        if places and has_propensity:
            warn(
                f"Weighted by the propensity, the arms' shares still differ {places[-1]}. It "
                "disagrees with the arms, or a feature was recorded after the treatment. Either "
                "way, the effects are biased."
            )
        elif places:
            warn(
                f"The arms' shares differ {' and '.join(places)} by more than chance, so the "
                "effects may be biased. Ask when the feature was recorded. If after the treatment, "
                "as a visit or a click is, leave it out. If before, the arms were not drawn at "
                f"random: pass propensity or set estimate_propensity=True. {ON_TAKE_UP}"
            )


def suspect(sums: Array, has_propensity: bool, rows_per_key: float) -> int | None:
    """The feature that best predicts the arm, if any clearly does. `sums` are of w and of w^2."""
    with_whole = np.concatenate([sums.sum(axis=1, keepdims=True), sums], axis=1)
    weight, squares = with_whole[..., 0], with_whole[..., 1].clip(1e-300)
    is_group = np.arange(weight.shape[1]) > 0
    found = np.array([imbalance(w, w**2 / s, is_group) for w, s in zip(weight, squares)])
    is_clear = _p_values(found, rows_per_key) < FALSE_ALARM_RATE
    if has_propensity:
        even = weight.sum(axis=2, keepdims=True) * weight[:, :1] / weight[0, 0].sum()
        gaps = np.abs(weight - even).sum(axis=(1, 2)) / 2 / weight[0, 0].sum()
        is_clear &= gaps > _LEAST_GAP_WHEN_WEIGHTED
    return int((is_clear * (found[:, 0] - found[:, 1])).argmax()) if is_clear.any() else None
