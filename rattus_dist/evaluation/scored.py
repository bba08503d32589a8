"""Scored rows as blocks, and their cells by any grouping. No score leaves the workers."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from rattus_dist import progress
from rattus_dist.engines.base import Partitions, Table
from rattus_dist.engines.passes import Blocks
from rattus_dist.engines.summations import Summation
from rattus_dist.kernels.blocks import Block
from rattus_dist.kernels.cells import Lanes, Moments, add_rows, summarise
from rattus_dist.kernels.compiled import Array
from rattus_dist.models.base import Model
from rattus_dist.reading.arms import Arms, columns_by_arm, require_same_arms
from rattus_dist.reading.binning import cut_numbers
from rattus_dist.reading.encoding import encode_table
from rattus_dist.reading.profile import Profile, no_values, profile_table
from rattus_dist.reading.roles import Roles, checked_control

# Scores are told apart exactly up to this many distinct rows, and by as many quantiles beyond.
SCORE_SAMPLE = 2**16

Values = Callable[[pa.RecordBatch], Array]
"""Gives (columns, rows) for a batch."""


@dataclass(frozen=True)
class Grouping:
    shape: tuple[int, ...]
    cell_of: Callable[[Block], Array]
    """Each row's flat position in `shape`, or -1 to leave it out."""
    outcome_at: int | None = None
    """Which of the values to sum in the place of the outcome."""


class _Cells(Summation):
    def __init__(self, grouping: Grouping, units: Lanes) -> None:
        self._grouping, self._units = grouping, units
        self.shape = (1 + int(np.prod(grouping.shape)), len(units))

    def add(self, block: Block, total: Array) -> None:
        cell_of, at = self._grouping.cell_of(block).astype(np.int64) + 1, self._grouping.outcome_at
        add_rows(
            block.outcome if at is None else block.values[at],
            block.weight,
            cell_of,
            self._units,
            total.reshape(-1),
        )


@dataclass(frozen=True)
class Scored:
    blocks: Blocks
    units: Lanes
    profile: Profile
    arms: Arms
    rank_scores: list[Array]
    """If the values are ranks: for each column, the score at each rank."""
    is_adjusted: bool = False
    """Whether the ranks are followed by an outcome for each treated arm against control."""

    def outcome_at(self, arm: int) -> int | None:
        return len(self.rank_scores) + arm - 1 if self.is_adjusted else None

    def raw_cells(self, groupings: Sequence[Grouping], label: str) -> list[Array]:
        totals = self.blocks.run([_Cells(grouping, self.units) for grouping in groupings], label)
        pairs = zip(totals, groupings)
        return [np.concatenate(parts)[1:].reshape(*one.shape, -1) for parts, one in pairs]

    def cells(self, groupings: Sequence[Grouping], label: str) -> list[Moments]:
        return [summarise(cells, self.units) for cells in self.raw_cells(groupings, label)]


Cuts = list[tuple[Array, Array]]
"""For each column of scores, the edges between its ranks, and the score at each rank."""


def cut_scores(profile: Profile) -> Cuts:
    sample = profile.features
    found = (cut_numbers(scores, sample.counts, sample.size) for scores in sample.columns)
    return [(edges, np.append(means[::-1], np.nan)) for edges, means in found]


def ranks_of(scores: Array, cuts: Cuts) -> Array:
    """0 for the highest scores. Rows without a score come last."""
    ranks = [
        np.where(np.isnan(own), len(edges) + 1, len(edges) - np.searchsorted(edges, own))
        for own, (edges, _) in zip(scores, cuts)
    ]
    return np.array(ranks, np.uint32)


def _ranks(values: Values, order: list[int], cuts: Cuts, batch: pa.RecordBatch) -> Array:
    return ranks_of(values(batch)[order], cuts)


def sample_size(table: Table) -> int:
    return max(SCORE_SAMPLE, table.rows_in_memory)


@contextmanager
def first_scan(
    table: Table, roles: Roles, scores: Values | None
) -> Iterator[tuple[Partitions, Profile]]:
    """The profile, with a sample of any `scores`, and the batches for the second scan."""
    with progress.job(), table.scan(roles.columns) as once:
        batches = once.reusable()
        sampled = (1, no_values) if scores is None else (sample_size(table), scores)
        profile = profile_table(batches, roles, *sampled)
        profile.warn()
        yield batches, profile


def model_scores(
    models: Sequence[Model], names: Sequence[Sequence[str]], batch: pa.RecordBatch
) -> Array:
    """Each model's effect of each arm against control. `names` are its features in the batch."""
    pairs = zip(models, names)
    return np.vstack(
        [one.predict_versus_control(one.binning.encode(batch, own)).T for one, own in pairs]
    )


@contextmanager
def scored_blocks(
    table: Table,
    roles: Roles,
    values: Values,
    value_bytes: int,
    *,
    arms: Arms | None,
    control: Any = None,
    as_ranks: bool = False,
    needs_keys: bool = True,
    labels: Sequence[str | None] = (),
) -> Iterator[Scored]:
    """The two scans of a fit, with `values` in the place of bin codes.

    With `labels`, the columns of `values` are put in the order of the treated arms that these name.
    """
    with first_scan(table, roles, values if as_ranks else None) as (batches, profile):
        if arms is None:
            arms = profile.found_arms(checked_control(table, roles, control))
        require_same_arms(profile.arms, arms, str(roles.treatment))
        rank_scores = []
        if as_ranks:
            order = list(range(len(cuts := cut_scores(profile))))
            if len(labels) == len(arms) - 1 > 1:
                order = columns_by_arm(labels, arms.values[1:], "score")
            cuts = [cuts[j] for j in order]
            values, rank_scores = partial(_ranks, values, order, cuts), [one for _, one in cuts]
        blocks, scale = encode_table(batches, profile, arms, values, value_bytes, needs_keys)
        yield Scored(blocks, scale.units(precise=True), profile, arms, rank_scores)
