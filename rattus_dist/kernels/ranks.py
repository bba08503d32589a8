"""Numbering the rows that share a hash."""

from collections.abc import Sequence

import numpy as np

from rattus_dist.kernels.compiled import Array
from rattus_dist.kernels.hashing import U64


def ranks_among_equals(order: Sequence[Array]) -> Array:
    """Number from 0 the rows that are equal in the first column, in the order of the others."""
    hashes = order[0]
    ranks = np.zeros(len(hashes), np.int64)
    ordered = np.sort(hashes)
    repeated = np.unique(ordered[1:][ordered[1:] == ordered[:-1]])
    if len(repeated):
        rows = _maybe_among(hashes, repeated)
        rows = rows[np.lexsort([column[rows] for column in reversed(order)])]
        starts = np.concatenate([[True], hashes[rows[1:]] != hashes[rows[:-1]]])
        positions = np.arange(len(rows))
        ranks[rows] = positions - np.maximum.accumulate(positions * starts)
    return ranks


def _maybe_among(hashes: Array, wanted: Array) -> Array:
    """The rows whose hash is wanted, and a few more: far quicker than an exact search."""
    mask = U64(2 ** (len(wanted).bit_length() + 4) - 1)
    seen = np.zeros(int(mask) + 1, bool)
    seen[wanted & mask] = True
    return np.flatnonzero(seen[hashes & mask])
