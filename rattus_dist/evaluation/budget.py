"""Choosing an action per row, within a budget, without sorting or collecting the rows.

A row's options are a chain of upgrades along the upper hull of (cost, net gain), each with less
gain per unit of cost than the last. The best upgrades overall are those above a cutoff, which is
found 16 bits per pass. A hash of the row's key orders upgrades that tie.
"""

import numpy as np

from rattus_dist.engines.passes import Blocks
from rattus_dist.engines.summations import Summation
from rattus_dist.kernels.blocks import Block
from rattus_dist.kernels.compiled import Array, inlined, kernel
from rattus_dist.kernels.hashing import U64, chain

Cutoff = tuple[int, int]
"""The bits of a gain per cost, and of a tie-breaking hash."""
NO_CUTOFF: Cutoff = (0, 0)
_DIGIT_BITS = 16


@inlined
def _upgrade(
    gains: Array, row: int, costs: Array, action: int, ceiling: float
) -> tuple[int, float]:
    """The next action on the hull, or -1, and its gain per cost. Action 0 is to do nothing."""
    held = gains[action - 1, row] if action else 0.0
    best, best_ratio = -1, 0.0
    for arm in range(1, len(costs)):
        gain, cost = gains[arm - 1, row] - held, costs[arm] - costs[action]
        if gain > 0 and cost >= 0:
            ratio = gain / cost if cost else np.inf
            if ratio > best_ratio or (
                ratio == best_ratio and best > 0 and costs[arm] < costs[best]
            ):
                best, best_ratio = arm, ratio
    return best, min(best_ratio, ceiling)


@kernel
def choose_actions(gains: Array, keys: Array, costs: Array, cutoff: Array) -> Array:
    """`gains` is (treated arms, rows), net of cost; `costs` is in whole units, control first."""
    actions = np.zeros(gains.shape[1], np.int64)
    for row in range(len(actions)):
        arm, ratio = _upgrade(gains, row, costs, 0, np.inf)
        tie = chain(keys[row], U64(0))
        while arm > 0 and (
            ratio == np.inf or (np.float64(ratio).view(np.uint64), tie) > (cutoff[0], cutoff[1])
        ):
            actions[row] = arm
            arm, ratio = _upgrade(gains, row, costs, arm, ratio)
    return actions


@kernel
def _add_upgrades(
    gains: Array, keys: Array, costs: Array, prefix: Array, mask: Array, digit: int, total: Array
) -> None:
    for row in range(gains.shape[1]):
        action, tie = 0, chain(keys[row], U64(0))
        arm, ratio = _upgrade(gains, row, costs, 0, np.inf)
        while arm > 0:
            words = (np.float64(ratio).view(np.uint64), tie)
            if (words[0] & mask[0]) == prefix[0] and (words[1] & mask[1]) == prefix[1]:
                value = (words[digit // 4] >> U64(48 - _DIGIT_BITS * (digit % 4))) & U64(0xFFFF)
                total[value, 0] += costs[arm] - costs[action]
                total[value, 1] += 1
            action = arm
            arm, ratio = _upgrade(gains, row, costs, arm, ratio)


class _CostByDigit(Summation):
    """The cost and count of the upgrades that start with `prefix`, by their next digit."""

    shape = (2**_DIGIT_BITS, 2)

    def __init__(self, costs: Array, prefix: int, digit: int) -> None:
        free_bits = 128 - _DIGIT_BITS * digit
        self._prefix = np.array(divmod(prefix << free_bits, 2**64), U64)
        self._mask = np.array(divmod(2**128 - 2**free_bits, 2**64), U64)
        self._costs, self._digit = costs, digit

    def add(self, block: Block, total: Array) -> None:
        _add_upgrades(
            block.values, block.key, self._costs, self._prefix, self._mask, self._digit, total
        )


def gain_per_cost_at(cutoff: Cutoff) -> float:
    return float(np.uint64(cutoff[0]).view(np.float64))


def find_cutoff(blocks: Blocks, costs: Array, budget: int) -> Cutoff:
    """The lowest cutoff at which the upgrades above it cost at most `budget`."""
    prefix = 0
    for digit in range(128 // _DIGIT_BITS):
        cost, count = blocks.total(_CostByDigit(costs, prefix, digit), "Fitting the budget").T
        from_top = np.cumsum(cost[::-1])[::-1]
        if from_top[0] <= budget:
            return NO_CUTOFF
        value = int(np.flatnonzero(from_top > budget)[-1])
        budget -= int(from_top[value] - cost[value])
        prefix = prefix << _DIGIT_BITS | value
        if count[value] == 1:
            break
    free_bits = 128 - _DIGIT_BITS * (digit + 1)
    return divmod(((prefix + 1) << free_bits) - 1, 2**64)
