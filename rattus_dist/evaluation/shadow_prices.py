"""Prices at which the rows' own best choices keep every limit: the dual of a linear program.

Each pass sums exactly what the rows use at the present prices, and samples the rows, most of all
those that are near another choice. The driver solves a small program for how those should change.
Every pass leaves fewer rows in doubt, until the sample holds them all.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse

from rattus_dist.engines.passes import Blocks
from rattus_dist.errors import DataError
from rattus_dist.evaluation.budget import Offers
from rattus_dist.evaluation.loads import Choices, Room
from rattus_dist.kernels.blocks import Block
from rattus_dist.kernels.compiled import Array
from rattus_dist.kernels.exact import WIDTH, add_exactly, as_floats
from rattus_dist.kernels.hashing import U64, chained
from rattus_dist.models.saved_decision import ShadowPrices
from rattus_dist.reading.sample import Sample, content_hashes

_PASSES_TO_GIVE_UP, _PASSES_TO_AIM_LOWER, _USUAL_PASSES, _MOST_PASSES = 4, 5, 8, 30
_LEAST_ROWS, _ROWS_PER_CELL, _ROWS_AT_ONCE, _ROWS_TO_OUTGROW = 2000, 60, 2**15, 100_000
_MOST_ROWS = 2**18
# Of the gain: the jitter, and what may be left on the table.
_JITTER, _NEAR_ENOUGH = 1e-3, 2e-4
# In usual gains for a usual load. A limit that such a price cannot keep counts as out of reach.
_HIGHEST_PRICE = 1e4
# The program leaves a few rows exactly torn. This tips them to the choice that uses less, and in a
# count the row beyond the last must be the torn one.
_NUDGE, _PART_OF_A_ROW, _LEAST_PART = 1e-9, 0.1, 1e-5
_BOOST = 8.0


class UnmetLimitsError(DataError):
    def __init__(self, message: str, cells: Array) -> None:
        super().__init__(message)
        self.cells = cells


@dataclass
class _Survey:
    sums: Array
    """By cell, what is used and how many rows there are. Last come the gain and the treated."""
    near: Sample
    """By a draw times the row's gap to its next best choice."""
    even: Sample
    """By that draw alone."""

    def sampled(self) -> tuple[Choices, Array, Array]:
        """The rows, their actions, and how many rows each stands for."""
        near, even = (
            np.inf if sample.is_complete else sample.hashes[-1:].view(float)[0]
            for sample in (self.near, self.even)
        )
        is_new = self.even.columns[-1] * self.even.hashes.view(float) > near
        *parts, actions, gaps, counts = (
            np.concatenate([first, second[is_new]])
            for first, second in zip(*([*s.columns, s.counts] for s in (self.near, self.even)))
        )
        choices = Choices._make(np.moveaxis(part, 0, -1) for part in parts)
        return choices, actions, counts / np.maximum(near / gaps, even).clip(max=1)


def _surveyed(
    offers_of: Callable[[Block], Offers],
    shadow: ShadowPrices,
    boosts: Array,
    number: int,
    size: int,
    blocks: Iterator[Block],
) -> Iterator[_Survey]:
    survey = _no_survey(len(shadow.prices), size)
    for block in blocks:
        for first in range(0, len(block), _ROWS_AT_ONCE):
            offers = offers_of(block.take(np.arange(first, min(first + _ROWS_AT_ONCE, len(block)))))
            _add(survey, offers, shadow, boosts, number)
    yield _merged(len(shadow.prices), size, iter([survey]))


def _add(survey: _Survey, offers: Offers, shadow: ShadowPrices, boosts: Array, number: int) -> None:
    choices = Choices.from_offers(offers, shadow.groups)
    net = choices.net(shadow.prices, shadow.jitter)
    actions, ones = net.argmax(axis=0), np.ones(net.shape[1])
    chosen = actions, np.arange(len(actions))
    for cells, used in zip(choices.cells, choices.used(actions)):
        add_exactly(np.array([used, ones]), cells, survey.sums)
    gained = np.array([np.nan_to_num(choices.gains[chosen], posinf=0), actions > 0])
    add_exactly(gained, np.full(len(actions), len(survey.sums) - 1), survey.sums)

    best, net[chosen] = net[chosen], -np.inf
    gaps = (best - net.max(axis=0)).clip(1e-200) / np.append(boosts, 1)[choices.cells].prod(axis=0)
    # Rows that share a draw must be alike in all that is sampled.
    numbers = [*choices.gains, *choices.loads.reshape(-1, len(actions)), *choices.cells]
    words = content_hashes(chained(offers.lots.astype(U64), number), numbers, np.empty((0, 0)))
    draws, has_choice = (1 + (words >> U64(11))) / 2.0**53, np.flatnonzero(np.isfinite(gaps))

    def columns(at: Array) -> list[Array]:
        return [np.moveaxis(part[..., has_choice[at]], -1, 0) for part in (*choices, actions, gaps)]

    survey.near.add((draws * gaps)[has_choice].view(U64), columns)
    survey.even.add(draws[has_choice].view(U64), columns)


def _no_survey(n_cells: int, size: int) -> _Survey:
    return _Survey(np.zeros((n_cells + 1, 2, WIDTH), np.int64), Sample(size), Sample(size // 4))


def _merged(n_cells: int, size: int, surveys: Iterator[_Survey]) -> _Survey:
    total = _no_survey(n_cells, size)
    for survey in surveys:
        total.sums += survey.sums
        total.near.absorb(survey.near)
        total.even.absorb(survey.even)
    return _Survey(total.sums, total.near.settle(), total.even.settle())


@dataclass(frozen=True)
class _Program:
    """For the sampled rows. All others keep their actions."""

    rows: Choices
    actions: Array
    weights: Array
    room: Room
    jitter: float
    slack: Array
    """By cell, with the present actions."""

    def changes(self, actions: Array) -> Array:
        """By cell, in what is used."""
        moves = self.weights * (self.rows.used(actions) - self.rows.used(self.actions))
        return np.bincount(self.rows.cells.ravel() + 1, moves.ravel(), len(self.slack) + 1)[1:]

    @property
    def usual_loads(self) -> Array:
        """By cell."""
        sizes = np.abs(self.rows.loads).reshape(len(self.rows.loads), -1)
        usual = sizes.sum(axis=1) / np.count_nonzero(sizes, axis=1).clip(1)
        return np.where(usual > 0, usual, 1.0)[self.room.owners]

    @property
    def _parts_of_a_row(self) -> Array:
        """By cell. A count's is more than those of any counts within it add up to."""
        counts = np.where(self.room.are_counts, self.room.bounds, 0)
        parts = _PART_OF_A_ROW * (counts / counts.max(initial=1)) ** 1.5
        return np.asarray(parts.clip(_LEAST_PART) * self.room.are_counts)

    def solved(self, prices: Array, lowest: Array) -> tuple[Array, Array]:
        """The best prices, and the cells that stand in each other's way if some limit is unmet."""
        from scipy.optimize import linprog  # Slow to import.

        rows, usual, n_cells = self.rows, self.usual_loads, len(prices)
        net, each = rows.net(prices, self.jitter), np.arange(len(self.actions))
        gaps = net[self.actions, each] - net
        gaps[self.actions, each] = np.inf
        others, at = np.nonzero(np.isfinite(gaps))
        moves = rows.loads[:, others, at] - rows.used(self.actions)[:, at]
        cells, columns = rows.cells[:, at], np.broadcast_to(np.arange(len(at)), moves.shape)
        used = (moves != 0) & (cells >= 0)
        uses = sparse.csr_array(
            (moves[used] / usual[cells[used]], (cells[used], columns[used])), (n_cells, len(at))
        )
        highest = np.maximum(_HIGHEST_PRICE * self.jitter / _JITTER / usual, 2 * prices)
        # A variable is how many of a row's like change. Then come each cell's slack and excess.
        costs = np.concatenate(
            [gaps[others, at], (prices - lowest) * usual, (highest - prices) * usual]
        )
        unit = max(float(np.median(gaps.min(axis=0))), 1e-2 * self.jitter, 1e-9 * costs.max())
        one_each = sparse.csr_array((np.ones(len(at)), (at, columns[0])), (len(each), len(costs)))
        solution = linprog(
            costs / unit,
            A_ub=one_each,
            b_ub=self.weights,
            A_eq=sparse.hstack([uses, sparse.eye(n_cells), -sparse.eye(n_cells)]),
            b_eq=(self.slack + self._parts_of_a_row) / usual,
            bounds=np.column_stack(
                [0 * costs, np.append(self.weights[at], [np.inf] * 2 * n_cells)]
            ),
            method="highs-ds",
        )
        if not solution.success:  # The repair alone then moves the prices.
            return prices, np.zeros(n_cells, bool)
        found = prices - solution.eqlin.marginals * unit / usual
        found = np.where(found > lowest + 1e-12 * highest, found * (1 + _NUDGE), lowest)
        return found, (solution.x[-n_cells:] > 1e-6).any() & (found > highest / 100)

    def repaired(self, prices: Array, tolerance: Array) -> tuple[Array, Array]:
        """Raised, one at a time, until whole rows keep the limits. Also gives the `changes`."""
        rows, prices, usual = self.rows, prices.copy(), self.usual_loads
        net, owners = rows.net(prices, self.jitter), self.room.owners
        is_stuck = np.zeros(len(prices), bool)
        for _ in range(20 + 5 * len(prices)):
            excess = (
                (changes := self.changes(actions := net.argmax(axis=0))) - self.slack - tolerance
            )
            if excess[cell := np.argmax(excess * ~is_stuck / usual)] <= 0 or is_stuck[cell]:
                break
            at = np.flatnonzero(rows.cells[owners[cell]] == cell)
            loads, own = rows.loads[owners[cell]][:, at], (actions[at], np.arange(len(at)))
            saved = loads[own] - loads
            with np.errstate(all="ignore"):
                rises = np.where(saved > 0, (net[:, at][own] - net[:, at]) / saved, np.inf)
            freed = self.weights[at] * saved[rises.argmin(axis=0), own[1]]
            rises = rises.min(axis=0)
            if not len(order := np.argsort(rises, kind="stable")[: np.isfinite(rises).sum()]):
                is_stuck[cell] = True
                continue
            enough = rises[
                order[min(np.searchsorted(freed[order].cumsum(), excess[cell]), len(order) - 1)]
            ]
            step = self.jitter / usual[cell]
            rise = min(
                (enough + rises[rises > enough].min(initial=np.inf)) / 2, enough + 100 * step
            )
            prices[cell] += rise
            net[:, at] -= rise * loads
        return prices, changes


def _unmet(room: Room, cells: Array) -> UnmetLimitsError:
    names = list(map(room.name, np.flatnonzero(cells).tolist()))
    named = "; ".join(names[:8]) + f"; and {len(names) - 8} more" * (len(names) > 8)
    remedy = "Loosen one of them." if names[1:] else "Loosen it."
    return UnmetLimitsError(
        f"No list keeps the limit{'s' * bool(names[1:])} on: {named}. {remedy}", cells
    )


def find_prices(
    blocks: Blocks, offers_of: Callable[[Block], Offers], room: Room, least: ShadowPrices | None
) -> ShadowPrices:
    """The lowest that keep the limits, and none under those of `least`."""
    bounds = np.where(room.are_counts, np.floor(room.bounds + 1e-9), room.bounds)
    prices = lowest = room.prices_from(least) if least else np.zeros(len(bounds))
    jitter, tolerance = least.jitter if least else 0.0, 1e-13 * np.abs(bounds)
    # A larger sample takes longer to solve, but saves passes, which a large table pays more for.
    growth = np.clip(blocks.fingerprint.n_rows / _ROWS_TO_OUTGROW, 1, 256) ** 0.25
    size, boosts = int(growth * (_LEAST_ROWS + _ROWS_PER_CELL * len(bounds))), np.ones(len(bounds))
    best, most_gain, expected, n_unmet = None, -np.inf, np.full(len(bounds), np.nan), 0
    for number in range(_MOST_PASSES):
        shadow = ShadowPrices(room.groups, tuple(prices.tolist()), jitter)
        surveys = blocks.tasks.map(partial(_surveyed, offers_of, shadow, boosts, number, size))
        merge = partial(_merged, len(bounds), size)
        survey = surveys.reduce(merge, 400 * size * len(room.groups), "Pricing the limits")
        sums = as_floats(survey.sums)
        (used, n_rows), (gain, n_treated) = sums[:-1].T, sums[-1]
        is_broken, forgone = used > bounds + tolerance, (prices - lowest) * (bounds - used)
        if not is_broken.any():
            if not number:
                return least or shadow
            best, most_gain = (shadow, gain) if gain > most_gain else (best, most_gain)
            enough = _NEAR_ENOUGH * abs(gain) * (1 if number < _USUAL_PASSES else 10)
            if forgone.sum() <= enough or np.allclose(used, expected, 1e-9, 0):
                break
        if not len(survey.near.hashes):
            raise _unmet(room, is_broken)
        rows, actions, weights = survey.sampled()
        if not jitter:
            usual = (
                gain / n_treated if gain > 0 else np.abs(rows.gains[np.isfinite(rows.gains)]).mean()
            )
            jitter = float(np.float32(_JITTER * (usual or 1.0)))
        # The next sample leans towards the cells that bind, and most of all towards the small.
        does_bind = is_broken | (prices > lowest)
        boosts = np.where(does_bind, _BOOST * n_rows.max() / n_rows.clip(1), 1)
        margins = np.abs(used - expected) * is_broken if number >= _PASSES_TO_AIM_LOWER else 0
        aims = np.maximum(bounds - margins, bounds.clip(max=0))
        program = _Program(rows, actions, weights, room, jitter, aims - used)
        prices, in_the_way = program.solved(prices, lowest)
        prices, changes = program.repaired(prices, tolerance / 2)
        expected = used + changes
        size = min(2 * size, max(size, _MOST_ROWS)) if number >= _USUAL_PASSES else size
        # Unless a limit asks for a fall, treating no one keeps them all.
        is_unmet = (bounds < 0).any() and in_the_way.any() and (expected > bounds + tolerance).any()
        n_unmet = (n_unmet + 1) * bool(is_unmet)
        if best is None and n_unmet >= (1 if survey.near.is_complete else _PASSES_TO_GIVE_UP):
            raise _unmet(room, in_the_way)
    if best is None:
        raise _unmet(room, is_broken | in_the_way)
    return best
