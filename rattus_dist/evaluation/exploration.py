"""Drawing some rows' actions otherwise than the best, so that a list is the next experiment.

An action's *gap* is how much less than the best it is expected to gain, with the budget's money at
its price. A small gap is both a doubtful ranking and a cheap mistake, so the chance falls with it,
as in Foster and Rakhlin (2020), "Beyond UCB", down to a floor. The chances are linear in their
rates, so a few sums give those, in SQL too.
"""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from rattus_dist.evaluation.audience import Audience
from rattus_dist.evaluation.budget import NO_CUTOFF, Offers, parts_of
from rattus_dist.evaluation.choosing import Cutoff, charges, choose_actions
from rattus_dist.evaluation.fields import Forecast
from rattus_dist.evaluation.loads import Choices
from rattus_dist.evaluation.lots import control_draws, exploring_draws
from rattus_dist.evaluation.prices import Choice, Prices
from rattus_dist.evaluation.shadow_prices import UnmetLimitsError
from rattus_dist.inference.totals import Summands, Totals, summed
from rattus_dist.kernels.blocks import Block
from rattus_dist.kernels.compiled import Array
from rattus_dist.limits import FIRST_IN_LINE, MOST_EXPLORED
from rattus_dist.models.saved_decision import (
    EXPLORED_EVENLY,
    EXPLORING_REACH,
    GAP_BINS,
    GAP_OFFSET,
    GAP_RANGE,
    Rates,
    ShadowPrices,
)

# Of what the list uses of a limit, the most that draws may take over.
_MOST_TAKEN = 0.5


@dataclass(frozen=True)
class Draw:
    """Of some rows. Its arrays are (actions, rows), and start with doing nothing."""

    prices: Prices
    choice: Choice
    rates: Rates
    forecast: Forecast
    amounts: Array
    lots: Array

    @cached_property
    def _by_model(self) -> Offers:
        return self.prices.offers(self.forecast, self.amounts, self.lots)

    @cached_property
    def _chosen(self) -> Offers:
        if self.choice is None:
            return self._by_model
        return self.prices.offers(self.forecast, self.amounts, self.lots, self.choice)

    @cached_property
    def is_held_back(self) -> Array:
        """Whether each row is of the control group."""
        share = self.prices.exploration.control_group
        return control_draws(self.lots) < share if share else np.zeros(self.lots.shape[1], bool)

    @property
    def unexplored_offers(self) -> Offers:
        return self._chosen._replace(gains=np.where(self.is_held_back, -np.inf, self._chosen.gains))

    @cached_property
    def costs(self) -> Array:
        return np.pad(self._by_model.costs, ((1, 0), (0, 0)))

    @cached_property
    def gains(self) -> Array:
        """As the model expects them, and 0 where it does not know or the action is closed."""
        return np.pad(np.nan_to_num(self._by_model.gains, neginf=0), ((1, 0), (0, 0)))

    @cached_property
    def is_best(self) -> Array:
        return self._marked(choose_actions(self._chosen, self.rates.cutoff))

    def _marked(self, actions: Array) -> Array:
        return np.asarray(np.arange(len(self.costs))[:, None] == actions)

    def over_best(self, by_action: Array) -> Array:
        return np.asarray(by_action - (by_action * self.is_best).sum(axis=0))

    @cached_property
    def _is_other(self) -> Array:
        floors = self.prices.given(self.amounts, np.zeros(self.lots.shape[1], np.int64))
        is_open = ~np.isneginf(self._by_model.gains)
        is_open &= np.arange(1, len(self.costs))[:, None] > floors
        return np.pad(is_open, ((1, 0), (0, 0)), constant_values=True) & ~self.is_best

    @cached_property
    def evenly(self) -> Array:
        return _at_most_one(self._is_other)

    @cached_property
    def evenly_cheaper(self) -> Array:
        return _at_most_one(self._is_other & (self.over_best(self.costs) <= 0))

    @cached_property
    def gaps(self) -> Array:
        """If the model was overruled, they say nothing, and are all 0."""
        net = self.gains - charges(self._by_model, self.rates.cutoff)
        return np.maximum(-self.over_best(net), 0) * (self.choice is None)

    @property
    def least_gaps(self) -> Array:
        return np.where(self._is_other, self.gaps, np.inf).min(axis=0).clip(*GAP_RANGE)

    @cached_property
    def nearness(self) -> Array:
        ratios = (self.gaps.clip(*GAP_RANGE) / self.rates.reach).clip(max=1e3)
        return _at_most_one(self._is_other / (1 + ratios**4))

    @cached_property
    def under_limits(self) -> Choices:
        assert isinstance(self.rates.cutoff, ShadowPrices)
        return Choices.from_offers(self._by_model, self.rates.cutoff.groups)

    @property
    def _room(self) -> Array | float:
        if not self.rates.room:
            return 1.0
        factors, (_, _, loads, cells) = np.append(self.rates.room, 1), self.under_limits
        each = (
            np.where(self.over_best(load) > 0, factors[at], 1) for load, at in zip(loads, cells)
        )
        return np.asarray(np.min(list(each), axis=0))

    @cached_property
    def forced_chances(self) -> Array:
        """That a row is given an action, whatever the budget's cutoff then turns out to be."""
        rates = self.rates
        chances = rates.floor * self.evenly + rates.peak * self.nearness
        raised = chances + rates.cheaper * (MOST_EXPLORED * self.evenly_cheaper - chances)
        chances = (
            np.where(self.over_best(self.costs) > 0, rates.dearer * chances, raised) * self._room
        )
        # A row near that cutoff may lose its best action, which needs its floor then too.
        return np.asarray(chances + self.is_best * rates.floor * (1 - chances.sum(axis=0)))

    @cached_property
    def offers(self) -> Offers:
        """A row that is drawn has one offer, which the budget pays for before all others."""
        draws = exploring_draws(self.lots, self.prices.exploration.list_id)
        drawn = (self.forced_chances.cumsum(axis=0) <= draws).sum(axis=0) * ~self.is_held_back
        costs = self._chosen.costs
        first = np.inf if self.prices.limits else 2 * FIRST_IN_LINE * costs + (costs == 0)
        forced = np.where(self._marked(drawn)[1:], first, -np.inf)
        return self._chosen._replace(gains=np.where(drawn > len(costs), self._chosen.gains, forced))

    def chances(self, cutoff: Cutoff) -> Array:
        """Of each action, over the draws and the control group."""
        chances = self.forced_chances
        ratio, lot = (0, 0) if isinstance(cutoff, ShadowPrices) else parts_of(cutoff)
        left = 1 - chances.sum(axis=0)
        if ratio >= FIRST_IN_LINE:  # The budget did not even pay for all that were drawn.
            chances = chances * ((self.costs == 0) | (self.lots[0] > lot))
        chances = chances + left * self._marked(choose_actions(self._chosen, cutoff))
        chances *= 1 - self.prices.exploration.control_group
        chances[0] = np.maximum(1 - chances[1:].sum(axis=0), 0)
        return np.asarray(chances)

    def chances_by_arm(self, cutoff: Cutoff) -> Array:
        """For doses, doing nothing is each row's least."""
        chances, rows = self.chances(cutoff), np.arange(self.lots.shape[1])
        at_floor, chances[0] = chances[0].copy(), 0
        chances[self.prices.given(self.amounts, np.zeros_like(rows)), rows] += at_floor
        return chances


def _at_most_one(weights: Array) -> Array:
    return np.asarray(weights / weights.sum(axis=0).clip(1))


def draw_in(audience: Audience, prices: Prices, choice: Choice, rates: Rates) -> partial[Draw]:
    return partial(_draw_in, audience.inputs, prices, choice, rates)


def _draw_in(
    inputs: partial[tuple[Forecast, Array, Array]],
    prices: Prices,
    choice: Choice,
    rates: Rates,
    block: Block,
) -> Draw:
    return Draw(prices, choice, rates, *inputs(block))


def _offers(draw_of: partial[Draw], block: Block) -> Offers:
    return draw_of(block).offers


def _unexplored_offers(draw_of: partial[Draw], block: Block) -> Offers:
    return draw_of(block).unexplored_offers


def drawn_actions(draw_of: partial[Draw], cutoff: Cutoff, block: Block) -> Array:
    return choose_actions(draw_of(block).offers, cutoff)


def _bin_of(gaps: Array) -> Array:
    return np.floor(GAP_BINS * np.log2(gaps) + GAP_OFFSET).astype(np.int64)


_FIRST_BIN, _LAST_BIN = _bin_of(np.array(GAP_RANGE)).tolist()


def _gap_summands(draw_of: partial[Draw], block: Block) -> Summands:
    draw = draw_of(block)
    bins = np.where(draw.is_held_back, -1, _bin_of(draw.least_gaps) - _FIRST_BIN)
    yield bins, np.sum([draw.is_best, draw.is_best * draw.costs, draw.evenly], axis=1)


def _rate_summands(draw_of: partial[Draw], block: Block) -> Summands:
    draw = draw_of(block)
    added = draw.over_best(draw.costs)
    factors = [added > 0, added <= 0, added.clip(0), (-added).clip(0)]
    shapes = draw.evenly, draw.nearness, draw.evenly_cheaper
    by_action = [shape * factor for shape in shapes for factor in factors]
    yield -1 * draw.is_held_back, np.sum(by_action, axis=1)


class Gaps(NamedTuple):
    """Of the list that explores nothing, outside the control group."""

    cutoff: Cutoff
    counts: Array
    """Of the rows, by the bin of their least gap."""
    slack: float
    """Of the budget."""
    n_open: float
    """The rows that have another action."""

    def reach(self, share: float) -> float:
        at = np.searchsorted(self.counts.cumsum(), EXPLORING_REACH * share * self.counts.sum())
        return float(2 ** ((_FIRST_BIN + at + 1 - GAP_OFFSET) / GAP_BINS))


def _spare(audience: Audience, prices: Prices) -> float | None:
    """Beside limits, a budget is one of them."""
    return (
        None
        if prices.limits or (spare := audience.spare(prices)) is None
        else spare / audience.scale
    )


def gaps_in(
    audience: Audience, prices: Prices, choice: Choice, cutoff: Cutoff | None = None
) -> Gaps:
    """The `cutoff` of a list with no control group saves some passes, if there is none."""
    spare = _spare(audience, prices)
    is_priced = isinstance(cutoff, ShadowPrices) == bool(prices.limits)
    if cutoff is None or not is_priced or prices.exploration.control_group:
        offers = partial(_unexplored_offers, draw_in(audience, prices, choice, Rates()))
        cutoff = audience.cutoff_for(prices, offers)
    summands = partial(_gap_summands, draw_in(audience, prices, choice, Rates(cutoff)))
    totals = Totals((_LAST_BIN - _FIRST_BIN + 1, 3), summands)
    counts, spent, n_open = summed(audience.blocks, [totals], "Drawing")[0].T
    slack = np.inf if spare is None else max(spare - spent.sum(), 0)
    return Gaps(cutoff, counts, slack, n_open.sum())


def _solved(rates: Rates, share: float, gaps: Gaps, sums: Array) -> Rates:
    """`exporting.sql_draws` does the same."""
    evenly, near, only_cheaper = sums.reshape(3, 4)
    n_open, n_near = max(gaps.n_open, 1), max(near[0] + near[1], 1e-30)
    n_drawn = min(share * gaps.counts.sum(), MOST_EXPLORED * gaps.n_open)
    highest = (MOST_EXPLORED * n_open - n_drawn) / max(n_open - n_near, 1e-30)
    peak = min((1 - EXPLORED_EVENLY) * n_drawn / n_near, highest)
    floor = (n_drawn - peak * n_near) / n_open
    n_dearer, n_cheaper, added, saved = floor * evenly + peak * near
    dearer, cheaper = 1.0, 0.0
    if (
        excess := added - saved - gaps.slack
    ) > 0:  # Some draws move from dearer actions to cheaper.
        more, more_saved = MOST_EXPLORED * only_cheaper[[1, 3]] - [n_cheaper, saved]
        cheaper = min(excess / max(added * more / n_dearer + more_saved, 1e-30), 1.0)
        dearer = min((gaps.slack + saved + cheaper * more_saved) / added, 1.0)
    return Rates(
        rates.cutoff, rates.reach, float(floor), float(peak), float(dearer), float(cheaper)
    )


def rates_for(
    audience: Audience, prices: Prices, choice: Choice, gaps: Gaps, shares: list[float]
) -> list[Rates]:
    """In one pass."""
    starts = [Rates(gaps.cutoff, gaps.reach(share)) for share in shares]
    draws = (draw_in(audience, prices, choice, start) for start in starts)
    totals = [Totals((1, 12), partial(_rate_summands, draw_of)) for draw_of in draws]
    by_share = zip(starts, shares, summed(audience.blocks, totals, "Drawing"))
    solved = [_solved(start, share, gaps, sums) for start, share, sums in by_share]
    return _with_room(audience, prices, choice, solved) if prices.limits else solved


def _load_summands(draw_of: partial[Draw], block: Block) -> Summands:
    """What the best actions use and free of each limit, and what the draws would add to that."""
    draw = draw_of(block)
    for loads, cells in zip(draw.under_limits.loads, draw.under_limits.cells):
        used, added = (draw.is_best * loads).sum(axis=0), draw.over_best(loads).clip(0)
        yield (
            np.where(draw.is_held_back, -1, cells),
            [used, used.clip(0), (draw.forced_chances * added).sum(axis=0)],
        )


def _with_room(
    audience: Audience, prices: Prices, choice: Choice, each: list[Rates]
) -> list[Rates]:
    """One pass. A draw takes its place in a limit from the rows that gain least there."""
    bounds = audience.room(prices).bounds / audience.scale
    draws = (draw_in(audience, prices, choice, rates) for rates in each)
    totals = [Totals((len(bounds), 3), partial(_load_summands, draw_of)) for draw_of in draws]
    fitted = []
    for rates, sums in zip(each, summed(audience.blocks, totals, "Drawing")):
        used, taken, added = sums.T
        room = ((bounds - used).clip(0) + _MOST_TAKEN * taken) / added.clip(1e-300)
        fitted.append(replace(rates, room=tuple(np.where(added > 0, room, 1).clip(0, 1).tolist())))
    return fitted


def fit_draws(
    audience: Audience,
    prices: Prices,
    choice: Choice,
    rates: Rates | None = None,
    least: Cutoff = NO_CUTOFF,
) -> tuple[Rates, Cutoff]:
    """The rates, unless they are given; and the cutoff at which the drawn list keeps its bounds."""
    if rates is None:
        gaps = gaps_in(audience, prices, choice)
        (rates,) = rates_for(audience, prices, choice, gaps, [prices.exploration.explore])
    while True:
        try:
            offers = partial(_offers, draw_in(audience, prices, choice, rates))
            return rates, audience.cutoff_for(prices, offers, least)
        except UnmetLimitsError as error:  # In a small group, chance may draw more than it holds.
            assert isinstance(rates.cutoff, ShadowPrices)
            room = audience.room(prices)
            is_unmet = room.marked_in(rates.cutoff, error.cells)
            if not (is_unmet @ rates.room):
                raise
            rates = replace(rates, room=tuple((~is_unmet * rates.room).tolist()))
