"""The value of a policy, measured from the outcomes by the AIPW scores.

Dudik, Langford and Li (2011), "Doubly robust policy evaluation and learning".

A list's total is what the model expects of it, corrected by what the model missed on like rows: the
difference estimator of Sarndal, Swensson and Wretman (1992), "Model assisted survey sampling".
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from rattus_dist.evaluation.audience import Allocation, Audience, actions_in, offers_in
from rattus_dist.evaluation.budget import NO_CUTOFF, Offers, parts_of, rising_cutoffs
from rattus_dist.evaluation.choosing import Cutoff
from rattus_dist.evaluation.fields import Fields
from rattus_dist.evaluation.half_samples import N_GROUPS, groups_of, replicates
from rattus_dist.evaluation.prices import Prices
from rattus_dist.evaluation.rows import EvaluationRows
from rattus_dist.evaluation.shadow_prices import UnmetLimitsError
from rattus_dist.inference.aipw import N_PARTS, PREDICTED, effect_of, means_of
from rattus_dist.inference.totals import Summands, Totals, summed
from rattus_dist.kernels.blocks import Block, OfBlock
from rattus_dist.kernels.compiled import Array
from rattus_dist.kernels.draws import N_FOLDS
from rattus_dist.models.base import Model
from rattus_dist.models.saved_decision import ShadowPrices

_CURVE_POINTS, _CURVE_POINTS_UNDER_LIMITS = 20, 8
# The sums of `_summands` that precede the AIPW scores'.
_N_OWN = 5
# Of the treated rows. For so few, an arm's mean over all rows may stand in for a missing one.
_MOST_UNMEASURED = 0.05
# Of the same. Up to here, what the model missed is carried over to rows without overlap.
_MOST_UNMATCHED = 0.5


@dataclass(frozen=True)
class Measured:
    """Weighted means over the evaluation rows: for all of them, and then for each half-sample."""

    gain: Array
    """Net of cost, over treating no one."""
    spent: Array
    missed: Array
    """What the treated brought, less what the model expected, for each unit of their value."""
    shares: Array
    """By pool, for all rows alone."""
    treated: Array
    unmatched: float = 0.0
    """The share of the treated that had no chance of their action, or of control."""

    def at_random(self, spent: Array) -> Array:
        """The gain from as large a share of the rows as that pays for."""
        with np.errstate(all="ignore"):
            return self.gain * np.where(self.spent > spent, spent / self.spent, 1.0)

    def total(self, listed: Allocation) -> Array:
        if not listed.n_treated:
            return np.zeros(len(self.gain))
        return listed.predicted.sum() + listed.stakes.sum() * self.missed - listed.added_cost


@dataclass(frozen=True)
class Valued:
    measured: Measured
    listed: Allocation
    total: Array
    """The list's net gain, as `Measured` has its means."""

    def within(self, budget: float | None) -> "Valued":
        """What to expect of as many of the rows as that pays for, drawn at random."""
        return self.part(self.listed.share_within(budget))

    def part(self, share: float) -> "Valued":
        return (
            self
            if share == 1
            else Valued(self.measured, self.listed.part(share), self.total * share)
        )


@dataclass(frozen=True)
class Valuation:
    policy: Valued
    everyone: list[Valued]
    """For each treated arm."""
    cutoff: Cutoff
    actions: OfBlock
    """Those that were measured."""


def _summands(
    fields: Fields, centre: float, prices: Prices, model: int, choice: OfBlock | int, block: Block
) -> Summands:
    """By group and pool: cost, predicted worth, stakes, unseen error and lack of overlap.

    Then come the AIPW scores.
    """
    amounts, aipw = fields.amounts(block, model), prices.scores(fields, block)
    actions = prices.for_all(amounts, choice) if isinstance(choice, int) else choice(block)
    predicted = prices.predicted(fields.listed_forecast(block, model), amounts, actions)
    cells = groups_of(block.key)
    cells = (
        cells if isinstance(choice, int) else cells * fields.n_arms + prices.pools(fields, actions)
    )
    gains = prices.brought(fields, block, aipw, amounts, actions, centre)
    unweighted = [prices.paid(amounts, actions), predicted, prices.stakes(amounts, actions)]
    unweighted.append(prices.unseen_error(fields.shared_errors, amounts, actions))
    unweighted.append(~fields.are_comparable(actions, block))
    yield cells, [*aipw.sample_weight * unweighted, *gains]


def _measured(sums: Array, overall: Array | None = None) -> Measured:
    """From (groups, actions, quantities). `overall` are the parts' means over all rows."""
    of_rows, of_aipw = np.split(replicates(sums), [_N_OWN], axis=2)
    spent, predicted, stakes, unseen, lacking = of_rows[:, 1:].sum(axis=1).T
    weights, means = of_aipw[..., PREDICTED], means_of(of_aipw)
    is_unknown = np.isnan(means[0, 1:]).any(axis=1)
    if overall is not None:
        means = np.where(np.isnan(means), overall, means)
    with np.errstate(all="ignore"):
        brought = np.where(weights > 0, weights * effect_of(means), 0)[:, 1:].sum(axis=1)
        brought[1:] += unseen[1:] * np.resize([1, -1], N_GROUPS - 1)  # It adds to their spread.
        if weights[0, 1:][is_unknown].sum() > _MOST_UNMEASURED * weights[0, 1:].sum():
            brought[:] = np.nan
        if (unmatched := lacking[0] / weights[0, 1:].sum()) > _MOST_UNMATCHED:
            brought[:] = np.nan
        whole, missed = weights.sum(axis=1), (brought - predicted) / stakes
        shares = weights[0] / whole[0], weights[:, 1:].sum(axis=1) / whole
        return Measured((brought - spent) / whole, spent / whole, missed, *shares, float(unmatched))


def measure_all(
    rows: EvaluationRows, prices: Prices, model: int, choices: Sequence[OfBlock]
) -> list[Measured]:
    """In one pass: the choices, and then treating everyone with each arm."""
    n_arms = rows.fields.n_arms
    totals = [
        Totals(
            (N_GROUPS, 1 if isinstance(choice, int) else n_arms, _N_OWN + 2 * N_PARTS),
            partial(_summands, rows.fields, rows.profile.outcome.centre, prices, model, choice),
        )
        for choice in (*choices, *range(1, n_arms))
    ]
    by_choice = summed(rows.blocks, totals, "Evaluating")
    everyone, overall = [], np.zeros((N_GROUPS, n_arms, N_PARTS))
    for arm, sums in enumerate(by_choice[len(choices) :], 1):
        everyone.append(_measured(sums * (np.arange(n_arms) == arm)[:, None]))
        overall[:, arm] = means_of(replicates(sums[:, 0, _N_OWN:]))
    return [*(_measured(sums, overall) for sums in by_choice[: len(choices)]), *everyone]


def _within_budget(measured: Measured, prices: Prices, cutoff: Cutoff) -> Measured:
    """A half-sample that overspends would have had to give up its weakest offers."""
    if isinstance(cutoff, ShadowPrices) or cutoff == NO_CUTOFF or not measured.spent[0]:
        return measured
    is_one_outcome = prices.values == prices.measured_values
    margin = parts_of(cutoff)[0] if is_one_outcome else measured.gain[0] / measured.spent[0]
    gain = measured.gain - margin * (measured.spent - measured.spent[0])
    return replace(measured, gain=gain, spent=np.full(len(gain), measured.spent[0]))


def _value_all(
    rows: EvaluationRows,
    audience: Audience,
    prices: Prices,
    choices: Sequence[tuple[OfBlock, OfBlock, Cutoff]],
) -> list[Valuation]:
    """Each choice has its actions for the evaluation rows, those for the audience, and a cutoff."""
    on_rows, on_list, cutoffs = zip(*choices)
    measured = measure_all(rows, prices, audience.judged, on_rows)
    measured[: len(choices)] = (
        _within_budget(of_choice, prices, cutoff) for of_choice, cutoff in zip(measured[:], cutoffs)
    )
    listed = audience.allocations(prices, [*on_list, *range(1, rows.fields.n_arms)])
    valued = [
        Valued(
            of_choice,
            allocation,
            of_choice.gain * audience.n_rows
            if audience.is_measured
            else of_choice.total(allocation),
        )
        for of_choice, allocation in zip(measured, listed)
    ]
    return [
        Valuation(policy, valued[len(choices) :], cutoff, actions)
        for policy, cutoff, actions in zip(valued, cutoffs, on_rows)
    ]


def _at(
    rows: EvaluationRows, audience: Audience, prices: Prices, cutoff: Cutoff
) -> tuple[OfBlock, OfBlock, Cutoff]:
    offers = partial(offers_in, rows.fields, prices, audience.judged, None)
    return partial(actions_in, offers, cutoff), audience.actions(prices, cutoff), cutoff


def _stand_in_offers(fields: Fields, prices: Prices, block: Block) -> Offers:
    forecast = fields.fold_forecast("fold forecast", block)
    return prices.offers(forecast, fields.amounts(block), fields.lots(block))


def _stand_in_folds(fields: Fields, block: Block) -> Array:
    return fields.part("fold", block)[0]


def _held_out_offers(fields: Fields, prices: Prices, block: Block) -> Offers:
    forecast = fields.forecast(block, 0)._replace(effects=fields.part("held out", block))
    return prices.offers(forecast, fields.amounts(block), fields.lots(block))


def _own_folds(model: Model, block: Block) -> Array:
    return model.folds_of(block.key)


def _fold_offers(offers_of: partial[Offers], folds_of: OfBlock, fold: int, block: Block) -> Offers:
    offers = offers_of(block)
    offers.gains[:, folds_of(block) != fold] = -np.inf
    return offers


def _added(parts: Sequence[OfBlock], block: Block) -> Array:
    return np.sum([part(block) for part in parts], axis=0)


def _held_out_actions(
    rows: EvaluationRows, audience: Audience, prices: Prices, of_list: Cutoff
) -> OfBlock:
    """Each fold has a budget of its own, so that no row's outcome bears on its own action."""
    offers_of = partial(_held_out_offers, rows.fields, prices)
    folds_of = partial(_own_folds, rows.models[0])
    n_folds = N_FOLDS
    if rows.folds is not None:
        offers_of = partial(_stand_in_offers, rows.fields, prices)
        folds_of = partial(_stand_in_folds, rows.fields)
        n_folds = len(rows.folds.stand_ins)
    if not prices.is_bounded:
        return partial(actions_in, offers_of, NO_CUTOFF)
    parts, part = [], (rows.blocks, rows.profile.n_rows / n_folds)
    for fold in range(n_folds):
        offers, cutoff = partial(_fold_offers, offers_of, folds_of, fold), of_list
        with suppress(UnmetLimitsError):
            cutoff = audience.cutoff_for(prices, offers, part=part)
        parts.append(partial(actions_in, offers, cutoff))
    return partial(_added, parts)


def model_choice(
    rows: EvaluationRows, audience: Audience, prices: Prices
) -> tuple[OfBlock, OfBlock, Cutoff]:
    """The policy under the audience's model. Any budget is spent on the audience."""
    on_rows, on_list, cutoff = _at(rows, audience, prices, audience.cutoff(prices))
    if rows.folds is not None or rows.is_held_out:
        on_rows = _held_out_actions(rows, audience, prices, cutoff)
    return on_rows, on_list, cutoff


def value_model(rows: EvaluationRows, audience: Audience, prices: Prices) -> Valuation:
    return _value_all(rows, audience, prices, [model_choice(rows, audience, prices)])[0]


def value_choice(
    rows: EvaluationRows, audience: Audience, prices: Prices, on_rows: OfBlock, on_list: OfBlock
) -> list[Valuation]:
    """That of these actions, and the model's."""
    choices = [(on_rows, on_list, NO_CUTOFF), model_choice(rows, audience, prices)]
    return _value_all(rows, audience, prices, choices)


def _carried(fields: Fields, block: Block) -> Array:
    return fields.part("action", block)[0].astype(np.int64)


def value_actions(rows: EvaluationRows, audience: Audience, prices: Prices) -> Valuation:
    """Those that the rows carry."""
    choice = partial(_carried, rows.fields), partial(_carried, audience.fields), NO_CUTOFF
    return _value_all(rows, audience, prices, [choice])[0]


def gains_table(
    rows: EvaluationRows, valuation: Valuation, alpha: float, model: Valued | None = None
) -> pd.DataFrame:
    """Where the choice is not the model's, a last line may compare it with that."""
    measured = valuation.policy.measured
    listed = valuation.policy.listed
    uncertainty = rows.uncertainty(alpha)
    rivals = [*valuation.everyone, *filter(None, [model])]

    def over(first: Array, others: list[Array]) -> dict[str, Array]:
        return uncertainty.bounds(np.column_stack([first, *(first - other for other in others)]))

    gain = over(measured.gain, [rival.measured.gain for rival in rivals])
    total = over(valuation.policy.total, [rival.total for rival in rivals])
    over_random = over(
        measured.gain, [rival.measured.at_random(measured.spent) for rival in rivals]
    )
    columns, places = {"gain": gain.pop("value"), **gain}, np.arange(1 + len(rivals))
    shares = listed.rows / listed.rows.sum() if rows.profile.roles.is_dose else measured.shares
    by_action = {"share": shares, "rows": listed.rows, "cost": listed.costs}
    columns |= {name: np.append(figures, np.nan)[places] for name, figures in by_action.items()}
    for stem, bounds, factor in (
        ("total", total, 1.0),
        ("over_random", over_random, np.where((places > 0) & (places < len(rows.arms)), 1, np.nan)),
    ):
        columns[stem] = bounds["value"] * factor
        columns |= {f"{stem}_{side}": bounds[side] * factor for side in ("lower", "upper")}
    names = ["no one", *(f"everyone: {arm}" for arm in rows.arms.values[1:]), "the model"]
    return pd.DataFrame(columns, pd.Index(names[: len(places)], name="against"))


def _rising_budgets(
    rows: EvaluationRows, audience: Audience, prices: Prices
) -> list[tuple[OfBlock, OfBlock, Cutoff]]:
    """Those at which the limits can be kept. The prices have no budget."""
    most, choices = _at(rows, audience, prices, audience.cutoff(prices)), []
    (listed,) = audience.allocations(prices, [most[1]])
    budgets = np.linspace(listed.cost - listed.added_cost, listed.cost, _CURVE_POINTS_UNDER_LIMITS)
    for within in (replace(prices, budget=budget) for budget in np.unique(budgets)[:-1].tolist()):
        with suppress(UnmetLimitsError):
            choices.append(_at(rows, audience, within, audience.cutoff(within)))
    return [*choices, most]


def budget_curve(
    rows: EvaluationRows, audience: Audience, prices: Prices, alpha: float
) -> pd.DataFrame:
    """The audience's totals, from spending nothing to taking every offer that pays."""
    prices = replace(prices, budget=None)
    if prices.limits:
        choices = _rising_budgets(rows, audience, prices)
    else:
        cutoffs = rising_cutoffs(audience.blocks, audience.offers(prices), _CURVE_POINTS)
        choices = [_at(rows, audience, prices, cutoff) for cutoff in cutoffs]
    valuations = _value_all(rows, audience, prices, choices)
    listed, everyone = [point.policy.listed for point in valuations], valuations[0].everyone
    columns = {
        "budget": [allocation.cost for allocation in listed],
        "share": [allocation.n_treated / audience.n_rows for allocation in listed],
        **rows.uncertainty(alpha).bounds(
            np.column_stack([point.policy.total for point in valuations])
        ),
        "at_random": [
            max(rival.within(allocation.cost).total[0] for rival in everyone)
            for allocation in listed
        ],
    }
    return pd.DataFrame(columns).rename(columns={"value": "gain"})
