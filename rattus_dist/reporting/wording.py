"""A decision in words, the same on the page and in a terminal."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from rattus_dist.errors import ParameterError
from rattus_dist.evaluation.consequences import Consequences
from rattus_dist.evaluation.decision import Decision, Option
from rattus_dist.evaluation.prices import Exploration
from rattus_dist.formatting import aligned, significant
from rattus_dist.reading.arms import Arms
from rattus_dist.reading.doses import Doses

_BY_MODEL, _AT_RANDOM = "as the model chooses", "chosen at random"


@dataclass(frozen=True)
class Wording:
    currency: str = ""
    noun: str = "customers"
    """What the rows are."""

    def __post_init__(self) -> None:
        if not (isinstance(self.currency, str) and isinstance(self.noun, str) and self.noun):
            raise ParameterError('currency and noun must be text, such as "$" and "patients".')

    def money(self, amount: float, signed: bool = False) -> str:
        """A symbol goes before the number, and a code such as EUR after it."""
        has_cents = self.currency and 0.1 <= abs(amount) < 100
        signed &= not self.currency
        text = f"{amount:{'+' * signed}.2f}" if has_cents else significant(amount, 3, signed)
        return self.with_currency(text)

    def price(self, amount: float) -> str:
        """One that the user gave, in full."""
        has_cents = self.currency and amount % 1 and round(amount, 2) == amount
        return self.with_currency(f"{amount:,.2f}" if has_cents else f"{amount:,.12g}")

    def with_currency(self, number: str) -> str:
        if self.currency[-1:].isalpha():
            return f"{number} {self.currency}"
        digits = number.lstrip("+-")
        return number.removesuffix(digits) + self.currency + digits

    def _advice_on_doses(self, option: Option, doses: Doses) -> str:
        listed = option.listed
        given = [dose for dose, n in zip(doses.values, listed.treated) if n]
        has_floors = listed.floor[0, 1:].any()
        least = (
            "the least dose that they have support for"
            if has_floors
            else dose_name(doses.values[0])
        )
        if option.kind == "no one":
            return f"Give everyone {least}."
        what = f"doses of {given[0]} to {given[-1]}" if given[1:] else dose_name(given[0])
        if option.choice is not None:
            is_same = listed.treated[option.choice] == listed.n_treated
            is_same &= option.kind != "everyone" or listed.rows[option.choice] == listed.rows.sum()
            what = dose_name(doses.values[option.choice]) + " or the nearest with support" * int(
                not is_same
            )
        if option.kind == "everyone":
            return f"Give everyone {what}."
        how = _BY_MODEL if option.kind == "model" else _AT_RANDOM
        rest = f" The others get {least}." * bool(listed.n_treated < listed.rows.sum() - 0.5)
        return f"Give {listed.n_treated:,.0f} {self.noun} {what}, {how}.{rest}"

    def advice(self, option: Option, arms: Arms) -> str:
        if option.as_drawn is None:
            return self._advice(option, arms)
        if option.kind in ("no one", "everyone"):
            return f"{self._advice(option, arms)} Those who are drawn get otherwise."
        if not option.as_drawn.n_treated:
            return "Treat no one."
        drawn = replace(option, listed=option.as_drawn, choice=None)
        advice = self._advice(drawn, arms)
        return advice if option.choice is None else advice.replace(_BY_MODEL, _AT_RANDOM)

    def exploring(self, asked: Exploration, decision: Decision, plan: Mapping[str, float]) -> str:
        """Two sentences, from a line of `Policy.plan`."""
        margin = f"measure what the list earned to within {self.money(plan['width'] / 2)}"
        if decision.drawn is None:
            return (
                "Nothing is explored, so the next round cannot tell what this list earned. Drawing "
                f"{plan['explore']:.0%} of the actions otherwise would cost about "
                f"{self.money(plan['cost'])}, and {margin}."
            )
        parts = [f"{100 * asked.explore:g}% of the actions are drawn otherwise"] * (
            asked.explore > 0
        )
        parts += [f"{100 * asked.control_group:g}% of the {self.noun} are never treated"] * (
            asked.control_group > 0
        )
        return (
            f"{', and '.join(parts)}, which is expected to cost {self.money(decision.drawn.cost)} "
            f"and has come off the gain. The next round can then {margin}."
        )

    def earnings(self, lists: Sequence[Mapping[str, Any]]) -> str:
        """From the records of `Policy.earned`."""

        def amount(line: Mapping[str, Any], *names: str) -> str:
            if any(line[name] is None for name in names):
                return "unknown"
            value, *ends = (self.money(line[name], signed=True) for name in names)
            return value + (f" ({ends[0]} to {ends[1]})" if ends else "")

        lines = [
            (
                "List",
                "Rows",
                "Expected",
                "Claimed",
                "Earned",
                "Best simple choice",
                "Lead over that",
            )
        ]
        lines += [
            (
                str(line["list_id"] or "all"),
                f"{line['rows']:,}",
                amount(line, "expected_gain"),
                amount(line, "claimed"),
                amount(line, "gain", "lower", "upper"),
                line["simple"],
                amount(line, "over_simple", "over_simple_lower", "over_simple_upper"),
            )
            for line in lists
        ]
        return "\n".join(
            ["What the lists earned, after costs:", *aligned(lines, "<>>>><>")]
        ) * bool(lists)

    def _advice(self, option: Option, arms: Arms) -> str:
        if isinstance(arms, Doses):
            return self._advice_on_doses(option, arms)
        if option.kind == "no one":
            return "Treat no one."
        pairs = zip(arms.values[1:], option.listed.rows[1:])
        given = [(arm_name(arms, arm), n) for arm, n in pairs if n]
        if option.kind == "everyone":
            return f"Give everyone {given[0][0]}."
        *first, last = (f"{name} to {n:,.0f}" for name, n in given)
        how = _BY_MODEL if option.kind == "model" else _AT_RANDOM
        return f"Give {', '.join(first)}{' and ' * bool(first)}{last} {self.noun}, {how}."

    def summary(
        self, decision: Decision, arms: Arms, is_priced: bool, lower_is_better: bool = False
    ) -> str:
        """The advice, and any gain."""
        advice, gain = self.advice(decision.chosen, arms), decision.chosen.gain
        if decision.chosen.kind == "no one" and isinstance(arms, Doses):
            return f"{advice} No higher dose was measured to {'pay' if is_priced else 'help'}."
        if decision.chosen.kind == "no one" or gain.value != gain.value:
            return advice
        wording = self if is_priced else Wording()
        value, lower, upper = (wording.money(amount, signed=True) for amount in gain)
        title = (
            "Gain after costs"
            if is_priced
            else "Outcome averted"
            if lower_is_better
            else "Extra outcome"
        )
        doubt = "" if gain.lower > 0 else " That is no clear gain."
        doubt = (
            " That is a loss, which the limits force."
            if decision.must_treat and gain.upper < 0
            else doubt
        )
        doubt += (
            f" The list is unlike the measured rows in {decision.unlike}, which widens the range."
            * bool(decision.unlike)
        )
        doubt += "".join(f"\n{caution}" for caution in self.broken_limits(decision))
        title += ", over the least dose with support" * isinstance(arms, Doses)
        return f"{advice}\n{title}: {value}, with a 90% range from {lower} to {upper}.{doubt}"

    def broken_limits(self, decision: Decision) -> list[str]:
        return [
            f"{limit_name(line)} will probably not hold at {line['most']:,.12g}: it was measured "
            f"at {significant(line['measured']['value'])}. Set that limit lower."
            for line in (decision.consequences.broken if decision.consequences else ())
        ]

    def consequences(self, found: Consequences | None) -> str:
        if found is None:
            return ""

        def measured(line: Mapping[str, Any], form: Callable[[float], str]) -> str:
            if line["lower"] is None:
                return "unknown"
            return f"{form(line['value'])} ({form(line['lower'])} to {form(line['upper'])})"

        lines = [("With this list", "Expected", "Measured")]
        rise = partial(significant, digits=3, signed=True)
        lines += [(x["outcome"], rise(x["expected"]), measured(x, rise)) for x in found.outcomes]
        if (cost := found.cost) is not None:
            lines.append(("The cost", self.money(cost["expected"]), measured(cost, self.money)))
        limits = [("Limit", "Most", "Used", "One more earns", "Chance that it holds")]
        limits += [
            (
                limit_name(x),
                f"{x['most']:,.12g}",
                amount_used(x),
                self.money(x["price"]),
                "" if x.get("chance") is None else f"{x['chance']:.0%}",
            )
            for x in found.limits
            if x["is_shown"]
        ]
        tables = (
            aligned(table, "<" + ">" * (len(table[0]) - 1))
            for table in (lines, limits)
            if table[1:]
        )
        return "\n\n".join(map("\n".join, tables))

    def actions(self, actions: Sequence[dict[str, Any]]) -> str:
        """A table of the records of `actions_of`."""
        lines = [("Action", "Count", "Cost")]
        lines += [(str(x["action"]), f"{x['rows']:,}", self.money(x["cost"])) for x in actions]
        return "\n".join(aligned(lines, "<>>"))


def amount_used(line: Mapping[str, Any]) -> str:
    return f"{line['used']:,.0f}" if line["used"].is_integer() else significant(line["used"], 4)


def limit_name(line: Mapping[str, Any]) -> str:
    where = "" if line["by"] is None else f" where {line['by']} is {line['group']}"
    return f"{line['limit'][0].upper()}{line['limit'][1:]}{where}"


def dose_name(dose: Any) -> str:
    return f"a dose of {dose}"


def arm_name(arms: Arms, arm: Any) -> str:
    """A bare number would read as a count."""
    if isinstance(arms, Doses):
        return dose_name(arm)
    if isinstance(arm, str) and not arm[:1].isdigit():
        return arm
    return (
        "control"
        if arm == arms.values[0]
        else f"treatment {arm}"
        if len(arms) > 2
        else "the treatment"
    )
