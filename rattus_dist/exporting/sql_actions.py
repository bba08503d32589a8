"""A policy's actions as a SQL query: `evaluation.budget`, without a loop.

An arm is reached at the least gain per cost that it has over any cheaper action. A row gets the
best of the arms that it reaches above the cutoff.
"""

from collections.abc import Sequence
from functools import cache, partial
from typing import Any, NamedTuple

from sqlglot import exp, parse_one

from rattus_dist.exporting.sql_features import literal
from rattus_dist.exporting.sql_model import SqlModel
from rattus_dist.exporting.sql_query import Query, Sql, at, case, cast, double, total, whole
from rattus_dist.limits import GAINS_PER_COST
from rattus_dist.models.base import Model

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
    choice: int | None


class Budget(NamedTuple):
    amount: float
    unit: float
    n_units: int
    id_col: str
    least_ratio: float
    least_lot: int


@cache
def _parsed(template: str, dialect: str) -> Sql:
    return parse_one(template, dialect)


def _filled(template: str, dialect: str = "", **parts: Any) -> Sql:
    """Text names a helper, and a float is a double."""
    makers: dict[type, Any] = {str: at, float: double, int: whole}
    made = {
        name: makers[type(part)](part) if type(part) in makers else part
        for name, part in parts.items()
    }
    return exp.replace_placeholders(_parsed(template, dialect), **made)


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


def _worths(query: Query, model: SqlModel, offer: Offer) -> list[str]:
    """What each treated arm is expected to bring, before its cost."""
    at_control, *values = map(cache(partial(_amount, query)), offer.values)
    template, untreated = ":value * :effect", dict[str, Any]()
    if len(set(offer.values)) > 1:
        template += " + (:value - :at_control) * :untreated"
        untreated = {"untreated": model.untreated(), "at_control": at_control}
    return [
        query.helper(_filled(template, value=value, effect=effect, **untreated))
        for value, effect in zip(values, model.versus_control)
    ]


def _gains(
    query: Query,
    model: SqlModel,
    offer: Offer,
    worths: Sequence[str],
    costs: Sequence[str],
    budget: Budget | None,
) -> list[str]:
    """Net of cost, and null where the offer does not pay or is not made."""
    gains = []
    for arm, (worth, cost) in enumerate(zip(worths, costs), 1):
        gain = _filled(":worth - :cost", worth=worth, cost=cost)
        if offer.choice is not None:
            chosen = "CASE WHEN :cost = 0 THEN 1 ELSE :cost END"
            gain = _filled(chosen, cost=cost) if arm == offer.choice else double(0)
        tests = [_filled(":gain > 0 AND :cost >= 0", gain=gain.copy(), cost=cost)]
        tests += [_filled(":cost <= :most", cost=cost, most=budget.amount)] if budget else []
        tests += filter(None, [model.is_open(arm)])
        gains.append(query.helper(case([(exp.and_(*tests), gain)], exp.Null())))
    return gains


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
            _filled(slope, gain=gain, cost=cost, held=held, paid=paid) for held, paid in actions
        )
        ratio = query.helper(_least(*slopes))
        bounded = _least(_greatest(at(ratio), double(GAINS_PER_COST[0])), double(GAINS_PER_COST[1]))
        parts = {"gain": gain, "cost": cost, "ratio": ratio, "bounded": bounded, "free": _FREE}
        ratios.append(query.helper(_filled(rounded, **parts)))
    return ratios


def _lot(query: Query, id_col: str) -> str:
    """As `evaluation.lots` draws it."""
    text = exp.Coalesce(this=cast(query.column(id_col), "TEXT"), expressions=[query.text("")])
    is_whole = exp.RegexpLike(this=text.copy(), expression=query.text("^-?[0-9]+[.]0+$"))
    digits = _filled("SPLIT_PART(:text, '.', 1)", query.dialect, text=text.copy())
    digest = _filled("SUBSTRING(MD5(:id), 1, 8)", id=case([(is_whole, digits)], text))
    return query.helper(_filled(_FROM_HEX[query.dialect], query.dialect, digits=digest))


def _upgrade_prices(
    query: Query, ratios: Sequence[str], costs: Sequence[str], unit: float
) -> list[str]:
    """In whole units: what each arm adds to the dearest that is reached before it."""
    whole_units = "CAST(FLOOR(LEAST(:cost / :unit, 1e18) + 5e-1) AS DOUBLE)"
    units = [query.helper(_filled(whole_units, cost=cost, unit=unit)) for cost in costs]
    prices = []
    for arm, (ratio, price) in enumerate(zip(ratios, units)):
        paid = [
            _filled(f"CASE WHEN :other {order} :ratio THEN :paid END", **parts, ratio=ratio)
            for k, parts in enumerate({"other": r, "paid": p} for r, p in zip(ratios, units))
            if (order := ">=" if k < arm else ">")
        ]
        rise = _filled(":price - :paid", price=price, paid=_greatest(double(0), *paid))
        prices.append(query.helper(_greatest(rise, double(0))))
    return prices


def _by_arm(position: Sql, values: Sequence[Sql]) -> Sql:
    ifs = [exp.If(this=whole(arm), true=value) for arm, value in enumerate(values)]
    return exp.Case(this=position, ifs=ifs)


def _first_too_dear(
    ratios: Sequence[str], prices: Sequence[str], lot: str, n_units: int, rows: Sql
) -> Sql:
    arms = exp.union(*(f"SELECT {k} AS {_ARM}" for k in range(len(ratios) + 1)), distinct=False)
    ratio, price = (_by_arm(at(_ARM), list(map(at, names))) for names in (ratios, prices))
    parts = {"ratio": ratio, "price": price, "lot": lot, "budget": float(n_units)}
    return _filled(_FIRST_TOO_DEAR, rows=rows, arms=arms.subquery("arms"), **parts)


def _affordable(
    query: Query, gains: Sequence[str], costs: Sequence[str], budget: Budget
) -> list[str]:
    """The gains of the arms that are reached above this table's cutoff, and above the least."""
    ratios, lot = _ratios(query, gains, costs), _lot(query, budget.id_col)
    prices = _upgrade_prices(query, ratios, costs, budget.unit)
    search = partial(_first_too_dear, ratios, prices, lot, budget.n_units)
    cutoffs = [query.over_all_rows([*prices, lot], 2, search)]
    is_above = ":ratio > :least OR :ratio = :least AND :lot > :least_lot"
    affordable = []
    for gain, ratio in zip(gains, ratios):
        tests = [
            _filled(is_above, ratio=ratio, lot=lot, least=least, least_lot=least_lot)
            for least, least_lot in (*cutoffs, (budget.least_ratio, budget.least_lot))
        ]
        is_reached = exp.and_(_filled(":ratio > 0", ratio=ratio), *tests)
        affordable.append(query.helper(case([(is_reached, at(gain))], exp.Null())))
    return affordable


def _best(query: Query, gains: Sequence[str], costs: Sequence[str]) -> str:
    """The position of the arm that gains most, and of those the cheapest; or 0."""
    most = query.helper(_greatest(double(0), *map(at, gains)))
    cost_if_best = "CASE WHEN :gain = :most THEN :cost END"
    best_costs = [_filled(cost_if_best, gain=g, most=most, cost=c) for g, c in zip(gains, costs)]
    least = query.helper(_least(*(cost.copy() for cost in best_costs), exp.Null()))
    tests = (exp.EQ(this=cost, expression=at(least)) for cost in best_costs)
    return query.helper(case([(test, whole(k)) for k, test in enumerate(tests, 1)], whole(0)))


def actions_sql(model: Model, offer: Offer, budget: Budget | None, table: str, dialect: str) -> str:
    scores = SqlModel(query := Query(table, dialect), model)
    worths = _worths(query, scores, offer)
    amounts = (_amount(query, cost) for cost in offer.costs)
    costs = [cost if isinstance(cost, str) else query.helper(double(cost)) for cost in amounts]
    gains = _gains(query, scores, offer, worths, costs, budget)
    best = _best(query, _affordable(query, gains, costs, budget) if budget else gains, costs)
    expected = [
        total(_filled("COALESCE(:worth, 0)", worth=worth), exp.Neg(this=at(cost)))
        for worth, cost in zip(worths, costs)
    ]
    action = _by_arm(at(best), [literal(query, arm) for arm in model.arms.values])
    gained = cast(_by_arm(at(best), [double(0), *expected]), "DOUBLE")
    return query.sql(scores.columns() | {"action": action, "expected_gain": gained})
