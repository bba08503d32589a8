"""One score's runs for one arm against control: exact for values, coarser for half-samples."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from rattus_dist.errors import warn
from rattus_dist.evaluation.curves import Runs
from rattus_dist.evaluation.half_samples import N_GROUPS, groups_of, replicates
from rattus_dist.evaluation.scored import Grouping, Scored
from rattus_dist.kernels.blocks import Block
from rattus_dist.kernels.compiled import Array

N_DECILES = 10
_CURVE_POINTS = 200


def quantile_starts(sizes: Array, count: int) -> Array:
    """Where `count` even parts begin. A run of ties goes to the part that holds its middle."""
    filled = np.flatnonzero(sizes)
    middles = (np.cumsum(sizes) - sizes / 2)[filled]
    starts = filled[np.unique((middles * count / sizes.sum()).astype(int), return_index=True)[1]]
    return np.append(0, starts[1:])


def _coarse_starts(sizes: Array) -> Array:
    """Even steps, the deciles, and finer steps at the top, where AUTOC puts its weight."""
    top = np.searchsorted(np.cumsum(sizes), sizes.sum() / _CURVE_POINTS * 0.7 ** np.arange(1, 20))
    even = [quantile_starts(sizes, count) for count in (_CURVE_POINTS, N_DECILES)]
    return np.unique(np.concatenate([top, *even]))


def _by_rank(column: int, arm: int, block: Block) -> Array:
    is_treated = block.arm == arm
    return np.where(
        is_treated | (block.arm == 0), block.values[column].astype(np.int64) * 2 + is_treated, -1
    )


def _by_group(column: int, arm: int, starts: Array, block: Block) -> Array:
    cell = _by_rank(column, arm, block)
    run = groups_of(block.key) * len(starts) + np.searchsorted(starts, cell // 2, "right") - 1
    return np.where(cell < 0, -1, run * 2 + cell % 2)


@dataclass(frozen=True)
class Ranking:
    runs: Runs
    n_rows: Array
    """(runs, 2)."""
    scores: Array


def rankings(rows: Scored, arms: Sequence[int]) -> list[Ranking]:
    """`arms` has the arm that each column of ranks is for."""
    groupings = [
        Grouping((len(scores), 2), partial(_by_rank, column, arm))
        for column, (scores, arm) in enumerate(zip(rows.rank_scores, arms))
    ]
    found = [
        Ranking(Runs(cells.weight, cells.total, rows.profile.centre), cells.n, scores)
        for cells, scores in zip(rows.cells(groupings, "Ranking"), rows.rank_scores)
    ]
    if n_unscored := int(max(one.n_rows[-1].sum() for one in found)):
        warn(f"{n_unscored:,} rows have no score; they are ranked last.")
    return found


@dataclass(frozen=True)
class Replicated:
    runs: Runs
    """With a first axis of replicates."""
    starts: Array
    """Where its runs begin among the exact ones."""
    n_groups: int


def replicated(rows: Scored, arms: Sequence[int], exact: Sequence[Ranking]) -> list[Replicated]:
    starts = [_coarse_starts(one.runs.weight.sum(axis=1)) for one in exact]
    groupings = [
        Grouping((N_GROUPS, len(own), 2), partial(_by_group, column, arm, own))
        for column, (own, arm) in enumerate(zip(starts, arms))
    ]
    return [
        Replicated(
            Runs(replicates(cells.weight), replicates(cells.total), rows.profile.centre),
            own,
            int(cells.n.any(axis=(1, 2)).sum()),
        )
        for cells, own in zip(rows.cells(groupings, "Half-sampling"), starts)
    ]
