"""The audience: the rows that a list is written for, and what each choice would give them.

Every row counts once, whatever its weight, and none is trimmed. Outcomes play no part.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from rattus_dist.engines.base import Table
from rattus_dist.engines.passes import Blocks
from rattus_dist.evaluation.budget import NO_CUTOFF, Cutoff, Offers, choose_actions, find_cutoff
from rattus_dist.evaluation.fields import Fields
from rattus_dist.evaluation.model_rows import Predictions
from rattus_dist.evaluation.prices import Choice, Prices
from rattus_dist.evaluation.rows import Columns, EvaluationRows, first_scan
from rattus_dist.inference.totals import Summands, Totals, summed
from rattus_dist.kernels.blocks import Block, OfBlock
from rattus_dist.kernels.compiled import Array
from rattus_dist.models.base import Model
from rattus_dist.reading.arms import Arms
from rattus_dist.reading.roles import Roles

NO_ARMS = Arms((0,))


class Allocation(NamedTuple):
    """Totals by action."""

    rows: Array
    costs: Array
    predicted: Array
    """What the model expects them to bring, before costs."""
    stakes: Array

    @property
    def n_treated(self) -> float:
        return float(self.rows[1:].sum())

    @property
    def cost(self) -> float:
        return float(self.costs.sum())

    def within(self, budget: float | None) -> "Allocation":
        """What to expect of a share that is drawn at random, as large as the budget allows."""
        if budget is None or self.cost <= budget * (1 + 1e-12):
            return self
        share = budget / self.cost
        rows = self.rows * share
        rows[0] += self.rows.sum() * (1 - share)
        return Allocation(rows, self.costs * share, self.predicted * share, self.stakes * share)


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

    @classmethod
    def of(cls, rows: EvaluationRows, judged: int = 0) -> "Audience":
        return cls(rows.blocks, rows.fields, rows.models[judged], 1.0, judged, is_measured=True)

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

    def cutoff(self, prices: Prices, choice: Choice = None) -> Cutoff:
        if prices.budget is None or choice == 0:
            return NO_CUTOFF
        return find_cutoff(self.blocks, self.offers(prices, choice), prices.budget / self.scale)

    def actions(self, prices: Prices, cutoff: Cutoff, choice: Choice = None) -> OfBlock:
        return partial(actions_in, self.offers(prices, choice), cutoff)

    def allocations(self, prices: Prices, actions: Sequence[OfBlock | int]) -> list[Allocation]:
        """In one pass. A number is one action for all."""
        summands = partial(_summands, self.fields, prices, self._place)
        totals = [Totals((self.fields.n_arms, 4), partial(summands, one)) for one in actions]
        return [Allocation(*self.scale * one.T) for one in summed(self.blocks, totals, "Counting")]


def offers_in(fields: Fields, prices: Prices, model: int, choice: Choice, block: Block) -> Offers:
    return prices.offers(fields.forecast(block, model), fields.part("prices", block), choice)


def actions_in(offers: partial[Offers], cutoff: Cutoff, block: Block) -> Array:
    return choose_actions(offers(block), block.key, cutoff)


def _summands(
    fields: Fields, prices: Prices, model: int, of_block: OfBlock | int, block: Block
) -> Summands:
    actions = np.full(len(block), of_block) if isinstance(of_block, int) else of_block(block)
    amounts = fields.part("prices", block)
    predicted = prices.predicted(fields.forecast(block, model), amounts, actions)
    paid, stakes = prices.paid(amounts, actions), prices.stakes(amounts, actions)
    yield actions, [np.ones(len(block)), paid, predicted, stakes]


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
    own = Predictions([model], [roles.features], [], has_codes=codes, has_expected=False)
    own = replace(own, has_untreated=prices.values_differ)
    with first_scan(table, roles) as scan:
        carried = [prices.columns, *columns, own.columns]
        rows = scan.rows(NO_ARMS, carried, needs_keys=prices.budget is not None)
        fields = replace(rows.fields, n_arms=len(model.arms), width=model.binning.width)
        yield Audience(rows.blocks, fields, model)


@contextmanager
def own_audience(
    rows: EvaluationRows, prices: Prices, columns: Sequence[Columns] = ()
) -> Iterator[Audience]:
    """All of the evaluation's table. That is read again if rows may have been left out."""
    roles = rows.profile.roles
    if not (rows.profile.n_trimmed or roles.sample_weight or roles.target == "treated"):
        yield Audience.of(rows)
        return
    assert rows.table is not None
    needs = [name for one in (prices.columns, *columns) for name in one.needs]
    roles = Roles(roles.features, roles.categorical, id_col=roles.id_col).reading(needs)
    has_codes = "codes" in rows.fields.places
    with scanned_audience(rows.models[0], rows.table, roles, prices, columns, has_codes) as found:
        yield found
