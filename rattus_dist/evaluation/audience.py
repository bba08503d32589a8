"""The audience: the rows that a list is written for, and what each choice would give them.

Every row counts once, whatever its weight, and none is trimmed. Outcomes play no part.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from rattus_dist.engines.base import Table
from rattus_dist.engines.passes import Blocks
from rattus_dist.errors import DataError
from rattus_dist.evaluation.budget import NO_CUTOFF, Offers, find_cutoff
from rattus_dist.evaluation.choosing import Cutoff, choose_actions
from rattus_dist.evaluation.fields import Fields, Forecast
from rattus_dist.evaluation.loads import Room, levels_in, used_by_cell
from rattus_dist.evaluation.model_rows import Predictions
from rattus_dist.evaluation.prices import Choice, Prices
from rattus_dist.evaluation.rows import Columns, EvaluationRows, first_scan
from rattus_dist.evaluation.shadow_prices import find_prices
from rattus_dist.formatting import significant
from rattus_dist.inference.totals import Summands, Totals, summed
from rattus_dist.kernels.blocks import Block, OfBlock
from rattus_dist.kernels.compiled import Array
from rattus_dist.models.base import Model
from rattus_dist.models.saved_decision import ShadowPrices
from rattus_dist.reading.arms import Arms
from rattus_dist.reading.roles import Roles

NO_ARMS = Arms((0,))


class Allocation(NamedTuple):
    """Totals by the arm that is given."""

    rows: Array
    costs: Array
    treated: Array
    """The rows that get more than their floor."""
    predicted: Array
    """What the model expects them to bring, before costs."""
    stakes: Array
    floor: Array
    """(2, arms): the rows and the costs, if no one is treated."""
    n_passed_over: float = 0.0
    """The rows that a simple choice would treat, but for the budget."""

    @property
    def n_treated(self) -> float:
        return float(self.treated.sum())

    @property
    def cost(self) -> float:
        return float(self.costs.sum())

    @property
    def added_cost(self) -> float:
        return self.cost - float(self.floor[1].sum())

    @property
    def expected_gain(self) -> float:
        return float(self.predicted.sum()) - self.added_cost

    def part(self, share: float) -> "Allocation":
        rows, costs = np.array([self.rows, self.costs]) * share + self.floor * (1 - share)
        scaled = (by_action * share for by_action in (self.treated, self.predicted, self.stakes))
        return Allocation._make([rows, costs, *scaled, self.floor, self.n_treated * (1 - share)])

    def share_within(self, budget: float | None) -> float:
        if budget is None or self.cost <= budget + abs(budget) * 1e-12 or not self.added_cost:
            return 1.0
        return float((budget - self.floor[1].sum()) / self.added_cost)


@dataclass(frozen=True)
class Audience:
    blocks: Blocks
    fields: Fields
    model: Model
    scale: float = 1.0
    """How many rows each of these stands for."""
    judged: int = 0
    """The model's place among those of the evaluation rows."""
    is_measured: bool = False
    """Whether these are the evaluation rows."""
    id_col: str | None = None
    """Of a table that is to be scored."""
    table: Table | None = None
    levels: dict[str, tuple[str, ...]] = field(default_factory=dict)
    """Of its columns that limits are by, once they have been read."""

    @classmethod
    def from_rows(cls, rows: EvaluationRows, judged: int = 0) -> "Audience":
        fields, model = rows.fields.as_listed, rows.models[judged]
        return cls(rows.blocks, fields, model, 1.0, judged, True, table=rows.table)

    @property
    def n_rows(self) -> float:
        return self.blocks.fingerprint.n_rows * self.scale

    def scaled(self, scale: float) -> "Audience":
        return replace(self, scale=scale)

    @property
    def _place(self) -> int:
        return self.judged if self.is_measured else 0

    def offers(self, prices: Prices, choice: Choice = None) -> partial[Offers]:
        return partial(offers_in, self.fields, prices, self._place, choice)

    def spare(self, prices: Prices) -> float | None:
        """Of any budget, what is left once each row has its floor."""
        if prices.budget is None or prices.has_free_floor:
            return prices.budget
        if (needed := self.allocations(prices, [0])[0].cost) > prices.budget * (1 + 1e-12):
            raise DataError(
                "Giving each row the least dose that it has support for costs "
                f"{significant(needed)}, which is above the budget of "
                f"{significant(prices.budget)}. Raise the budget, or list fewer rows."
            )
        return max(prices.budget - needed, 0.0)

    def room(self, prices: Prices) -> Room:
        assert self.table is not None
        for name in prices.group_names:
            if name not in self.levels:
                self.levels[name] = levels_in(self.table, name)
        limits = [placed.limit for placed in prices.limits]
        return Room.from_limits(limits, self.levels, self.spare(prices))

    def used(self, prices: Prices, actions: OfBlock) -> Array:
        """By cell of the `room`. One pass."""
        room = self.room(prices)
        summands = partial(_used, self.offers(prices), room, actions)
        totals = Totals((len(room.bounds), 1), summands)
        return np.asarray(self.scale * summed(self.blocks, [totals], "Counting")[0][:, 0])

    def cutoff(self, prices: Prices, choice: Choice = None, least: Cutoff = NO_CUTOFF) -> Cutoff:
        return least if choice == 0 else self.cutoff_for(prices, self.offers(prices, choice), least)

    def cutoff_for(
        self,
        prices: Prices,
        offers_of: Callable[[Block], Offers],
        least: Cutoff = NO_CUTOFF,
        part: tuple[Blocks, float] | None = None,
    ) -> Cutoff:
        """At which they keep the budget and the limits. `part` are so many rows in other blocks."""
        blocks, share = (
            (self.blocks, 1 / self.scale) if part is None else (part[0], part[1] / self.n_rows)
        )
        if prices.limits:
            saved = least if isinstance(least, ShadowPrices) else None
            return find_prices(blocks, offers_of, self.room(prices).times(share), saved)
        if (spare := self.spare(prices)) is None or isinstance(least, ShadowPrices):
            return least
        return max(least, find_cutoff(blocks, offers_of, spare * share))

    @property
    def inputs(self) -> partial[tuple[Forecast, Array, Array]]:
        """Gives what `Prices.offers` takes, for a block."""
        return partial(_inputs, self.fields, self._place)

    def actions(self, prices: Prices, cutoff: Cutoff, choice: Choice = None) -> OfBlock:
        return partial(actions_in, self.offers(prices, choice), cutoff)

    def allocations(self, prices: Prices, actions: Sequence[OfBlock | int]) -> list[Allocation]:
        """In one pass. A number is one action for all."""
        summands = partial(_summands, self.fields, prices, self._place)
        totals = [
            Totals((self.fields.n_arms, 5), partial(summands, action)) for action in (0, *actions)
        ]
        floor, *by_choice = (
            self.scale * sums.T for sums in summed(self.blocks, totals, "Counting")
        )
        return [Allocation._make([*sums, floor[:2], 0.0]) for sums in by_choice]


def _inputs(fields: Fields, model: int, block: Block) -> tuple[Forecast, Array, Array]:
    return fields.forecast(block, model), fields.amounts(block, model), fields.lots(block)


def offers_in(fields: Fields, prices: Prices, model: int, choice: Choice, block: Block) -> Offers:
    return prices.offers(*_inputs(fields, model, block), choice)


def actions_in(offers: partial[Offers], cutoff: Cutoff, block: Block) -> Array:
    return choose_actions(offers(block), cutoff)


def _used(offers: partial[Offers], room: Room, actions: OfBlock, block: Block) -> Summands:
    by_limit = used_by_cell(offers(block).loads, room.groups, actions(block))
    return ((cells, [used]) for cells, used in by_limit)


def codes_by_action(fields: Fields, actions: OfBlock, block: Block) -> tuple[Array, ...]:
    """As `Groups.totals` takes them."""
    return fields.codes(block), actions(block), np.ones(len(block))


def _summands(
    fields: Fields, prices: Prices, model: int, of_block: OfBlock | int, block: Block
) -> Summands:
    amounts = fields.amounts(block, model)
    actions = prices.for_all(amounts, of_block) if isinstance(of_block, int) else of_block(block)
    predicted = prices.predicted(fields.forecast(block, model), amounts, actions)
    given, stakes = prices.given(amounts, actions), prices.stakes(amounts, actions)
    costs = prices.whole_cost(amounts, given)
    yield given, [np.ones(len(block)), costs, actions > 0, predicted, stakes]


@contextmanager
def scanned_audience(
    model: Model,
    table: Table,
    roles: Roles,
    prices: Prices,
    columns: Sequence[Columns] = (),
    codes: bool = False,
) -> Iterator[Audience]:
    """Two scans. `roles` has the features, any id, and what the prices and `columns` need."""
    prices.require_outcomes_of(model)
    predictions = Predictions([model], [roles.features], [], has_codes=codes, has_expected=False)
    predictions = replace(
        predictions,
        has_untreated=prices.values_differ,
        has_outlook=prices.n_outcomes > 0,
        is_measured=False,
    )
    prices.require_id(roles.id_col)
    with first_scan(table, roles) as scan:
        carried = [prices.columns, *columns, predictions.columns]
        rows = scan.rows(NO_ARMS, carried, needs_keys=prices.is_bounded)
        fields = replace(rows.fields, n_arms=len(model.arms), width=model.binning.width)
        fields = replace(fields, outlook_width=predictions.outlook_width)
        yield Audience(rows.blocks, fields, model, id_col=roles.id_col, table=table)


@contextmanager
def own_audience(
    rows: EvaluationRows, prices: Prices, columns: Sequence[Columns] = ()
) -> Iterator[Audience]:
    """All of the evaluation's table. That is read again if rows may have been left out."""
    roles = rows.profile.roles
    lacks_rows = rows.profile.n_trimmed or rows.n_missing
    if not (lacks_rows or roles.sample_weight or roles.target == "treated"):
        prices.require_id(roles.id_col)
        yield Audience.from_rows(rows)
        return
    assert rows.table is not None
    needs = [name for carried in (prices.columns, *columns) for name in carried.needs]
    roles = Roles(roles.features, roles.categorical, id_col=roles.id_col).reading(needs)
    has_codes = "codes" in rows.fields.places
    with scanned_audience(
        rows.models[0], rows.table, roles, prices, columns, has_codes
    ) as audience:
        yield audience
