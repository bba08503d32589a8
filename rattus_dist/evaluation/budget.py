"""Choosing an action per row, within a budget, without sorting or collecting the rows.

A row's options are a chain of upgrades along the upper hull of (cost, net gain), each with less
gain per unit of cost than the last. The best upgrades overall are those above a cutoff, which is
found 16 bits per pass. The rows' lots order upgrades that tie.
"""

from collections.abc import Callable
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np

from rattus_dist.engines.passes import Blocks
from rattus_dist.engines.summations import Summation
from rattus_dist.kernels.blocks import Block
from rattus_dist.kernels.compiled import Array, inlined, kernel
from rattus_dist.limits import GAINS_PER_COST

Rank = int
"""An upgrade's rank: the 32 bits of its gain per cost, and then those of its row's lot.

A float32 is the same wherever the model is scored, though the last digits of a double may not be.
"""
NO_CUTOFF: Rank = 0
_N_DIGITS, _DIGIT_BITS, _LOW_BITS = 4, 16, 26
# The first digit of an infinite gain per cost.
_FREE = 0x7F80


class Offers(NamedTuple):
    gains: Array
    """(treated arms, rows), net of cost."""
    costs: Array
    lots: Array
    loads: Any = None
    """The `Loads` of any limits. The kernels here take none."""


@inlined
def _of_action(amounts: Array, action: int, row: int) -> float:
    """Action 0 is to do nothing."""
    return amounts[action - 1, row] if action else 0.0


@inlined
def _upgrade(offers: Offers, row: int, action: int, ceiling: float) -> tuple[int, float]:
    """The next action on the hull, or -1, and its gain per cost."""
    held, paid = _of_action(offers.gains, action, row), _of_action(offers.costs, action, row)
    best, best_ratio, best_cost = -1, 0.0, 0.0
    for arm in range(1, len(offers.costs) + 1):
        gain, cost = offers.gains[arm - 1, row] - held, offers.costs[arm - 1, row] - paid
        if gain > 0 and cost >= 0:
            ratio = gain / cost if cost else np.inf
            if ratio > best_ratio or (ratio == best_ratio and cost < best_cost):
                best, best_ratio, best_cost = arm, ratio, cost
    return best, min(best_ratio, ceiling)


@inlined
def _rank(ratio: float, lot: int) -> np.int64:
    if ratio < np.inf:
        ratio = min(max(ratio, GAINS_PER_COST[0]), GAINS_PER_COST[1])
    return np.int64(np.float32(ratio).view(np.int32)) << 32 | lot


@kernel
def actions_above(offers: Offers, cutoff: Rank) -> Array:
    actions = np.zeros(len(offers.lots), np.int64)
    for row in range(len(actions)):
        arm, ratio = _upgrade(offers, row, 0, np.inf)
        while arm > 0 and (ratio == np.inf or _rank(ratio, offers.lots[row]) > cutoff):
            actions[row] = arm
            arm, ratio = _upgrade(offers, row, arm, ratio)
    return actions


@kernel
def _add_upgrades(offers: Offers, unit: float, prefix: int, shift: int, total: Array) -> None:
    for row in range(len(offers.lots)):
        paid = np.int64(0)
        arm, ratio = _upgrade(offers, row, 0, np.inf)
        while arm > 0:
            digits = _rank(ratio, offers.lots[row]) >> shift
            price = np.int64(min(offers.costs[arm - 1, row] / unit, 1e18) + 0.5)
            if digits >> _DIGIT_BITS == prefix:
                digit = digits & 2**_DIGIT_BITS - 1
                total[digit, 0] += price - paid >> _LOW_BITS
                total[digit, 1] += price - paid & 2**_LOW_BITS - 1
                total[digit, 2] += 1
            paid = price
            arm, ratio = _upgrade(offers, row, arm, ratio)


def _bits_after(n_digits: int) -> int:
    return _DIGIT_BITS * (_N_DIGITS - n_digits)


class _CostByDigit(Summation):
    """The cost, in two words, and count of the upgrades that start with `prefix`, by next digit."""

    shape = (2**_DIGIT_BITS, 3)

    def __init__(
        self, offers_of: Callable[[Block], Offers], unit: float, prefix: int, n_digits: int
    ) -> None:
        self._offers_of, self._unit = offers_of, unit
        self._prefix, self._shift = prefix, _bits_after(n_digits + 1)

    def add(self, block: Block, total: Array) -> None:
        _add_upgrades(self._offers_of(block), self._unit, self._prefix, self._shift, total)


def parts_of(cutoff: Rank) -> tuple[float, int]:
    """Its gain per cost, and its lot."""
    return float(np.int32(cutoff >> 32).view(np.float32)), cutoff % 2**32


def _just_below(prefix: int, n_digits: int) -> Rank:
    """The cutoff that lets in the upgrades that start with `prefix` or more."""
    return (prefix << _bits_after(n_digits)) - 1


def cost_unit(budget: float) -> tuple[float, int]:
    """A power of ten, in which costs such as 0.1 add up exactly; and the budget in those."""
    unit = Decimal(10) ** ((amount := Decimal(repr(budget))).adjusted() - 13)
    return float(unit), int(amount / unit)


def find_cutoff(blocks: Blocks, offers_of: Callable[[Block], Offers], budget: float) -> Rank:
    """The lowest cutoff at which the upgrades above it cost at most `budget`."""
    (unit, left), prefix = cost_unit(budget), 0
    for n_digits in range(_N_DIGITS):
        summation = _CostByDigit(offers_of, unit, prefix, n_digits)
        high, low, count = blocks.total(summation, "Fitting the budget").T
        for digit in np.flatnonzero(count)[::-1].tolist():
            if (cost := (int(high[digit]) << _LOW_BITS) + int(low[digit])) > left:
                break
            left -= cost
        else:
            return NO_CUTOFF
        prefix = prefix << _DIGIT_BITS | digit
        if count[digit] == 1 and n_digits:  # With two digits, its gain per cost is exact.
            break
    return _just_below(prefix + 1, n_digits + 1)


def rising_cutoffs(blocks: Blocks, offers_of: Callable[[Block], Offers], most: int) -> list[Rank]:
    """From one that spends nothing to one that takes every upgrade, about evenly spaced."""
    count = blocks.total(_CostByDigit(offers_of, 1.0, 0, 0), "Ranking the offers")[:_FREE, 2]
    digits = np.flatnonzero(count)[::-1]
    parts = np.cumsum(count[digits]) * most // max(count.sum(), 1)
    chosen = digits[np.diff(parts, prepend=0) > 0].tolist()
    return [_just_below(digit, 1) for digit in [_FREE, *chosen] if digit]
