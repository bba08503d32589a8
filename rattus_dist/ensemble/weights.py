"""How much each row counts in the stages.

A block's weight is the user's over the propensity. Times the arm's share, that makes the table look
like an experiment with those shares. Any further factor that depends on the features alone adds no
bias, so rows count less where the arms overlap less, and where the outcome is noisier.
"""

from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from rattus_dist.kernels.blocks import Block
from rattus_dist.kernels.compiled import Array
from rattus_dist.reading.binning import Binning
from rattus_dist.reading.roles import Roles
from rattus_dist.reading.rows import probabilities_of

# By code, one over the sum of the arms' inverse propensities: e (1 - e) for two arms.
_OVERLAPS = np.cumprod(np.full(256, 0.9))[::-1] / 2
# What follows the features' codes in a block.
BASELINE, ARM, OVERLAP = -3, -2, -1
N_EXTRA = 3


def encode(binning: Binning, roles: Roles, batch: pa.RecordBatch) -> Array:
    codes = np.zeros((len(binning.features) + N_EXTRA, len(batch)), np.uint8)
    codes[:BASELINE] = binning.encode(batch, is_new=False)
    if (probabilities := probabilities_of(batch, roles)) is not None:
        codes[OVERLAP] = overlap_codes(probabilities.T)
    return codes


def overlap_codes(chances: Array) -> Array:
    """From (arms, rows)."""
    return np.searchsorted(_OVERLAPS, np.asarray(1 / sum(1 / chances)))


@dataclass(frozen=True)
class Weights:
    shares: Array
    """Of the arms, once the rows are weighted."""
    factors: Array
    """(arms, overlap codes), or empty if the rows have no weights."""
    largest: float

    @classmethod
    def of(cls, sample: Block, arm_weights: Array, arm_rows: Array, heaviest: float) -> "Weights":
        """`arm_weights` and `heaviest` are the sums and the bound of all rows' weights."""
        if not len(sample.weight):
            return cls(arm_rows / arm_rows.sum(), np.empty((0, 0)), 1.0)
        has_propensity = sample.values[OVERLAP].any()
        shares = arm_rows / arm_rows.sum() if has_propensity else arm_weights / arm_weights.sum()
        factors = np.outer(shares / arm_weights, _OVERLAPS if has_propensity else np.ones(256))
        factors /= np.mean(sample.weight * factors[sample.arm, sample.values[OVERLAP]])
        return cls(shares, factors, float(heaviest * factors.max()))

    def applied(self, block: Block) -> Block:
        if not len(block.weight):
            return block
        return replace(block, weight=block.weight * self.factors[block.arm, block.values[OVERLAP]])

    @property
    def contrasts(self) -> Array:
        """(effects, 256): by arm, whether it is the effect's own, less that arm's share."""
        centred = np.eye(len(self.shares))[1:] - self.shares[1:, None]
        return np.pad(centred, ((0, 0), (0, 256 - len(self.shares))))
