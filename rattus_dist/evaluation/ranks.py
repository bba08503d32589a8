"""Scores as ranks, so that rows can be ordered without a sort. No score leaves the workers."""

import numpy as np

from rattus_dist.engines.base import Table
from rattus_dist.kernels.compiled import Array
from rattus_dist.reading.binning import cut_numbers
from rattus_dist.reading.profile import Profile

# Scores are told apart exactly up to this many distinct rows, and by as many quantiles beyond.
SCORE_SAMPLE = 2**16

Cuts = list[tuple[Array, Array]]
"""For each column of scores, the edges between its ranks, and the score at each rank."""


def rows_to_sample(table: Table) -> int:
    return max(SCORE_SAMPLE, table.rows_in_memory)


def cut_scores(profile: Profile) -> Cuts:
    sample = profile.features
    cuts = (cut_numbers(scores, sample.counts, sample.size) for scores in sample.columns)
    return [(edges, np.append(means[::-1], np.nan)) for edges, means in cuts]


def ranks_of(scores: Array, cuts: Cuts) -> Array:
    """0 for the highest scores. Rows without a score come last."""
    ranks = [
        np.where(np.isnan(of_arm), len(edges) + 1, len(edges) - np.searchsorted(edges, of_arm))
        for of_arm, (edges, _) in zip(scores, cuts)
    ]
    return np.array(ranks, np.uint32)


def quantile_starts(weights: Array, count: int) -> Array:
    """Where `count` even parts begin. A run of ties goes to the part that holds its middle."""
    filled = np.flatnonzero(weights)
    middles = (np.cumsum(weights) - weights / 2)[filled]
    parts = (middles * count / weights.sum()).astype(int)
    return np.append(0, filled[np.unique(parts, return_index=True)[1]][1:])
