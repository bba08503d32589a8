"""The AIPW scores summed by rank, for one arm against control: exactly, and by half-sample."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from math import prod

import numpy as np

from rattus_dist.engines.base import even_groups
from rattus_dist.errors import warn
from rattus_dist.evaluation.curves import Runs
from rattus_dist.evaluation.fields import Fields
from rattus_dist.evaluation.half_samples import N_GROUPS, count_groups, groups_of, replicates
from rattus_dist.evaluation.ranks import quantile_starts
from rattus_dist.evaluation.rows import EvaluationRows
from rattus_dist.inference.aipw import CONTROL, N_PARTS, PREDICTED, TREATED
from rattus_dist.inference.totals import Cells, measured
from rattus_dist.kernels.blocks import Block
from rattus_dist.kernels.cells import Moments, summarise
from rattus_dist.kernels.compiled import Array
from rattus_dist.settings import settings

N_DECILES = 10
_CURVE_POINTS = 200

_Grouping = tuple[tuple[int, ...], Callable[[Array, Block], Array]]
"""A shape, and what gives each row's flat position in it from its rank."""


@dataclass(frozen=True)
class Ranking:
    runs: Runs
    n_rows: Array
    """(runs, 2): in control, and in the arm."""
    scores: Array


@dataclass(frozen=True)
class Replicated:
    runs: Runs
    """With a first axis of replicates."""
    starts: Array
    """Where its runs begin among the exact ones."""
    n_groups: int


class Ranker:
    """Each method gives a result for each column of ranks, in one pass if their cells fit."""

    def __init__(self, rows: EvaluationRows, lowest_first: bool = False) -> None:
        self._scores = [scores for _, scores in rows.cuts]
        self._orders = [np.arange(len(scores)) for scores in self._scores]
        for order in self._orders if lowest_first else ():
            order[:-1] = order[-2::-1]  # Rows without a score stay last.
        self._rows, self._units, fields = rows, rows.units, rows.fields
        self._arms = [1 + column % (fields.n_arms - 1) for column in range(len(rows.cuts))]
        self._centres = np.full(fields.n_arms, rows.profile.outcome.centre)
        if fields.is_adjusted:
            assert fields.totals is not None
            self._centres += rows.outcome_means - fields.totals.mean_residual
            bounding = rows.blocks.mapped(partial(_bounding, fields))
            scale = measured(bounding, replace(rows.scale, is_binary=False))
            self._units = scale.units(precise=True)

    def exact(self) -> Iterator[Ranking]:
        """One at a time, as each may have a run for every row."""
        scores = [unordered[order] for unordered, order in zip(self._scores, self._orders)]
        n_unscored = 0
        by_rank = self._cells([((len(ordered),), _by_rank) for ordered in scores], "Ranking")
        for cells, arm, ordered in zip(by_rank, self._arms, scores):
            n_unscored = max(n_unscored, int(cells.n[-1, :PREDICTED].sum()))
            yield Ranking(
                self._runs(arm, cells.weight, cells.total), cells.n[:, :PREDICTED], ordered
            )
        if n_unscored:
            warn(f"{n_unscored:,} rows have no score; they are ranked last.")

    def replicated(self, starts: Sequence[Array]) -> list[Replicated]:
        """From each ranking's `coarse_starts`."""
        groupings = [((N_GROUPS, len(start)), partial(_by_group, start)) for start in starts]
        return [
            Replicated(
                self._runs(arm, replicates(cells.weight), replicates(cells.total)),
                start,
                count_groups(cells.n[..., :PREDICTED].sum(axis=1) > 0),
            )
            for arm, cells, start in zip(
                self._arms, self._cells(groupings, "Half-sampling"), starts
            )
        ]

    def _runs(self, arm: int, weight: Array, total: Array) -> Runs:
        return Runs(weight, total, self._centres[[0, arm]])

    def _cells(self, groupings: Sequence[_Grouping], label: str) -> Iterator[Moments]:
        fields = self._rows.fields
        n_parts = N_PARTS if fields.is_adjusted else PREDICTED
        cells = [
            Cells(
                (*shape, n_parts), self._units, partial(_parts, fields, column, arm, order, run_of)
            )
            for column, (arm, order, (shape, run_of)) in enumerate(
                zip(self._arms, self._orders, groupings)
            )
        ]
        # Half of the limit, as the results are held beside the next pass's cells.
        n_passes = -(-sum(16 * prod(cell.shape) for cell in cells) // settings().histogram_bytes)
        for some in even_groups(cells, n_passes):
            for summation, parts in zip(some, self._rows.blocks.run(some, label)):
                yield summarise(summation.shaped(np.concatenate(parts)), self._units)


def _bounding(fields: Fields, block: Block) -> Block:
    """With an outcome that no part of a row's score exceeds."""
    scores = fields.aipw(block)
    return replace(block, outcome=np.abs([scores.residual, *scores.predicted]).max(axis=0))


def _parts(
    fields: Fields,
    column: int,
    arm: int,
    order: Array,
    run_of: Callable[[Array, Block], Array],
    block: Block,
) -> Iterator[tuple[Array, Array, Array]]:
    run = run_of(order[fields.part("ranks", block)[column].astype(np.int64)], block)
    is_treated = block.arm == arm
    part, counts = np.where(is_treated, TREATED, CONTROL), is_treated | (block.arm == 0)
    if fields.is_adjusted:
        scores = fields.aipw(block)
        yield np.where(counts, run * N_PARTS + part, -1), scores.residual, scores.ipw
        yield run * N_PARTS + PREDICTED, scores.predicted[arm - 1], scores.sample_weight
    else:  # The residual is the outcome, and the predicted part, being 0, needs no cells.
        yield np.where(counts, run * PREDICTED + part, -1), block.outcome, block.weight


def _by_rank(ranks: Array, block: Block) -> Array:
    return ranks


def _by_group(starts: Array, ranks: Array, block: Block) -> Array:
    return groups_of(block.key) * len(starts) + np.searchsorted(starts, ranks, "right") - 1


def coarse_starts(weights: Array) -> Array:
    """Even runs, the deciles, and finer runs at the top, where AUTOC puts its weight."""
    tops = weights.sum() / _CURVE_POINTS * 0.7 ** np.arange(1, 20)
    even = [quantile_starts(weights, count) for count in (_CURVE_POINTS, N_DECILES)]
    return np.unique(np.concatenate([np.searchsorted(np.cumsum(weights), tops), *even]))
