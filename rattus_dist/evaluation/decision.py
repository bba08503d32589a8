"""The decision: which choice to follow, the list that it gives, and the gain that it may claim."""

import math
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from rattus_dist.evaluation.audience import (
    Allocation,
    Audience,
    actions_in,
    codes_by_action,
    offers_in,
)
from rattus_dist.evaluation.budget import NO_CUTOFF
from rattus_dist.evaluation.choosing import Cutoff, price_of_money
from rattus_dist.evaluation.consequences import Consequences, consequences_of, limit_lines
from rattus_dist.evaluation.exploration import draw_in, drawn_actions, fit_draws
from rattus_dist.evaluation.half_samples import N_GROUPS
from rattus_dist.evaluation.prices import Choice, Prices
from rattus_dist.evaluation.rows import EvaluationRows
from rattus_dist.evaluation.selection import MODEL, NO_ONE, Contest
from rattus_dist.evaluation.shadow_prices import UnmetLimitsError
from rattus_dist.evaluation.valuation import Valuation, Valued, value_model
from rattus_dist.inference.balance import Groups
from rattus_dist.inference.totals import summed
from rattus_dist.kernels.blocks import Block, OfBlock
from rattus_dist.kernels.compiled import Array
from rattus_dist.models.saved_decision import Rates
from rattus_dist.reading.arms import Arms


class Gain(NamedTuple):
    value: float = math.nan
    lower: float = math.nan
    upper: float = math.nan


_UNKNOWN = Gain()
# How far off the model's expectation of a list usually is, as a share of it; and the t^2 at which
# half of a gain is claimed. Both are from the tuning seeds of `decisions.deciding`.
_MODELS_ERROR, _DOUBTFUL_T2 = 0.3, 1.3
# The share of the audience that would have to move, along one feature, to match the measured rows.
_MOST_UNLIKE, _RANGES_TO_COMPARE = 0.25, 8


@dataclass(frozen=True)
class Option:
    choice: Choice
    listed: Allocation
    gain: Gain
    """Of the whole list, net of costs, over treating no one."""
    behind: Gain = _UNKNOWN
    """How much more the decision gains, as measured."""
    as_drawn: Allocation | None = None
    """If the list explores, or has a control group."""

    @property
    def sent(self) -> Allocation:
        return self.listed if self.as_drawn is None else self.as_drawn

    @property
    def kind(self) -> str:
        if self.choice is None:
            return "model"
        if not self.listed.n_treated:
            return "no one"
        return "at random" if self.listed.n_passed_over else "everyone"

    def facts(self, arms: Arms) -> dict[str, Any]:
        return {
            "kind": self.kind,
            "arm": arms.values[self.choice] if self.choice else None,
            "actions": actions_of(arms, self.sent.rows, self.sent.costs),
            "gain": {
                k: None if math.isnan(figure) else figure
                for k, figure in self.gain._asdict().items()
            },
        }


class Drawn(NamedTuple):
    rates: Rates
    cutoff: Cutoff
    cost: float
    """The gain that the model expects the draws and the control group to forgo."""


@dataclass(frozen=True)
class Decision:
    chosen: Option
    """Its gain allows for the luck."""
    cutoff: Cutoff
    others: list[Option]
    """From the best."""
    luck: float = 0.0
    """How far the claimed gain lies under the measured one."""
    is_the_models: bool = True
    """Whether the list is the one that the model's own choices give."""
    unlike: str | None = None
    """A feature in which the audience is far from the rows that were measured."""
    id_col: str | None = None
    """The audience's."""
    drawn: Drawn | None = None
    """Its cost has come off the chosen gain. The cutoff above is of the list before any draw."""
    consequences: Consequences | None = None
    """If there are several outcomes, outlays or limits."""
    must_treat: bool = False
    """Whether a limit asks for a fall, so that treating no one is no choice."""

    def partly_unmeasured(self, unlike: str | None, share: float) -> "Decision":
        """Where a share of the list has no like rows, it may bring nothing, or twice the claim."""

        def widened(option: Option) -> Option:
            value, lower, upper = option.gain
            margin = share * abs(value + option.listed.added_cost)
            return replace(option, gain=Gain(value, lower - margin, upper + margin))

        others = list(map(widened, self.others))
        return replace(self, chosen=widened(self.chosen), others=others, unlike=unlike)

    def facts(self, arms: Arms) -> dict[str, Any]:
        """As plain data."""
        others = [other.facts(arms) for other in self.others]
        return (
            self.chosen.facts(arms)
            | {"luck": self.luck, "others": others}
            | (self.consequences._asdict() if self.consequences else {})
            | ({"cost_of_drawing": self.drawn.cost} if self.drawn else {})
        )


class Returns(NamedTuple):
    """A decision's gain in other terms. Each is None where it has no meaning."""

    outcomes: float | None = None
    """Added or, if less is better, averted."""
    cost_of_each: float | None = None
    per_unit_spent: float | None = None
    """What the money brings back, itself included."""
    of_next_unit: float | None = None
    """The same for more money, if the budget was used up."""


def returns_of(decision: Decision, prices: Prices) -> Returns:
    cost = decision.chosen.sent.added_cost
    if not (brought := decision.chosen.gain.value + cost) > 0:
        return Returns()
    value, *others = set(prices.measured_values)
    is_plain = not (others or prices.has_other_outcomes or prices.has_outlays)
    outcomes = brought / abs(value) if isinstance(value, Real) and value and is_plain else None
    if not cost:
        return Returns(outcomes)
    of_next = None
    if prices.budget is not None and (price := price_of_money(decision.cutoff)):
        # The model's view, and never above what the rest brings.
        of_next = min(np.inf if decision.chosen.kind == "at random" else 1 + price, brought / cost)
    return Returns(outcomes, outcomes and cost / outcomes, brought / cost, of_next)


def actions_of(arms: Arms, rows: Array, costs: Array) -> list[dict[str, Any]]:
    return [
        {"action": arm, "rows": round(float(n)), "cost": float(f"{cost:.12g}")}
        for arm, n, cost in zip(arms.values, rows, costs)
    ]


def _in_disguise(model: Allocation, simple: list[Valued]) -> Choice:
    """The simple choice that the model's choices amount to, if any."""
    if not model.n_treated:
        return 0
    for arm, everyone in enumerate(simple, 1):
        same = everyone.listed
        if model.treated[arm] == model.n_treated and abs(model.n_treated - same.n_treated) < 1:
            each = (listed.predicted[arm] / listed.n_treated for listed in (model, same))
            if not same.n_passed_over or math.isclose(*each):
                return arm
    return None


def _allocated(audience: Audience, prices: Prices, choice: Choice) -> tuple[Allocation, Cutoff]:
    cutoff = audience.cutoff(prices, choice)
    listed, whole = audience.allocations(
        prices, [audience.actions(prices, cutoff, choice), choice or 0]
    )
    return listed._replace(n_passed_over=max(whole.n_treated - listed.n_treated, 0.0)), cutoff


def _sent(
    audience: Audience, prices: Prices, choice: Choice, cutoff: Cutoff, rates: Rates | None
) -> OfBlock:
    if rates is None:
        return audience.actions(prices, cutoff, choice)
    return partial(drawn_actions, draw_in(audience, prices, choice, rates), cutoff)


def _as_sent(decision: Decision, audience: Audience, prices: Prices) -> tuple[OfBlock, Cutoff]:
    rates, cutoff = decision.drawn[:2] if decision.drawn else (None, decision.cutoff)
    return _sent(audience, prices, decision.chosen.choice, cutoff, rates), cutoff


def _with_draws(decision: Decision, audience: Audience, prices: Prices) -> Decision:
    decision, chosen = replace(decision, id_col=audience.id_col), decision.chosen
    if not prices.draws:
        return decision
    rates, cutoff = fit_draws(audience, prices, chosen.choice)
    (sent,) = audience.allocations(prices, [_sent(audience, prices, chosen.choice, cutoff, rates)])
    cost = chosen.listed.expected_gain - sent.expected_gain
    chosen = replace(chosen, gain=Gain(*(end - cost for end in chosen.gain)), as_drawn=sent)
    return replace(decision, chosen=chosen, drawn=Drawn(rates, cutoff, cost))


def kept_decision(audience: Audience, prices: Prices, choice: Choice) -> Decision:
    """An earlier choice for this audience, where there is no evidence to judge it by."""
    listed, cutoff = _allocated(audience, prices, choice)
    option = Option(choice, listed, _UNKNOWN)
    decision = _with_draws(
        Decision(option, cutoff, [], is_the_models=choice is None), audience, prices
    )
    if not prices.limits:
        return decision
    actions, cutoff = _as_sent(decision, audience, prices)
    return replace(
        decision,
        consequences=Consequences([], None, limit_lines(audience, prices, cutoff, actions)),
    )


def _unmeasured(entrant: Valued) -> Valued:
    return replace(entrant, total=entrant.total + np.nan)


def _simple(everyone: Valued, audience: Audience, prices: Prices, arm: int) -> Valued:
    """One arm at random, for as many as the budget and the limits allow."""
    if not prices.limits:
        return everyone.within(prices.budget)
    if prices.loads_vary(arm):  # Prices on the limits would pick the rows that use least.
        used = audience.used(prices, audience.actions(prices, NO_CUTOFF, arm))
        return everyone.part(audience.room(prices).share_for(used))
    try:
        listed = _allocated(audience, prices, arm)[0]
    except UnmetLimitsError:
        listed = everyone.listed.part(0.0)
    return Valued(everyone.measured, listed, everyone.measured.total(listed))


def _is_a_yardstick(prices: Prices, arm: int, simple: Valued) -> bool:
    """It keeps the limits only on average over its draws, so it is shown but never chosen."""
    return bool(prices.limits and prices.loads_vary(arm) and simple.listed.n_passed_over)


def _entrants(
    valuation: Valuation, audience: Audience, prices: Prices, is_cross_fitted: bool
) -> tuple[list[Valued], Choice]:
    """In the places of a `Contest`; and what the model's choices amount to."""
    model, by_arm = valuation.policy, enumerate(valuation.everyone, 1)
    simple = [_simple(everyone, audience, prices, arm) for arm, everyone in by_arm]
    simple = [
        entrant if entrant.listed.n_treated >= 1 else _unmeasured(entrant) for entrant in simple
    ]
    no_one = Valued(model.measured, model.listed.part(0.0), np.zeros(N_GROUPS))
    same = _in_disguise(model.listed, simple)
    same = None if same and _is_a_yardstick(prices, same, simple[same - 1]) else same
    if same is not None:
        model = [no_one, *simple][same]
        if (
            same and is_cross_fitted
        ):  # These very rows chose that arm, so it must pass the simple ones' bar.
            model = _unmeasured(model)
    return [no_one, model, *simple], same


def _claim(measured: float, se: float, listed: Allocation) -> float:
    """A noisy measure is shrunk towards what the model expects of the list, and then towards 0.

    The model chose the list for its own high scores, so it has had some luck too.
    """
    if not se:
        return measured
    brought = float(listed.predicted.sum())
    expected, variance = brought - listed.added_cost, (_MODELS_ERROR * brought) ** 2
    gain = max(expected + variance / (variance + se**2) * (measured - expected), 0.0)
    return float(gain**3 / (gain**2 + _DOUBTFUL_T2 * se**2))


def _no_action(block: Block) -> Array:
    return np.zeros(len(block), np.int64)


def _unlike(rows: EvaluationRows, audience: Audience) -> tuple[str | None, float]:
    """A feature in which the two differ much, and the share of the audience with no like rows."""
    if audience.is_measured or audience.model is not rows.models[0]:
        return None, 0.0
    groups, shares, noise = Groups.from_binning(audience.model.binning, _RANGES_TO_COMPARE), [], 0.0
    for blocks, fields in ((rows.blocks, rows.fields), (audience.blocks, audience.fields)):
        totals = groups.totals(1, 1, partial(codes_by_action, fields, _no_action))
        counts = summed(blocks, [totals], "Comparing the tables")[0][..., 0, 0]
        shares.append(counts / counts[0].sum())
        noise += np.sqrt(Groups.COUNT / counts[0].sum())
    gaps = np.abs(shares[0] - shares[1]).sum(axis=1) / 2
    if gaps.max() <= _MOST_UNLIKE + noise:
        return None, 0.0
    return audience.model.binning.names[gaps.argmax()], float(gaps.max())


def make_decision(
    rows: EvaluationRows, audience: Audience, prices: Prices, alpha: float
) -> Decision:
    valuation, uncertainty = value_model(rows, audience, prices), rows.uncertainty(alpha)
    is_cross_fitted = rows.folds is not None and len(rows.folds.stand_ins) > 1
    entrants, same = _entrants(valuation, audience, prices, is_cross_fitted)
    choices = [0, same, *range(1, rows.fields.n_arms)]
    totals = np.column_stack([entrant.total for entrant in entrants])
    for arm, simple in enumerate(entrants[MODEL + 1 :], 1):
        totals[:, MODEL + arm] += np.nan if _is_a_yardstick(prices, arm, simple) else 0
    expected = max(entrants[MODEL].listed.expected_gain, 0.0)
    head_starts = np.array([expected * (choice == same) for choice in choices])
    if must_treat := bool(prices.limits) and (audience.room(prices).bounds < 0).any():
        totals[:, MODEL] = np.nan_to_num(valuation.policy.total)
        entrants[MODEL], head_starts[MODEL] = valuation.policy, np.inf
    contest = Contest.from_replicates(totals, rows.n_groups, alpha, head_starts)
    winner, choice = entrants[contest.winner], choices[contest.winner]

    def gain_of(total: Array) -> Gain:
        bounds = uncertainty.bounds(total)
        return Gain(*(float(bounds[name]) for name in Gain._fields))

    listed, cutoff = winner.listed, valuation.cutoff if choice is None else NO_CUTOFF
    gain, luck = Gain(0.0, 0.0, 0.0), 0.0
    if contest.winner != NO_ONE:
        measured, drawn = gain_of(winner.total), 0.0
        claim = _claim(measured.value - contest.luck, contest.se[contest.winner], listed)
        claim = min(claim, measured.value) if must_treat else claim  # It may be at a loss.
        if choice is not None and (listed.n_passed_over or prices.limits):
            # Until now, it was what a random list would be expected to do.
            listed, cutoff = _allocated(audience, prices, choice)
            drawn = winner.measured.total(listed)[0] - winner.measured.total(winner.listed)[0]
        lower = contest.lower_bound(alpha) if rows.n_groups else math.nan
        lower = float(np.minimum(lower, measured.lower))
        bounds = np.minimum(lower, claim), np.maximum(measured.upper, claim)
        gain = Gain(*(float(part + drawn) for part in (claim, *bounds)))
        luck = measured.value - claim
    others = [
        Option(rival, entrant.listed, gain_of(entrant.total), gain_of(winner.total - entrant.total))
        for place, (rival, entrant) in enumerate(zip(choices, entrants))
        if rival != choice and (place != MODEL or same is None)
        if (rival == 0 and not must_treat) or entrant.listed.n_treated >= 1
    ]
    others.sort(key=lambda option: -np.nan_to_num(option.gain.value, nan=-np.inf))
    decision = Decision(Option(choice, listed, gain), cutoff, others, luck, choice in (None, same))
    decision = replace(decision, must_treat=bool(must_treat))
    decision = _with_draws(decision.partly_unmeasured(*_unlike(rows, audience)), audience, prices)
    if not (prices.n_outcomes or prices.limits):
        return decision
    on_rows = valuation.actions
    if choice is not None:
        on_rows = partial(actions_in, partial(offers_in, rows.fields, prices, 0, choice), cutoff)
    sent = _as_sent(decision, audience, prices)
    found = consequences_of(rows, audience, prices, on_rows, *sent, alpha, choice is None)
    return replace(decision, consequences=found)
