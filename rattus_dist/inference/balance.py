"""Checks that treatment was assigned alike everywhere, and where some rows differ from others."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import ClassVar, NamedTuple

import numpy as np
from scipy import special

from rattus_dist.inference.totals import Summands, Totals
from rattus_dist.kernels.blocks import Block
from rattus_dist.kernels.compiled import Array
from rattus_dist.kernels.hashing import U64, chained
from rattus_dist.reading.binning import Binning
from rattus_dist.reading.levels import MISSING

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
    def from_binning(cls, binning: Binning, n_ranges: int = COUNT - 1) -> "Groups":
        codes = np.arange(256)
        tables = [
            codes if feature.is_categorical else 1 + (codes - 1) * n_ranges // (feature.n_codes - 1)
            for feature in binning.features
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
        chosen, others = (sums / (sums[0].sum() or 1) for sums in (chosen, others))
        conditions = []
        for j, gaps in enumerate(chosen - others):
            inside = gaps > 0
            if not self.binning.features[j].is_categorical:
                ends = np.cumsum(gaps)
                rises = np.triu(ends - ends[:, None])
                low, high = np.unravel_index(rises.argmax(), rises.shape)
                inside[1:] = (low < np.arange(1, len(gaps))) & (np.arange(1, len(gaps)) <= high)
            codes = np.flatnonzero(inside[self.tables[j, : self.binning.features[j].n_codes]])
            shares = float(chosen[j, inside].sum()), float(others[j, inside].sum())
            conditions += [Where(j, tuple(codes.tolist()), *shares)] if len(codes) else []
        return sorted(conditions, key=lambda where: where.of_others - where.of_chosen)


def some_rows(share: float, block: Block) -> Block:
    """About a share of them, by their keys."""
    most = U64(min(2**64 - 1, int(2**64 * share)))
    return block.take(np.flatnonzero(chained(block.key, 0) <= most))


def suspect(sums: Array, has_propensity: bool, rows_per_key: float) -> int | None:
    """The feature that best predicts the arm, if any clearly does. `sums` are of w and of w^2."""
    with_whole = np.concatenate([sums.sum(axis=1, keepdims=True), sums], axis=1)
    weight, squares = with_whole[..., 0], with_whole[..., 1].clip(1e-300)
    is_group = np.arange(weight.shape[1]) > 0
    imbalances = np.array([imbalance(w, w**2 / s, is_group) for w, s in zip(weight, squares)])
    is_clear = _p_values(imbalances, rows_per_key) < FALSE_ALARM_RATE
    if has_propensity:
        even = weight.sum(axis=2, keepdims=True) * weight[:, :1] / weight[0, 0].sum()
        gaps = np.abs(weight - even).sum(axis=(1, 2)) / 2 / weight[0, 0].sum()
        is_clear &= gaps > _LEAST_GAP_WHEN_WEIGHTED
    return (
        int((is_clear * (imbalances[:, 0] - imbalances[:, 1])).argmax()) if is_clear.any() else None
    )
