"""Means by stratum, for taking off what a stratum's rows have in common."""

from dataclasses import replace

import numpy as np

from rattus_dist.engines.passes import Blocks
from rattus_dist.engines.summations import Summation
from rattus_dist.kernels.blocks import Block, OfBlock
from rattus_dist.kernels.compiled import Array

# In the values' unit. A block's sums then stay under 2^53, where float64 is exact.
_GRAIN, _LARGEST = 2.0**18, 2.0**12


class _StratumSums(Summation):
    def __init__(self, n_strata: int, width: int, values_of: OfBlock, unit: float) -> None:
        self._values_of, self._unit, self.shape = values_of, unit, (n_strata, 1 + width)

    def add(self, block: Block, total: Array) -> None:
        values = np.rint((self._values_of(block) / self._unit).clip(-_LARGEST, _LARGEST) * _GRAIN)
        strata, positions = np.unique(block.stratum, return_inverse=True)
        sums = [np.bincount(positions, summands) for summands in (None, *np.atleast_2d(values))]
        total[strata] += np.array(sums, np.int64).T


def stratum_means(
    blocks: Blocks, n_strata: int, values_of: OfBlock, width: int = 1, unit: float = 1.0
) -> Array:
    """(width, strata), in one pass. `unit` is about the values' spread."""
    total = blocks.total(_StratumSums(n_strata, width, values_of, unit), "Summing the strata").T
    return np.asarray(total[1:] / total[0].clip(1) * (unit / _GRAIN))


def less_offsets(offsets: Array, block: Block) -> Block:
    return replace(block, outcome=block.outcome - offsets[block.stratum])
