"""A policy's actions as a SQL query: `evaluation.budget`, without a loop.

An arm is reached at the least gain per cost that it has over any cheaper action. A row gets the
best of the arms that it reaches above the cutoff.
"""

from collections.abc import Sequence
from functools import cache, partial
from typing import Any, NamedTuple

from sqlglot import exp

from rattus_dist.exporting.sql_draws import SqlDraw, SqlRates, Value
from rattus_dist.exporting.sql_features import literal
from rattus_dist.exporting.sql_limits import Limits, SqlLimits
from rattus_dist.exporting.sql_model import SqlModel
from rattus_dist.exporting.sql_query import (
    Query,
    Sql,
    at,
    by_position,
    case,
    cast,
    double,
    filled,
    total,
    whole,
)
from rattus_dist.limits import FIRST_IN_LINE, GAINS_PER_COST
from rattus_dist.models.base import Model
from rattus_dist.models.saved_decision import Rates, ShadowPrices

_ARM, _FREE = "rattus_dist_arm", 2 * GAINS_PER_COST[1]
_FROM_HEX = {
    "spark": "CAST(CONV(:digits, 16, 10) AS BIGINT)",
    "duckdb": "CAST('0x' || :digits AS BIGINT)",
    "postgres": "CAST(CAST('x' || :digits AS BIT(32)) AS BIGINT)",
}
_FIRST_TOO_DEAR = """
    SELECT COALESCE(MAX(ratio), 0), COALESCE(MAX(lot), 0) FROM (
        SELECT ratio, lot FROM (
            SELECT ratio, lot, SUM(price) OVER (ORDER BY ratio DESC, lot DESC) AS spent FROM (
                SELECT :ratio AS ratio, :lot AS lot, :price AS price FROM :rows CROSS JOIN :arms
            ) AS upgrades WHERE ratio > 0
        ) AS running WHERE spent > :budget ORDER BY ratio DESC, lot DESC LIMIT 1
    ) AS first_too_dear
"""


class Offer(NamedTuple):
    """As `Prices` and `Targeting` have them."""

    values: Sequence[Any]
    costs: Sequence[Any]
    worths: Sequence[Sequence[Any]]
    cost_rates: Sequence[Sequence[float]]
    has_discount: bool
    choice: int | None
    id_col: str | None


class Budget(NamedTuple):
    amount: float
    unit: float
    n_units: int
    least: tuple[float, int]
    """The gain per cost and the lot of a cutoff that holds on any table."""


class Drawing(NamedTuple):
    explore: float
    control_group: float
    list_id: int
    rates: Rates | None
    unexplored: tuple[float, int]
    """The cutoff of those rates."""


Cutoff = Sequence[Value | int]


def _least(*values: Sql) -> Sql:
    return exp.Least(this=values[0], expressions=list(values[1:]), ignore_nulls=True)


def _greatest(*values: Sql) -> Sql:
    return exp.Greatest(this=values[0], expressions=list(values[1:]), ignore_nulls=True)


def _amount(query: Query, amount: float | str) -> str | float:
    """A number, or a helper that is null where the column has none."""
    if not isinstance(amount, str):
        return float(amount)
    not_a_number = cast(query.text("NaN"), "DOUBLE")
    return query.helper(
        exp.Nullif(this=cast(query.column(amount), "DOUBLE"), expression=not_a_number)
    )


def _money(
    query: Query, scores: SqlModel, model: Model, offer: Offer
) -> tuple[list[str], list[str]]:
    """What each treated arm is expected to bring before its cost, and that cost."""
    amount, worths, costs = cache(partial(_amount, query)), [], []
    values_differ = len(set(offer.values)) > 1
    known = (
        {"untreated": scores.untreated(), "at_control": amount(offer.values[0])}
        if values_differ
        else {}
    )
    for k, effect in enumerate(scores.versus_control):
        parts: dict[str, Any] = known | {"value": amount(offer.values[k + 1]), "effect": effect}
        brought = [
            filled(
                ":value * :effect" + " + (:value - :at_control) * :untreated" * values_differ,
                **parts,
            )
        ]
        discount = "GREATEST((:at_control - :value) * (:untreated + :effect), 0e0)"
        outlays = [filled(discount, **parts)] if offer.has_discount else []
        for own, by_arm, rates in zip(model.by_outcome, offer.worths, offer.cost_rates):
            of_outcome = (
                {"effect": scores.of(own).versus_control[k]} if by_arm[k] or rates[k] else {}
            )
            brought += (
                [filled(":worth * :effect", worth=amount(by_arm[k]), **of_outcome)]
                if by_arm[k]
                else []
            )
            outlays += (
                [filled(":rate * GREATEST(:effect, 0e0)", rate=rates[k], **of_outcome)]
                if rates[k]
                else []
            )
        outlay = [query.helper(total(*outlays))] if outlays else []
        worths.append(query.helper(total(*brought, *map(at, outlay))))
        costs.append(
            query.helper(total(filled(":cost", cost=amount(offer.costs[k])), *map(at, outlay)))
        )
    return worths, costs


def _open_gains(
    query: Query,
    model: SqlModel,
    worths: Sequence[str],
    costs: Sequence[str],
    budget: float | None,
) -> list[str]:
    """Net of cost, 0 if unknown, and null where the offer is not made."""
    gains = []
    for arm, (worth, cost) in enumerate(zip(worths, costs), 1):
        tests = [filled(":cost >= 0", cost=cost)]
        tests += [filled(":cost <= :most", cost=cost, most=budget)] if budget is not None else []
        tests += filter(None, [model.is_open(arm)])
        gain = filled("COALESCE(:worth - :cost, 0e0)", worth=worth, cost=cost)
        gains.append(query.helper(case([(exp.and_(*tests), gain)], exp.Null())))
    return gains


def _paying(
    query: Query, gains: Sequence[str], costs: Sequence[str], choice: int | None
) -> list[str]:
    """Null where the offer does not pay. A simple choice's offers all tie."""
    template = "CASE WHEN :gain > 0 THEN :gain END"
    if choice is not None:
        chosen = "CASE WHEN :cost = 0 THEN 1e0 ELSE :cost END"
        template = f"CASE WHEN :gain IS NOT NULL AND :arm = {choice} THEN {chosen} END"
    offers = enumerate(zip(gains, costs), 1)
    return [query.helper(filled(template, arm=k, gain=g, cost=c)) for k, (g, c) in offers]


def _ratios(query: Query, gains: Sequence[str], costs: Sequence[str]) -> list[str]:
    """The gain per cost at which each arm is reached, or 0. It is rounded as a cutoff is."""
    slope = "CASE WHEN :cost > :paid THEN (:gain - :held) / (:cost - :paid) END"
    rounded = (
        "CASE WHEN :gain > 0 AND :cost = 0 THEN :free "
        "WHEN :ratio > 0 THEN CAST(CAST(:bounded AS FLOAT) AS DOUBLE) ELSE 0 END"
    )
    ratios, actions = [], [(0.0, 0.0), *zip(gains, costs)]
    for gain, cost in zip(gains, costs):
        slopes = (
            filled(slope, gain=gain, cost=cost, held=held, paid=paid) for held, paid in actions
        )
        ratio = query.helper(_least(*slopes))
        bounded = _least(_greatest(at(ratio), double(GAINS_PER_COST[0])), double(GAINS_PER_COST[1]))
        parts = {"gain": gain, "cost": cost, "ratio": ratio, "bounded": bounded, "free": _FREE}
        ratios.append(query.helper(filled(rounded, **parts)))
    return ratios


def _lots(query: Query, id_col: str, n_lots: int) -> list[str]:
    """As `evaluation.lots` draws them."""
    digest = query.helper(filled("MD5(:id)", id=query.label(id_col)))
    words = (
        filled("SUBSTRING(:digest, :at, 8)", digest=digest, at=1 + 8 * k) for k in range(n_lots)
    )
    return [
        query.helper(filled(_FROM_HEX[query.dialect], query.dialect, digits=word)) for word in words
    ]


def _upgrade_prices(
    query: Query, ratios: Sequence[str], costs: Sequence[str], unit: float
) -> list[str]:
    """In whole units: what each arm adds to the dearest that is reached before it."""
    whole_units = "CAST(FLOOR(LEAST(:cost / :unit, 1e18) + 5e-1) AS DOUBLE)"
    units = [query.helper(filled(whole_units, cost=cost, unit=unit)) for cost in costs]
    prices = []
    for arm, (ratio, price) in enumerate(zip(ratios, units)):
        paid = [
            filled(f"CASE WHEN :other {order} :ratio THEN :paid END", **parts, ratio=ratio)
            for k, parts in enumerate({"other": r, "paid": p} for r, p in zip(ratios, units))
            if (order := ">=" if k < arm else ">")
        ]
        rise = filled(":price - :paid", price=price, paid=_greatest(double(0), *paid))
        prices.append(query.helper(_greatest(rise, double(0))))
    return prices


def _first_too_dear(
    ratios: Sequence[str], prices: Sequence[str], lot: str, n_units: int, rows: Sql
) -> Sql:
    arms = exp.union(*(f"SELECT {k} AS {_ARM}" for k in range(len(ratios) + 1)), distinct=False)
    ratio, price = (by_position(at(_ARM), list(map(at, names))) for names in (ratios, prices))
    parts = {"ratio": ratio, "price": price, "lot": lot, "budget": float(n_units)}
    return filled(_FIRST_TOO_DEAR, rows=rows, arms=arms.subquery("arms"), **parts)


def _cutoff(
    query: Query, ratios: Sequence[str], costs: Sequence[str], lot: str, budget: Budget
) -> Cutoff:
    """This table's."""
    prices = _upgrade_prices(query, ratios, costs, budget.unit)
    search = partial(_first_too_dear, ratios, prices, lot, budget.n_units)
    return query.over_all_rows([*ratios, *prices, lot], 2, search)


def _is_above(ratio: Value, lot: str, cutoffs: Sequence[Cutoff]) -> Sql:
    is_above = ":ratio > :least OR :ratio = :least AND :lot > :least_lot"
    tests = (filled(is_above, ratio=ratio, lot=lot, least=a, least_lot=b) for a, b in cutoffs)
    return exp.and_(filled(":ratio > 0", ratio=ratio), *tests)


def _reached(
    query: Query, gains: Sequence[str], ratios: Sequence[str], lot: str, cutoffs: Sequence[Cutoff]
) -> list[str]:
    """The gains of the arms that are reached above all the cutoffs."""
    tests = (_is_above(ratio, lot, cutoffs) for ratio in ratios)
    return [query.helper(case([(test, at(gain))], exp.Null())) for test, gain in zip(tests, gains)]


def _best(query: Query, gains: Sequence[str], costs: Sequence[str]) -> str:
    """The position of the arm that gains most, and of those the cheapest; or 0."""
    most = query.helper(_greatest(double(0), *map(at, gains)))
    cost_if_best = "CASE WHEN :gain = :most THEN :cost END"
    best_costs = [filled(cost_if_best, gain=g, most=most, cost=c) for g, c in zip(gains, costs)]
    least = query.helper(_least(*(cost.copy() for cost in best_costs), exp.Null()))
    tests = (exp.EQ(this=cost, expression=at(least)) for cost in best_costs)
    return query.helper(case([(test, whole(k)) for k, test in enumerate(tests, 1)], whole(0)))


def _undrawn(
    query: Query, gains: Sequence[str], costs: Sequence[str], offer: Offer, budget: Budget | None
) -> str:
    if budget is not None:
        ratios, (lot,) = _ratios(query, gains, costs), _lots(query, str(offer.id_col), 1)
        cutoffs = [_cutoff(query, ratios, costs, lot, budget), budget.least]
        gains = _reached(query, gains, ratios, lot, cutoffs)
    return _best(query, gains, costs)


def _lots_to_draw(query: Query, offer: Offer, drawing: Drawing) -> tuple[list[str], str]:
    """And whether the row is of the control group."""
    lots = _lots(query, str(offer.id_col), 4)
    return lots, query.helper(
        filled(":lot < :most", lot=lots[1], most=drawing.control_group * 2.0**32)
    )


def _known(rates: Rates) -> SqlRates:
    return SqlRates(*(float(getattr(rates, name)) for name in SqlRates._fields))


def _within_limits(
    query: Query,
    limited: partial[SqlLimits],
    shadow: ShadowPrices,
    open_gains: Sequence[str],
    costs: Sequence[str],
    offer: Offer,
    drawing: Drawing | None,
) -> tuple[str, list[str]]:
    """The action, and any chances. Here an action that does not pay may still free some room."""
    gains = open_gains if offer.choice is None else _paying(query, open_gains, costs, offer.choice)
    if drawing is None:
        limits = limited(*_lots(query, str(offer.id_col), 1))
        return limits.checked(limits.best(gains, shadow)), []
    (lots, held), rates = _lots_to_draw(query, offer, drawing), drawing.rates
    assert rates is not None and isinstance(rates.cutoff, ShadowPrices)
    unexplored = rates.cutoff
    best = (limits := limited(lots[0])).best(gains, unexplored)
    draw = SqlDraw(
        query, limits.charged(open_gains, unexplored), costs, best, 0.0, held, offer.choice is None
    )
    forced = draw.forced_chances(_known(rates), limits.room(best, unexplored, rates.room))
    drawn, otherwise = draw.drawn(forced, lots, drawing.list_id), limits.best(gains, shadow)
    given = query.helper(filled("COALESCE(:drawn, :otherwise)", drawn=drawn, otherwise=otherwise))
    chances = draw.chances(forced, otherwise, query.helper(exp.true()), drawing.control_group)
    return limits.checked(given), chances


def _drawn(
    query: Query,
    open_gains: Sequence[str],
    costs: Sequence[str],
    offer: Offer,
    budget: Budget | None,
    drawing: Drawing,
) -> tuple[str, list[str]]:
    """The action, and each arm's chance."""
    gains = _paying(query, open_gains, costs, offer.choice)
    lots, held = _lots_to_draw(query, offer, drawing)
    ratios, lot = _ratios(query, gains, costs), lots[0]

    def best_above(*cutoffs: Cutoff) -> str:
        return _best(
            query, _reached(query, gains, ratios, lot, cutoffs) if budget else gains, costs
        )

    unexplored: Cutoff = drawing.unexplored
    if budget and not drawing.rates:
        outside = "CASE WHEN :held THEN 0e0 ELSE :ratio END"
        offered = [query.helper(filled(outside, held=held, ratio=ratio)) for ratio in ratios]
        unexplored = _cutoff(query, offered, costs, lot, budget)
    best = best_above(unexplored)
    draw = SqlDraw(query, open_gains, costs, best, unexplored[0], held, offer.choice is None)
    if drawing.rates is None:
        rates = draw.fitted_rates(drawing.explore, budget.amount if budget else None)
    else:
        rates = _known(drawing.rates)
    drawn = draw.drawn(forced := draw.forced_chances(rates), lots, drawing.list_id)
    cutoffs: list[Cutoff] = []
    if budget:
        first = (
            "CASE WHEN :drawn IS NULL THEN :ratio WHEN :drawn <> :arm THEN 0e0 "
            "WHEN :cost = 0 THEN :free ELSE :first END"
        )
        parts: dict[str, Any] = {"drawn": drawn, "free": _FREE, "first": FIRST_IN_LINE}
        offered = [
            query.helper(filled(first, arm=arm, ratio=ratio, cost=cost, **parts))
            for arm, (ratio, cost) in enumerate(zip(ratios, costs), 1)
        ]
        best = best_above(*(cutoffs := [_cutoff(query, offered, costs, lot, budget), budget.least]))
    is_paid = query.helper(_is_above(FIRST_IN_LINE, lot, cutoffs))
    action = "CASE WHEN :drawn IS NULL THEN :best WHEN :is_paid OR :cost = 0 THEN :drawn ELSE 0 END"
    cost = by_position(at(drawn), [double(0), *map(at, costs)])
    given = query.helper(filled(action, drawn=drawn, best=best, is_paid=is_paid, cost=cost))
    return given, draw.chances(forced, best, is_paid, drawing.control_group)


def actions_sql(
    model: Model,
    offer: Offer,
    budget: Budget | None,
    limits: Limits | None,
    drawing: Drawing | None,
    names: Sequence[str],
    table: str,
    dialect: str,
) -> str:
    """`names` are those of the columns that follow the scores."""
    scores = SqlModel(query := Query(table, dialect), model)
    worths, costs = _money(query, scores, model, offer)
    most = limits.budget if limits else budget and budget.amount
    gains, chances = _open_gains(query, scores, worths, costs, most), list[str]()
    if limits is not None:
        places = sorted({place for _, place, _ in limits.each if place is not None})
        effects = {place: scores.of(model.by_outcome[place]).versus_control for place in places}
        limited = partial(SqlLimits, query, limits, costs, effects)
        given, chances = _within_limits(query, limited, limits.prices, gains, costs, offer, drawing)
    elif drawing is None:
        given = _undrawn(query, _paying(query, gains, costs, offer.choice), costs, offer, budget)
    else:
        given, chances = _drawn(query, gains, costs, offer, budget, drawing)
    logged = [*map(at, chances), cast(whole(drawing.list_id), "BIGINT")] if drawing else []
    expected = [
        total(filled("COALESCE(:worth, 0)", worth=worth), exp.Neg(this=at(cost)))
        for worth, cost in zip(worths, costs)
    ]
    action = by_position(at(given), [literal(query, arm) for arm in model.arms.values])
    gained = cast(by_position(at(given), [double(0), *expected]), "DOUBLE")
    return query.sql(scores.columns() | dict(zip(names, [action, gained, *logged])))
