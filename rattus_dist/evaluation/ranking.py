"""One score's runs for one arm against control: exact for values, coarser for half-samples."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from rattus_dist.errors import warn
from rattus_dist.evaluation.curves import Runs
from rattus_dist.evaluation.half_samples import N_GROUPS, count_groups, groups_of, replicates
from rattus_dist.evaluation.judged import Judged, Reader
from rattus_dist.evaluation.scored import Cuts, Grouping, Scored, ranks_of
from rattus_dist.inference.totals import measured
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


def ranked(rows: Judged, n_models: int) -> Scored:
    """With the ranks of the first models' scores as the values."""
    read, cuts = rows.read, rows.cuts[: n_models * (rows.read.n_arms - 1)]
    blocks = rows.blocks.mapped(partial(_with_ranks, read, cuts, rows.outcome_means))
    scale = measured(blocks, replace(rows.scale, is_binary=False)) if read.adjusts else rows.scale
    return replace(
        rows.scored,
        blocks=blocks,
        units=scale.units(precise=True),
        rank_scores=[scores for _, scores in cuts],
        is_adjusted=read.adjusts,
    )


def _with_ranks(read: Reader, cuts: Cuts, means: Array, block: Block) -> Block:
    """Less this mix of two arms' predictions, their weighted means differ by the robust scores'."""
    ranks = ranks_of(read.part("scores", block), cuts)
    if not read.adjusts:
        return replace(block, values=ranks)
    chances, shares = read.chances(block), read.arm_shares[:, None]
    own, usual = (one[1:] / (one[1:] + one[0]) for one in (chances, shares))
    level = (1 - usual) * means[1:, None] + usual * means[0]
    outcomes = read.residuals(block) + (own - (block.arm == 0)) * read.predicted(block) + level
    # The block's own outcome is not summed. It only bounds these.
    return replace(block, values=np.vstack([ranks, outcomes]), outcome=np.abs(outcomes).max(axis=0))


def _ranked_arms(rows: Scored) -> list[int]:
    """The arm that each column of ranks is for."""
    return [1 + column % (len(rows.arms) - 1) for column in range(len(rows.rank_scores))]


@dataclass(frozen=True)
class Ranking:
    runs: Runs
    n_rows: Array
    """(runs, 2)."""
    scores: Array


def rankings(rows: Scored) -> list[Ranking]:
    groupings = [
        Grouping((len(scores), 2), partial(_by_rank, column, arm), rows.outcome_at(arm))
        for column, (scores, arm) in enumerate(zip(rows.rank_scores, _ranked_arms(rows)))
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


def replicated(rows: Scored, exact: Sequence[Ranking]) -> list[Replicated]:
    starts = [_coarse_starts(one.runs.weight.sum(axis=1)) for one in exact]
    groupings = [
        Grouping(
            (N_GROUPS, len(own), 2), partial(_by_group, column, arm, own), rows.outcome_at(arm)
        )
        for column, (own, arm) in enumerate(zip(starts, _ranked_arms(rows)))
    ]
    return [
        Replicated(
            Runs(replicates(cells.weight), replicates(cells.total), rows.profile.centre),
            own,
            count_groups(cells.n.sum(axis=1) > 0),
        )
        for cells, own in zip(rows.cells(groupings, "Half-sampling"), starts)
    ]
