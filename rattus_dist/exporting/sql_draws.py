"""`evaluation.exploration` in SQL. Its lists are by action, and start with doing nothing."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from sqlglot import exp

from rattus_dist.exporting.sql_query import Query, at, by_position, double, filled, total
from rattus_dist.limits import DRAW_MODULUS, MOST_EXPLORED
from rattus_dist.models.saved_decision import (
    EXPLORED_EVENLY,
    EXPLORING_REACH,
    GAP_BINS,
    GAP_OFFSET,
    GAP_RANGE,
)

Value = str | float
"""A helper's name, or a number."""


class SqlRates(NamedTuple):
    reach: Value
    floor: Value
    peak: Value
    dearer: Value
    cheaper: Value


class SqlDraw:
    def __init__(
        self,
        query: Query,
        gains: Sequence[str],
        costs: Sequence[str],
        best: str,
        price: Value,
        is_held_back: str,
        follows_model: bool,
    ) -> None:
        """`gains` and `costs` are the treated arms'. A gain is null where the arm is closed."""
        self._query, self._best, self._is_held_back = query, best, is_held_back
        self._costs, gains = [self._made("0e0"), *costs], [self._made("0e0"), *gains]
        is_other = "CASE WHEN :gain IS NULL OR :best = :k THEN 0e0 ELSE 1e0 END"
        self._is_other = [self._made(is_other, gain=g, best=best, k=k) for k, g in enumerate(gains)]
        self._evenly = self._normalised(self._is_other)
        net = self._each("COALESCE(:a, 0e0) - :price * :b", gains, self._costs, price=price)
        gap = "LEAST(GREATEST(:best - :a, :least), :most)" if follows_model else ":least"
        ends = {"least": GAP_RANGE[0], "most": GAP_RANGE[1]}
        self._gaps = self._each(gap, net, best=self._of_best(net), **ends)
        self._spent = self._of_best(self._costs)
        self._added = self._each(":a - :spent", self._costs, spent=self._spent)
        is_cheaper = self._each(
            "CASE WHEN :b > 0 THEN 0e0 ELSE :a END", self._is_other, self._added
        )
        self._evenly_cheaper = self._normalised(is_cheaper)

    def _made(self, template: str, **parts: Any) -> str:
        return self._query.helper(filled(f"CAST({template} AS DOUBLE)", **parts))

    def _each(self, template: str, *lists: Sequence[str], **parts: Any) -> list[str]:
        """The lists' members are :a, :b and so on."""
        return [self._made(template, **dict(zip("abcd", row)), **parts) for row in zip(*lists)]

    def _total(self, template: str, *lists: Sequence[str]) -> str:
        parts = (filled(template, **dict(zip("abcd", row))) for row in zip(*lists))
        return self._query.helper(total(*parts))

    def _of_best(self, values: Sequence[str]) -> str:
        return self._query.helper(by_position(at(self._best), list(map(at, values))))

    def _normalised(self, weights: Sequence[str]) -> list[str]:
        return self._each(":a / GREATEST(:sum, 1e0)", weights, sum=self._total(":a", weights))

    def _summed(self, value: str, order: str | None = None) -> str:
        """Over the rows outside the control group: all, or up to this one in an order."""
        window = "OVER ()" if order is None else "OVER (ORDER BY :order)"
        template = f"SUM(CASE WHEN :held THEN 0e0 ELSE :value END) {window}"
        return self._made(template, held=self._is_held_back, value=value, order=order)

    def _nearness(self, reach: Value) -> list[str]:
        weight = ":a / (1e0 + POWER(LEAST(:b / :reach, 1e3), 4))"
        return self._normalised(self._each(weight, self._is_other, self._gaps, reach=reach))

    def fitted_rates(self, share: float, budget: float | None) -> SqlRates:
        gaps = self._each("CASE WHEN :a > 0 THEN :b END", self._is_other, self._gaps)
        least = exp.Least(
            this=double(GAP_RANGE[1]), expressions=list(map(at, gaps)), ignore_nulls=True
        )
        template = f"FLOOR({GAP_BINS} * LN(:gap) / LN(2e0) + :offset)"
        own_bin, one = self._made(template, gap=least, offset=GAP_OFFSET), self._made("1e0")
        of_row = {"n": one, "spent": self._spent, "open": self._total(":a", self._evenly)}
        known: dict[str, Value] = {name: self._summed(value) for name, value in of_row.items()}
        known["bin"] = self._made(
            "MIN(CASE WHEN NOT :held AND :so_far >= :level * :n THEN :bin END) OVER ()",
            held=self._is_held_back,
            so_far=self._summed(one, own_bin),
            level=EXPLORING_REACH * share,
            n=known["n"],
            bin=own_bin,
        )
        known |= {"share": share, "most": MOST_EXPLORED, "evenly": EXPLORED_EVENLY}

        def let(**templates: str) -> None:
            for name, template in templates.items():
                known[name] = self._made(template, **known)

        let(reach=f"POWER(2e0, (COALESCE(:bin, 0e0) + {1 - GAP_OFFSET:e}) / {GAP_BINS})")
        factors = {
            "dearer": "CASE WHEN :b > 0 THEN :a ELSE 0e0 END",
            "cheaper": "CASE WHEN :b > 0 THEN 0e0 ELSE :a END",
            "added": ":a * GREATEST(:b, 0e0)",
            "saved": ":a * GREATEST(-:b, 0e0)",
        }
        shapes = {
            "even": self._evenly,
            "near": self._nearness(known["reach"]),
            "only": self._evenly_cheaper,
        }
        known |= {
            f"{shape}_{name}": self._summed(self._total(factor, values, self._added))
            for shape, values in shapes.items()
            for name, factor in factors.items()
        }
        let(
            n_open="GREATEST(:open, 1e0)",
            n_near="GREATEST(:near_dearer + :near_cheaper, 1e-30)",
            n_drawn="LEAST(:share * :n, :most * :open)",
            highest="(:most * :n_open - :n_drawn) / GREATEST(:n_open - :n_near, 1e-30)",
            peak="LEAST((1e0 - :evenly) * :n_drawn / :n_near, :highest)",
            floor="(:n_drawn - :peak * :n_near) / :n_open",
        )
        if budget is None:
            return SqlRates(known["reach"], known["floor"], known["peak"], 1.0, 0.0)
        known["budget"] = budget
        let(
            **{f"n_{name}": f":floor * :even_{name} + :peak * :near_{name}" for name in factors},
            slack="GREATEST(:budget - :spent, 0e0)",
            excess=":n_added - :n_saved - :slack",
            more=":most * :only_cheaper - :n_cheaper",
            more_saved=":most * :only_saved - :n_saved",
            cheaper="CASE WHEN :excess > 0 THEN LEAST(:excess / "
            "GREATEST(:n_added * :more / :n_dearer + :more_saved, 1e-30), 1e0) ELSE 0e0 END",
            dearer="CASE WHEN :excess > 0 THEN "
            "LEAST((:slack + :n_saved + :cheaper * :more_saved) / :n_added, 1e0) ELSE 1e0 END",
        )
        return SqlRates(*(known[name] for name in SqlRates._fields))

    def forced_chances(self, rates: SqlRates, room: Sequence[str] = ()) -> list[str]:
        given = rates._asdict() | {"most": MOST_EXPLORED}
        nearness = self._nearness(rates.reach)
        chances = self._each(":floor * :a + :peak * :b", self._evenly, nearness, **given)
        tilted = "CASE WHEN :b > 0 THEN :dearer * :a ELSE :a + :cheaper * (:most * :c - :a) END"
        chances = self._each(tilted, chances, self._added, self._evenly_cheaper, **given)
        chances = self._each(":a * :b", chances, room) if room else chances
        given |= {"sum": self._total(":a", chances), "best": self._best}
        own_floor = "CASE WHEN :best = :k THEN :floor * (1e0 - :sum) ELSE :a END"
        return [self._made(own_floor, k=k, a=name, **given) for k, name in enumerate(chances)]

    def drawn(self, forced: Sequence[str], lots: Sequence[str], list_id: int) -> str:
        """An action's position, or null."""
        draw = f"CAST((:a + {list_id} * :b) % {DRAW_MODULUS} AS DOUBLE) / {DRAW_MODULUS}"
        (draw,) = self._each(draw, lots[2:3], lots[3:])
        tests = " ".join(
            f"WHEN :draw < {' + '.join(f':c{j}' for j in range(k + 1))} THEN {k}"
            for k in range(len(forced))
        )
        parts = {f"c{k}": name for k, name in enumerate(forced)}
        template = f"CASE WHEN :held THEN 0 {tests} END"
        return self._query.helper(filled(template, held=self._is_held_back, draw=draw, **parts))

    def chances(
        self, forced: Sequence[str], otherwise: str, is_paid: str, control_group: float
    ) -> list[str]:
        """`otherwise` is the action of a row that is not drawn."""
        template = (
            "(CASE WHEN :paid OR :cost = 0 THEN :forced ELSE 0e0 END + "
            "CASE WHEN :otherwise = :k THEN 1e0 - :sum ELSE 0e0 END) * :outside"
        )
        parts = {"paid": is_paid, "otherwise": otherwise, "sum": self._total(":a", forced)}
        treated = [
            self._made(template, k=k, cost=cost, forced=chance, outside=1 - control_group, **parts)
            for k, (cost, chance) in enumerate(zip(self._costs[1:], forced[1:]), 1)
        ]
        return [self._made("GREATEST(1e0 - :sum, 0e0)", sum=self._total(":a", treated)), *treated]
