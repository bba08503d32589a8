"""Choosing an action per row, within a budget, without sorting or collecting the rows.

A row's options are a chain of upgrades along the upper hull of (cost, net gain), each with less
gain per unit of cost than the last. The best upgrades overall are those above a cutoff, which is
found 16 bits per pass. A hash of the row's key orders upgrades that tie.
"""

from collections.abc import Callable
from decimal import Decimal
from typing import NamedTuple

import numpy as np

from rattus_dist.engines.passes import Blocks
from rattus_dist.engines.summations import Summation
from rattus_dist.kernels.blocks import Block
from rattus_dist.kernels.compiled import Array, inlined, kernel
from rattus_dist.kernels.hashing import U64, chain

Cutoff = tuple[int, int]
"""The bits of a gain per cost, and of a tie-breaking hash."""
NO_CUTOFF: Cutoff = (0, 0)
_DIGIT_BITS, _LOW_BITS = 16, 26
# The first digit of an infinite gain per cost.
_FREE = 0x7FF0


class Offers(NamedTuple):
    """Both are (treated arms, rows)."""

    gains: Array
    """Net of cost."""
    costs: Array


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


@kernel
def _choose_actions(offers: Offers, keys: Array, cutoff: Array) -> Array:
    actions = np.zeros(len(keys), np.int64)
    for row in range(len(actions)):
        arm, ratio = _upgrade(offers, row, 0, np.inf)
        tie = chain(keys[row], U64(0))
        while arm > 0 and (
            ratio == np.inf or (np.float64(ratio).view(np.uint64), tie) > (cutoff[0], cutoff[1])
        ):
            actions[row] = arm
            arm, ratio = _upgrade(offers, row, arm, ratio)
    return actions


def choose_actions(offers: Offers, keys: Array, cutoff: Cutoff) -> Array:
    return _choose_actions(offers, keys, np.array(cutoff, U64))


@kernel
def _add_upgrades(
    offers: Offers, keys: Array, unit: float, prefix: Array, mask: Array, digit: int, total: Array
) -> None:
    for row in range(len(keys)):
        paid, tie = np.int64(0), chain(keys[row], U64(0))
        arm, ratio = _upgrade(offers, row, 0, np.inf)
        while arm > 0:
            words = (np.float64(ratio).view(np.uint64), tie)
            price = np.int64(min(np.rint(offers.costs[arm - 1, row] / unit), 2.0**60))
            if (words[0] & mask[0]) == prefix[0] and (words[1] & mask[1]) == prefix[1]:
                value = (words[digit // 4] >> U64(48 - _DIGIT_BITS * (digit % 4))) & U64(0xFFFF)
                total[value, 0] += price - paid >> _LOW_BITS
                total[value, 1] += price - paid & 2**_LOW_BITS - 1
                total[value, 2] += 1
            paid = price
            arm, ratio = _upgrade(offers, row, arm, ratio)


class _CostByDigit(Summation):
    """The cost, in two words, and count of the upgrades that start with `prefix`, by next digit."""

    shape = (2**_DIGIT_BITS, 3)

    def __init__(
        self, offers_of: Callable[[Block], Offers], unit: float, prefix: int, digit: int
    ) -> None:
        free_bits = 128 - _DIGIT_BITS * digit
        self._prefix = np.array(divmod(prefix << free_bits, 2**64), U64)
        self._mask = np.array(divmod(2**128 - 2**free_bits, 2**64), U64)
        self._offers_of, self._unit, self._digit = offers_of, unit, digit

    def add(self, block: Block, total: Array) -> None:
        offers = self._offers_of(block)
        _add_upgrades(offers, block.key, self._unit, self._prefix, self._mask, self._digit, total)


def gain_per_cost_at(cutoff: Cutoff) -> float:
    return float(np.uint64(cutoff[0]).view(np.float64))


def _just_below(prefix: int, n_digits: int) -> Cutoff:
    """The cutoff that lets in the upgrades that start with `prefix` or more."""
    return divmod((prefix << 128 - _DIGIT_BITS * n_digits) - 1, 2**64)


def find_cutoff(blocks: Blocks, offers_of: Callable[[Block], Offers], budget: float) -> Cutoff:
    """The lowest cutoff at which the upgrades above it cost at most `budget`."""
    # In whole decimal units, costs such as 0.1 add up exactly.
    unit = Decimal(10) ** ((amount := Decimal(repr(budget))).adjusted() - 13)
    left, prefix = int(amount / unit), 0
    for digit in range(128 // _DIGIT_BITS):
        summation = _CostByDigit(offers_of, float(unit), prefix, digit)
        high, low, count = blocks.total(summation, "Fitting the budget").T
        for value in np.flatnonzero(count)[::-1].tolist():
            if (cost := (int(high[value]) << _LOW_BITS) + int(low[value])) > left:
                break
            left -= cost
        else:
            return NO_CUTOFF
        prefix = prefix << _DIGIT_BITS | value
        if count[value] == 1:
            break
    return _just_below(prefix + 1, digit + 1)


def rising_cutoffs(blocks: Blocks, offers_of: Callable[[Block], Offers], most: int) -> list[Cutoff]:
    """From one that spends nothing to one that takes every upgrade, about evenly spaced."""
    count = blocks.total(_CostByDigit(offers_of, 1.0, 0, 0), "Ranking the offers")[:_FREE, 2]
    values = np.flatnonzero(count)[::-1]
    parts = np.cumsum(count[values]) * most // max(count.sum(), 1)
    chosen = values[np.diff(parts, prepend=0) > 0].tolist()
    return [_just_below(value, 1) for value in [_FREE, *chosen] if value]
