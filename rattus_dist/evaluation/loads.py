"""What each action would use of each limit, and the choices that prices on those give."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from itertools import compress
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from rattus_dist.batches import resized
from rattus_dist.engines.base import Table
from rattus_dist.errors import DataError, listing
from rattus_dist.evaluation.budget import Offers
from rattus_dist.kernels.compiled import Array
from rattus_dist.limits import DRAW_MODULUS, JITTER_FACTORS, MAX_LIMITS
from rattus_dist.models.saved_decision import Limit, ShadowPrices
from rattus_dist.reading.columns import labels

OVERALL = ("",)
Groups = tuple[tuple[str, ...], ...]
"""As `ShadowPrices` has them."""


class Loads(NamedTuple):
    amounts: Array
    """(limits, treated arms, rows)."""
    groups: Array
    """(limits, rows): their `group_codes`, or 0 where the limit is overall."""


def group_codes(array: pa.Array, name: str) -> Array:
    """A hash of each label, short enough for a float."""
    if ((column := labels(array)).indices == len(column.levels)).any():
        raise DataError(f"A limit is by {name!r}, which is null in some rows. Give those a label.")
    return column.short_hashes(53).astype(float)


@lru_cache(64)
def _sorted_codes(groups: tuple[str, ...]) -> tuple[Array, Array]:
    codes = group_codes(pa.array(groups, pa.string()), "")
    return np.sort(codes), np.argsort(codes)


def cells_of(loads: Loads, groups: Groups) -> Array:
    """(limits, rows). A group that is not among those gets -1."""
    cells, first = np.empty(loads.groups.shape, np.int64), 0
    for own, codes, of_limit in zip(cells, loads.groups, groups):
        if codes.any():
            known, order = _sorted_codes(of_limit)
            at = np.searchsorted(known, codes).clip(max=len(known) - 1)
            own[:] = np.where(known[at] == codes, first + order[at], -1)
        else:
            own[:] = first
        first += len(of_limit)
    return cells


class Choices(NamedTuple):
    """Of some rows, along the last axis. Actions start with doing nothing."""

    gains: Array
    draws: Array
    """From 0 to 1, by action."""
    loads: Array
    cells: Array

    @classmethod
    def from_offers(cls, offers: Offers, groups: Groups) -> "Choices":
        gains = np.pad(np.where(np.isnan(offers.gains), -np.inf, offers.gains), ((1, 0), (0, 0)))
        factors = np.array([0, *JITTER_FACTORS[1 : len(gains)]])[:, None]
        loads = np.pad(offers.loads.amounts, ((0, 0), (1, 0), (0, 0)))
        draws = factors * offers.lots % DRAW_MODULUS / DRAW_MODULUS
        return cls(gains, draws, loads, cells_of(offers.loads, groups))

    def charges(self, prices: Sequence[float] | Array) -> Array:
        by_cell = np.append(prices, 0.0)
        return np.asarray(
            sum(by_cell[cells] * loads for cells, loads in zip(self.cells, self.loads))
        )

    def net(self, prices: Sequence[float] | Array, jitter: float) -> Array:
        return np.asarray(self.gains - jitter * self.draws - self.charges(prices))

    def used(self, actions: Array) -> Array:
        """(limits, rows)."""
        return self.loads[:, actions, np.arange(len(actions))]


def used_by_cell(loads: Loads, groups: Groups, actions: Array) -> Iterator[tuple[Array, Array]]:
    """For each limit: the rows' cells, and what their actions use of them."""
    used = loads.amounts[:, actions - 1, np.arange(len(actions))] * (actions > 0)
    return zip(cells_of(loads, groups), used)


def actions_at(offers: Offers, shadow: ShadowPrices) -> Array:
    return (
        Choices.from_offers(offers, shadow.groups).net(shadow.prices, shadow.jitter).argmax(axis=0)
    )


@dataclass(frozen=True)
class Room:
    """The limits of one table, by cell."""

    limits: Sequence[Limit | None]
    """None is the budget."""
    groups: Groups
    bounds: Array

    @classmethod
    def from_limits(
        cls, limits: Sequence[Limit], levels: Mapping[str, tuple[str, ...]], budget: float | None
    ) -> "Room":
        """`levels` are the table's, of each column that a limit is by."""
        by_limit: list[Mapping[str, float]] = [] if budget is None else [{"": budget}]
        for limit in limits:
            groups, most = OVERALL if limit.by is None else levels[limit.by], limit.most
            by_limit.append(most if isinstance(most, Mapping) else dict.fromkeys(groups, most))
            if lacking := [group for group in groups if group not in by_limit[-1]]:
                raise DataError(
                    f"The limit on {limit.subject} has no number for {listing(lacking)} in "
                    f"{limit.by!r}; it has {listing(by_limit[-1])}."
                )
        if sum(map(len, by_limit)) > MAX_LIMITS:
            raise DataError(f"The limits have over {MAX_LIMITS:,} groups in all. Join some groups.")
        bounds = np.array([most for bounds in by_limit for most in bounds.values()], float)
        return cls([*[None] * (budget is not None), *limits], tuple(map(tuple, by_limit)), bounds)

    @property
    def owners(self) -> Array:
        """By cell, its limit's place."""
        return np.repeat(np.arange(len(self.groups)), list(map(len, self.groups)))

    @property
    def are_counts(self) -> Array:
        return np.array([bool(limit and not limit.outcome) for limit in self.limits])[self.owners]

    @property
    def cells(self) -> list[tuple[Limit | None, str]]:
        return [
            (limit, group) for limit, groups in zip(self.limits, self.groups) for group in groups
        ]

    def times(self, share: float) -> "Room":
        return replace(self, bounds=self.bounds * share)

    def share_for(self, used: Array) -> float:
        """The largest of some actions, drawn at random, that is expected to keep every limit."""
        share = np.min(self.bounds[used > 0] / used[used > 0], initial=1.0)
        return (
            float(share)
            if share > 0 and (share * used <= self.bounds + 1e-9 * abs(self.bounds)).all()
            else 0.0
        )

    def name(self, cell: int) -> str:
        limit, group = self.cells[cell]
        where = f" where {limit.by} is {group}" if limit and limit.by else ""
        return "the budget" if limit is None else limit.subject + where

    def prices_from(self, shadow: ShadowPrices) -> Array:
        """Those of another table's cells, where it had them."""
        known = dict(zip(_named_cells(shadow.groups), shadow.prices))
        return np.array([known.get(cell, 0.0) for cell in _named_cells(self.groups)])

    def marked_in(self, shadow: ShadowPrices, mask: Array) -> Array:
        """A mask of these cells, as one of another table's."""
        marked = set(compress(_named_cells(self.groups), mask))
        return np.array([cell in marked for cell in _named_cells(shadow.groups)])


def _named_cells(groups: Groups) -> list[tuple[int, str]]:
    return [(owner, group) for owner, of_limit in enumerate(groups) for group in of_limit]


def _levels(name: str, batches: Iterator[pa.RecordBatch]) -> Iterator[set[str]]:
    found = set[str]()
    for batch in resized(batches):
        column = labels(batch[name])
        used = np.unique(column.indices[column.indices < len(column.levels)])
        if len(found) <= MAX_LIMITS:
            found.update(column.levels.take(used[: MAX_LIMITS + 1]).to_pylist())
    yield found


def levels_in(table: Table, name: str) -> tuple[str, ...]:
    """One scan of that column."""
    with table.scan([name]) as batches:
        by_task = batches.bunched().map(partial(_levels, name)).collect("Finding the groups")
    return tuple(sorted(set().union(*by_task)))
