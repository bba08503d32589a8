"""Overlap weights: rows count for less where some arm is rare.

Li, Morgan and Zaslavsky (2018), "Balancing covariates via propensity score weighting"; for several
arms, Li and Li (2019), "Propensity score weighting for causal inference with multiple treatments".

A block's weight is the user's over the propensity. Times the arm's share, that makes the table look
like an experiment with those shares. A further factor of the features alone adds no bias.
"""

from dataclasses import dataclass, replace

import numpy as np

from rattus_dist.ensemble.encoding import OVERLAP, OVERLAPS
from rattus_dist.kernels.blocks import Block
from rattus_dist.kernels.compiled import Array

# By overlap code. Rows without a propensity have code 0, which no other row gets.
_FACTORS = np.append(1.0, OVERLAPS[1:])


def by_overlap(block: Block) -> Block:
    """The arms' sums of these weights agree, even where some rows had no chance of some arm."""
    if not len(block.weight):
        return block
    return replace(block, weight=block.weight * _FACTORS[block.values[OVERLAP]])


@dataclass(frozen=True)
class OverlapWeights:
    shares: Array
    """Of the arms, once the rows are weighted."""
    factors: Array
    """(arms, overlap codes), or empty if the rows have no weights."""
    largest: float

    @classmethod
    def from_sample(
        cls, sample: Block, arm_weights: Array, arm_rows: Array, heaviest: float
    ) -> "OverlapWeights":
        """`arm_weights` are the sums of `by_overlap`, and `heaviest` bounds all rows' weights."""
        if not len(sample.weight):
            return cls(arm_rows / arm_rows.sum(), np.empty((0, 0)), 1.0)
        has_propensity = sample.values[OVERLAP].any()
        shares = arm_rows / arm_rows.sum() if has_propensity else arm_weights / arm_weights.sum()
        factors = np.outer(shares / arm_weights, _FACTORS)
        factors /= np.mean(sample.weight * factors[sample.arm, sample.values[OVERLAP]])
        return cls(shares, factors, float(heaviest * factors[:, int(has_propensity) :].max()))

    def applied(self, block: Block) -> Block:
        if not len(block.weight):
            return block
        return replace(block, weight=block.weight * self.factors[block.arm, block.values[OVERLAP]])
