"""`evaluation.loads` in SQL. The query holds the limits' prices, and checks that they hold."""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from sqlglot import exp

from rattus_dist.exporting.sql_query import (
    Query,
    Sql,
    at,
    by_position,
    case,
    cast,
    double,
    filled,
    product,
    total,
    whole,
)
from rattus_dist.limits import DRAW_MODULUS, JITTER_FACTORS
from rattus_dist.models.saved_decision import Limit, ShadowPrices

_TIME = r"\d{4}-\d\d-\d\d \d\d:\d\d:\d\d(\.\d+)?"
_PATTERNS = {
    "DOUBLE": r"-?(0|[1-9]\d*)(\.\d*[1-9])?",
    "TIMESTAMPNTZ": _TIME,
    "TIMESTAMPTZ": _TIME + r"(Z|[+-]\d{4})",
}
_MESSAGE = "On this table the list would break a limit. Price the limits anew, with score. Used: "


class Limits(NamedTuple):
    each: Sequence[tuple[Limit, int | None, int | None]]
    """With the places of their outcomes and arms."""
    budget: float | None
    prices: ShadowPrices


def _type_of(labels: Sequence[str]) -> str | None:
    """Databases spell times and fractions in their own ways, so those are compared by value."""
    for kind, pattern in _PATTERNS.items():
        if all(re.fullmatch(pattern, k) for k in labels) and re.search("[.:]", "".join(labels)):
            return kind
    return None


class SqlLimits:
    def __init__(
        self,
        query: Query,
        limits: Limits,
        costs: Sequence[str],
        effects: Mapping[int, Sequence[str]],
        lot: str,
    ) -> None:
        """`effects` are by outcome, for those that are limited."""
        self._query, self._lot = query, lot
        self._limits = [limit for limit, _, _ in limits.each]
        one, nothing = query.helper(double(1)), query.helper(double(0))
        self._loads = [
            [nothing]
            + [
                nothing
                if arm not in (None, k)
                else one
                if outcome is None
                else self._known(effects[outcome][k - 1])
                for k in range(1, len(costs) + 1)
            ]
            for _, outcome, arm in limits.each
        ]
        if limits.budget is not None:
            self._limits.insert(0, Limit(limits.budget))
            self._loads.insert(0, [nothing, *costs])
        self._types = list(map(_type_of, limits.prices.groups))
        self._groups = [
            query.helper(cast(query.column(limit.by), kind) if kind else query.label(limit.by))
            if limit.by
            else one
            for limit, kind in zip(self._limits, self._types)
        ]

    def _known(self, effect: str) -> str:
        return self._query.helper(filled("COALESCE(:effect, 0e0)", effect=effect))

    def _of_group(self, owner: int, by_group: Mapping[str, float], otherwise: Sql) -> str:
        if self._limits[owner].by is None:
            return self._query.helper(double(*by_group.values()))
        self._query.count(2 * len(by_group), "levels")
        group = at(self._groups[owner])
        if by_group.keys() <= {"True", "False"}:  # Databases spell them otherwise.
            group, by_group = exp.Lower(this=group), {k.lower(): x for k, x in by_group.items()}
        kind, labels = self._types[owner], map(self._query.text, by_group)
        ifs = [
            exp.If(this=cast(label, kind) if kind else label, true=double(x))
            for label, x in zip(labels, by_group.values())
        ]
        return self._query.helper(exp.Case(this=group, ifs=ifs, default=otherwise))

    def _by_row(
        self, shadow: ShadowPrices, by_cell: Sequence[float], otherwise: float
    ) -> list[str]:
        """For each limit."""
        values = iter(by_cell)
        return [
            self._of_group(owner, dict(zip(groups, values)), double(otherwise))
            for owner, groups in enumerate(shadow.groups)
        ]

    def charged(self, gains: Sequence[str], shadow: ShadowPrices, jitter: float = 0.0) -> list[str]:
        prices, charged = self._by_row(shadow, shadow.prices, 0.0), []
        for arm, gain in enumerate(gains, 1):
            draw = (
                f"CAST((:lot * {JITTER_FACTORS[arm]}) % {DRAW_MODULUS} AS DOUBLE) / {DRAW_MODULUS}"
            )
            charges = (
                product(at(price), at(loads[arm])) for price, loads in zip(prices, self._loads)
            )
            parts = {"gain": gain, "jitter": jitter, "lot": self._lot, "charges": total(*charges)}
            charged.append(
                self._query.helper(filled(f":gain - :jitter * ({draw}) - (:charges)", **parts))
            )
        return charged

    def best(self, gains: Sequence[str], shadow: ShadowPrices) -> str:
        """The position of the action. A gain is null where the offer is not made."""
        net = self.charged(gains, shadow, shadow.jitter)
        most = self._query.helper(
            exp.Greatest(this=double(0), expressions=list(map(at, net)), ignore_nulls=True)
        )
        tests = [
            (filled(":gain = :most AND :most > 0", gain=gain, most=most), whole(k))
            for k, gain in enumerate(net, 1)
        ]
        return self._query.helper(case(tests, whole(0)))

    def _used(self, loads: Sequence[str], action: str) -> str:
        return self._query.helper(by_position(at(action), list(map(at, loads))))

    def room(self, best: str, shadow: ShadowPrices, by_cell: Sequence[float]) -> list[str]:
        """By action, the factor on its chance of being drawn."""
        factors = self._by_row(shadow, by_cell, 1.0)
        used, template = (
            [self._used(loads, best) for loads in self._loads],
            "CASE WHEN :load > :used THEN :factor END",
        )
        by_action = (
            [
                filled(template, load=load, used=own, factor=factor)
                for load, own, factor in zip(loads, used, factors)
            ]
            for loads in zip(*self._loads)
        )
        return [
            self._query.helper(exp.Least(this=double(1), expressions=each, ignore_nulls=True))
            for each in by_action
        ]

    def checked(self, action: str) -> str:
        """The same, or an error."""
        query, tests = self._query, []
        for owner, (limit, loads) in enumerate(zip(self._limits, self._loads)):
            if isinstance(limit.most, Mapping):
                most = self._of_group(owner, limit.most, exp.Null())
            else:
                most = query.helper(double(limit.most))
            window = "OVER (PARTITION BY :group)" if limit.by else "OVER ()"
            parts = {"load": self._used(loads, action), "group": self._groups[owner]}
            used = query.helper(filled(f"SUM(:load) {window}", **parts))
            is_broken = ":most IS NULL OR :used > :most + 1e-9 * ABS(:most)"
            tests.append((filled(is_broken, most=most, used=used), self._error(used)))
        return query.helper(case(tests, at(action)))

    def _error(self, used: str) -> Sql:
        text = filled(":text || CAST(:used AS TEXT)", text=self._query.text(_MESSAGE), used=used)
        if self._query.is_spark:
            return exp.Anonymous(this="RAISE_ERROR", expressions=[text])
        # PostgreSQL has no function for an error, but shows the text that it cannot read.
        return filled("CAST(:text AS INT)", text=text)
