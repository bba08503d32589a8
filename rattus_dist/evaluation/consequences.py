"""What a list does besides its gain: to each outcome, to its costs, and to its limits."""

from functools import partial
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from rattus_dist.evaluation.audience import Audience
from rattus_dist.evaluation.choosing import Cutoff, choose_actions
from rattus_dist.evaluation.fields import Fields
from rattus_dist.evaluation.loads import Choices, Room
from rattus_dist.evaluation.prices import Mix, Prices
from rattus_dist.evaluation.rows import EvaluationRows
from rattus_dist.evaluation.valuation import measure_all
from rattus_dist.inference.totals import Summands, Totals, summed
from rattus_dist.kernels.blocks import Block, OfBlock
from rattus_dist.kernels.compiled import Array
from rattus_dist.models.saved_decision import ShadowPrices

# Of a limit's groups, those that are measured and shown: the dearest, and then the fullest.
MOST_GROUPS_SHOWN = 12
Line = dict[str, Any]


class Consequences(NamedTuple):
    """As plain data, with None for what is unknown."""

    outcomes: list[Line]
    """Each one's `expected` and measured rise in all: `value`, `lower` and `upper`."""
    cost: Line | None
    """The same, if the model had to foresee any of it."""
    limits: list[Line]
    """By cell. One that rests on an outcome may be `measured`, with the `chance` that it holds."""

    @property
    def broken(self) -> list[Line]:
        """The limits whose measured range lies wholly above them."""
        measured = (line for line in self.limits if line.get("chance") is not None)
        return [line for line in measured if line["measured"]["lower"] > line["most"]]


class _Measurer:
    def __init__(
        self, rows: EvaluationRows, audience: Audience, alpha: float, swapped: float
    ) -> None:
        """`swapped` is the share of the measured actions that are not the list's own.

        Those were chosen by other folds' outcomes, so the folds' errors are not independent.
        """
        self._rows, self._audience, self._uncertainty = rows, audience, rows.uncertainty(alpha)
        self._widening = np.sqrt(1 + swapped)

    def lines(
        self, prices: Prices, choices: list[tuple[OfBlock, OfBlock]], known: float = 0
    ) -> list[Line]:
        """Two passes. Each choice has its actions for the rows, and for the list."""
        on_rows, on_list = zip(*choices)
        measured = measure_all(self._rows, prices, self._audience.judged, on_rows)
        lines = []
        for of_rows, listed in zip(measured, self._audience.allocations(prices, on_list)):
            total = known + of_rows.total(listed)
            bounds = self._uncertainty.bounds(total[0] + self._widening * (total - total[0]))
            figures = {"expected": known + listed.predicted.sum(), **bounds}
            lines.append({k: float(x) if np.isfinite(x) else None for k, x in figures.items()})
        return lines

    def can_measure(self, outcome: int) -> bool:
        rows = self._rows
        return not rows.is_other_outcome and (outcome == 0 or rows.fields.by_outcome is not None)


def _counting(prices: Prices, outcome: int) -> Prices:
    n_arms = len(prices.values)
    worths = [(1.0 * (k == outcome),) * (n_arms - 1) for k in range(outcome + 1) if outcome]
    return prices.counting((1.0 * (outcome == 0),) * n_arms, worths)


def _counting_outlays(prices: Prices) -> Prices:
    control, discounts = prices.values[0], []
    for value in prices.values:
        are_known = isinstance(control, Real) and isinstance(value, Real)
        lost = max(control - value, 0.0) if are_known else Mix((1, -1), (control, value))  # type: ignore[operator]
        discounts.append(lost if prices.has_discount and value != control else 0.0)
    return prices.counting(discounts, prices.cost_rates)


def _within(
    fields: Fields, prices: Prices, room: Room, cell: int, actions: OfBlock, block: Block
) -> Array:
    """The actions, as far as a cell counts them."""
    offers = prices.offers(fields.forecast(block, 0), fields.amounts(block), fields.lots(block))
    owner, given = room.owners[cell], actions(block)
    arm = prices.limits[owner - len(room.limits)].arm
    is_inside = Choices.from_offers(offers, room.groups).cells[owner] == cell
    return np.asarray(given * is_inside * (given == arm if arm else 1))


def limit_lines(audience: Audience, prices: Prices, cutoff: Cutoff, actions: OfBlock) -> list[Line]:
    """One pass."""
    room, used = audience.room(prices), audience.used(prices, actions)
    by_cell = room.prices_from(cutoff) if isinstance(cutoff, ShadowPrices) else 0 * used
    lines = [
        {
            "limit": limit.subject if limit else "the budget",
            "by": limit and limit.by,
            "group": group if limit and limit.by else None,
        }
        | dict(zip(("most", "used", "price"), map(float, figures)))
        for (limit, group), *figures in zip(room.cells, room.bounds, used, by_cell)
    ]
    for owner in range(len(room.limits)):
        cells = np.flatnonzero(room.owners == owner)
        order = cells[np.lexsort([room.bounds[cells] - used[cells], -by_cell[cells]])]
        for place, cell in enumerate(order):
            lines[cell]["is_shown"] = place < MOST_GROUPS_SHOWN
    return lines


def _swaps(
    fields: Fields, prices: Prices, model: int, measured: OfBlock, cutoff: Cutoff, block: Block
) -> Summands:
    inputs = fields.listed_forecast(block, model), fields.amounts(block, model), fields.lots(block)
    own, other = choose_actions(prices.offers(*inputs), cutoff), measured(block)
    yield 0 * own, [own != other, own + other > 0]


def _swapped(
    rows: EvaluationRows, audience: Audience, prices: Prices, measured: OfBlock, cutoff: Cutoff
) -> float:
    if rows.folds is None and not rows.is_held_out:
        return 0.0
    summands = partial(_swaps, rows.fields, prices, audience.judged, measured, cutoff)
    n_swapped, n_treated = summed(rows.blocks, [Totals((1, 2), summands)], "Counting")[0][0]
    return float(n_swapped / max(n_treated, 1))


def consequences_of(
    rows: EvaluationRows,
    audience: Audience,
    prices: Prices,
    on_rows: OfBlock,
    on_list: OfBlock,
    cutoff: Cutoff,
    alpha: float,
    follows_model: bool = True,
) -> Consequences:
    swapped = _swapped(rows, audience, prices, on_rows, cutoff) if follows_model else 0.0
    measurer, choice = _Measurer(rows, audience, alpha, swapped), [(on_rows, on_list)]
    outcomes = [
        {"outcome": model.label} | measurer.lines(_counting(prices, place), choice)[0]
        for place, model in enumerate(audience.model.by_outcome)
        if measurer.can_measure(place)
    ]
    cost = None
    if prices.has_outlays and measurer.can_measure(0):
        whole, outlays = (
            audience.allocations(k, [on_list])[0] for k in (prices, _counting_outlays(prices))
        )
        fixed = audience.allocations(_counting(prices, 0).with_costs(prices.all_costs), [on_list])[
            0
        ]
        at_floors = whole.floor[1].sum() - fixed.floor[1].sum()
        if outlays.stakes.any():
            (cost,) = measurer.lines(_counting_outlays(prices), choice, fixed.cost + at_floors)
            cost["expected"] = whole.cost
    limits = limit_lines(audience, prices, cutoff, on_list) if prices.limits else []
    room = audience.room(prices) if prices.limits else None
    if limits and cost and prices.budget is not None and prices.has_free_floor:
        limits[0] |= {"measured": cost, "chance": _chance(prices.budget, cost)}
    for owner, (_, outcome, _) in enumerate(prices.limits, prices.budget is not None):
        if room is None or outcome is None or not measurer.can_measure(outcome):
            continue
        cells = [k for k in np.flatnonzero(room.owners == owner).tolist() if limits[k]["is_shown"]]
        choices: Any = [
            (
                partial(_within, rows.fields, prices, room, cell, on_rows),
                partial(_within, audience.fields, prices, room, cell, on_list),
            )
            for cell in cells
        ]
        for cell, line in zip(cells, measurer.lines(_counting(prices, outcome), choices)):
            limits[cell] |= {"measured": line, "chance": _chance(limits[cell]["most"], line)}
    return Consequences(outcomes, cost, limits)


def _chance(most: float, line: Line) -> float | None:
    if line["value"] is None or line["se"] is None:
        return None
    slack = most - line["value"]
    return float(special.ndtr(slack / line["se"]) if line["se"] else slack >= 0)
