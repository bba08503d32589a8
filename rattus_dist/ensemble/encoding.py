"""A block's values in the ensemble: the features' codes, and three more."""

from dataclasses import replace

import numpy as np
import pyarrow as pa

from rattus_dist.inference.treatment import TREATMENT
from rattus_dist.kernels.blocks import Block
from rattus_dist.kernels.compiled import Array
from rattus_dist.reading.binning import Binning
from rattus_dist.reading.roles import Roles
from rattus_dist.reading.rows import probabilities_of

BASELINE, OVERLAP = TREATMENT - 1, TREATMENT + 1
N_EXTRA = 3
OVERLAPS = np.cumprod(np.full(256, 0.9))[::-1] / 2
"""By code, one over the sum of the arms' inverse propensities: e (1 - e) for two arms."""


def encode(binning: Binning, roles: Roles, batch: pa.RecordBatch) -> Array:
    codes = np.zeros((binning.width + N_EXTRA, len(batch)), np.uint8)
    codes[:BASELINE] = binning.encode(batch, is_new=False)
    if not roles.trims_by_arm and (propensities := probabilities_of(batch, roles)) is not None:
        codes[OVERLAP] = overlap_codes(propensities.T)
    return codes


def overlap_codes(propensities: Array) -> Array:
    """From (arms, rows)."""
    return np.searchsorted(OVERLAPS, np.asarray(1 / sum(1 / propensities))).clip(1)


def with_codes(block: Block, at: int, codes: Array) -> Block:
    values = block.values.copy()
    values[at] = codes
    return replace(block, values=values)
