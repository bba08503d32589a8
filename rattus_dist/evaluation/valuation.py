"""The value of a policy, measured from the outcomes by the AIPW scores. Amounts are per row.

Dudik, Langford and Li (2011), "Doubly robust policy evaluation and learning".
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from rattus_dist.evaluation.budget import (
    NO_CUTOFF,
    Cutoff,
    Offers,
    choose_actions,
    find_cutoff,
    gain_per_cost_at,
    rising_cutoffs,
)
from rattus_dist.evaluation.fields import Fields
from rattus_dist.evaluation.half_samples import N_GROUPS, groups_of, replicates
from rattus_dist.evaluation.prices import Prices
from rattus_dist.evaluation.rows import EvaluationRows
from rattus_dist.inference.aipw import N_PARTS, PREDICTED, effect_of, means_of
from rattus_dist.inference.totals import Summands, Totals, summed
from rattus_dist.kernels.blocks import Block, OfBlock
from rattus_dist.kernels.compiled import Array

_CURVE_POINTS = 20
# Of the treated rows. For so few, an arm's mean over all rows may stand in for a missing one.
_MOST_UNMEASURED = 0.05


@dataclass(frozen=True)
class Valued:
    """`gain` and `spent` are for the whole table and then for each half-sample."""

    gain: Array
    """Net of cost, over treating no one."""
    spent: Array
    shares: Array
    rows: Array
    costs: Array
    """These three are by action. `costs` are totals."""

    def times(self, share: Array) -> "Valued":
        """The same for a share of the rows that is drawn at random."""
        by_action = [one * share[0] for one in (self.shares, self.rows, self.costs)]
        by_action[0][0], by_action[1][0] = 1 - share[0], self.rows.sum() * (1 - share[0])
        return Valued(self.gain * share, self.spent * share, *by_action)


@dataclass(frozen=True)
class Valuation:
    policy: Valued
    everyone: list[Valued]
    """For each treated arm."""
    at_random: list[Valued]
    """For each treated arm, at the policy's cost."""
    actions: OfBlock


def _offers(fields: Fields, prices: Prices, model: int, block: Block) -> Offers:
    return prices.offers(fields.scores(block, model), fields.part("prices", block))


def _actions(fields: Fields, prices: Prices, model: int, cutoff: Cutoff, block: Block) -> Array:
    return choose_actions(_offers(fields, prices, model, block), block.key, cutoff)


def _summands(fields: Fields, prices: Prices, choice: OfBlock | int, block: Block) -> Summands:
    """By group and action: the rows and their costs, then the AIPW scores of that action."""
    actions = np.full(len(block), choice) if isinstance(choice, int) else choice(block)
    amounts, aipw = fields.part("prices", block), fields.aipw(block)
    cost = prices.costs_by_row(amounts)[actions - 1, np.arange(len(block))] * (actions > 0)
    cells = groups_of(block.key)
    cells = cells if isinstance(choice, int) else cells * fields.n_arms + actions
    gains = aipw.summands(actions, times=prices.by_row(prices.measured_value, amounts))
    yield cells, [np.ones(len(block)), cost, aipw.sample_weight * cost, *gains]


def _valued(sums: Array, stand_ins: Array | None = None) -> Valued:
    """From (groups, actions, quantities). `stand_ins` are the parts' means over all rows."""
    of_rows, of_aipw = np.split(replicates(sums), [3], axis=2)
    n_rows, costs, spent = np.moveaxis(of_rows, -1, 0)
    weights, means = of_aipw[..., PREDICTED], means_of(of_aipw)
    is_unknown = np.isnan(means[0, 1:]).any(axis=1)
    if stand_ins is not None:
        means = np.where(np.isnan(means), stand_ins, means)
    with np.errstate(all="ignore"):
        gains = np.where(weights > 0, weights * effect_of(means), 0) - spent
        gain, spent = (one[:, 1:].sum(axis=1) / weights.sum(axis=1) for one in (gains, spent))
    if weights[0, 1:][is_unknown].sum() > _MOST_UNMEASURED * weights[0, 1:].sum():
        gain[:] = np.nan
    return Valued(gain, spent, weights[0] / weights[0].sum(), n_rows[0], costs[0])


def _value_all(
    rows: EvaluationRows, prices: Prices, choices: Sequence[OfBlock]
) -> tuple[list[Valued], list[Valued]]:
    """In one pass: the choices, and treating everyone with each arm."""
    n_arms = rows.fields.n_arms
    totals = [
        Totals(
            (N_GROUPS, 1 if isinstance(one, int) else n_arms, 3 + 2 * N_PARTS),
            partial(_summands, rows.fields, prices, one),
        )
        for one in (*choices, *range(1, n_arms))
    ]
    found = summed(rows.blocks, totals, "Evaluating")
    everyone, stand_ins = [], np.zeros((N_GROUPS, n_arms, N_PARTS))
    for arm, own in enumerate(found[len(choices) :], 1):
        everyone.append(_valued(own * (np.arange(n_arms) == arm)[:, None]))
        stand_ins[:, arm] = means_of(replicates(own[:, 0, 3:]))
    return [_valued(one, stand_ins) for one in found[: len(choices)]], everyone


def _within_budget(valued: Valued, prices: Prices, cutoff: Cutoff) -> Valued:
    """A half-sample that overspends would have had to give up its weakest offers."""
    if cutoff == NO_CUTOFF or not valued.spent[0]:
        return valued
    is_one_outcome = prices.value == prices.measured_value
    margin = gain_per_cost_at(cutoff) if is_one_outcome else valued.gain[0] / valued.spent[0]
    gain = valued.gain - margin * (valued.spent - valued.spent[0])
    return replace(valued, gain=gain, spent=np.full(len(gain), valued.spent[0]))


def _at_random(everyone: Valued, spent: Array) -> Valued:
    with np.errstate(all="ignore"):
        return everyone.times(np.where(everyone.spent > spent, spent / everyone.spent, 1.0))


def _cutoff(rows: EvaluationRows, prices: Prices, model: int) -> Cutoff:
    if prices.budget is None:
        return NO_CUTOFF
    return find_cutoff(rows.blocks, partial(_offers, rows.fields, prices, model), prices.budget)


def value_models(rows: EvaluationRows, prices: Prices) -> list[Valuation]:
    """The policy under each of the models."""
    cutoffs = [_cutoff(rows, prices, model) for model in range(len(rows.models))]
    choices = [partial(_actions, rows.fields, prices, *one) for one in enumerate(cutoffs)]
    found, everyone = _value_all(rows, prices, choices)
    found = [_within_budget(one, prices, cutoff) for one, cutoff in zip(found, cutoffs)]
    return [
        Valuation(own, everyone, [_at_random(one, own.spent) for one in everyone], choice)
        for own, choice in zip(found, choices)
    ]


def value_actions(rows: EvaluationRows, prices: Prices, actions: OfBlock) -> Valuation:
    (own,), everyone = _value_all(rows, prices, [actions])
    return Valuation(own, everyone, [_at_random(one, own.spent) for one in everyone], actions)


def gains_table(rows: EvaluationRows, found: Valuation, alpha: float) -> pd.DataFrame:
    own, uncertainty = found.policy, rows.uncertainty(alpha)

    def over(others: list[Valued]) -> dict[str, Array]:
        return uncertainty.of(np.column_stack([own.gain, *(own.gain - one.gain for one in others)]))

    gain, over_random = over(found.everyone), over(found.at_random)
    columns = {"gain": gain.pop("value"), **gain}
    columns |= {"share": own.shares, "rows": own.rows, "cost": own.costs}
    for stem, bounds, factor in (
        ("total", columns | {"value": columns["gain"]}, rows.total_weight),
        ("over_random", over_random, np.where(np.arange(len(own.rows)) > 0, 1, np.nan)),
    ):
        columns[stem] = bounds["value"] * factor
        columns |= {f"{stem}_{side}": bounds[side] * factor for side in ("lower", "upper")}
    names = ["no one", *(f"everyone: {arm}" for arm in rows.arms.values[1:])]
    return pd.DataFrame(columns, pd.Index(names, name="against"))


def budget_curve(rows: EvaluationRows, prices: Prices, alpha: float) -> pd.DataFrame:
    """Totals for the first model, from spending nothing to taking every offer that pays."""
    prices = replace(prices, budget=None)
    offers = partial(_offers, rows.fields, prices, 0)
    cutoffs = rising_cutoffs(rows.blocks, offers, _CURVE_POINTS)
    choices = [partial(_actions, rows.fields, prices, 0, cutoff) for cutoff in cutoffs]
    found, everyone = _value_all(rows, prices, choices)
    found = [_within_budget(one, prices, cutoff) for one, cutoff in zip(found, cutoffs)]
    gain = rows.uncertainty(alpha).of(
        np.column_stack([one.gain for one in found]) * rows.total_weight
    )
    by_chance = [[_at_random(one, own.spent).gain[0] for one in everyone] for own in found]
    columns = {
        "budget": [own.costs.sum() for own in found],
        "share": [1 - own.shares[0] for own in found],
        **gain,
        "at_random": np.max(by_chance, axis=1) * rows.total_weight,
    }
    return pd.DataFrame(columns).rename(columns={"value": "gain"})
