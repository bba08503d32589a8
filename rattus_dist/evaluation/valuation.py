"""What a way of choosing actions gains, measured from the outcomes. Amounts are per row."""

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
from rattus_dist.evaluation.half_samples import N_GROUPS, groups_of, replicates
from rattus_dist.evaluation.judged import Judged, OfBlock, Reader
from rattus_dist.evaluation.prices import Prices
from rattus_dist.inference.totals import Terms, Totals, summed, weights_of
from rattus_dist.kernels.blocks import Block
from rattus_dist.kernels.compiled import Array

_CURVE_POINTS = 20
# Of the treated rows. For so few, an arm's mean over all rows may stand in for a missing one.
_MOST_UNMEASURED = 0.05
_CONTROL, _OWN, _OTHER = range(3)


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


def _offers(read: Reader, prices: Prices, model: int, block: Block) -> Offers:
    return prices.offers(read.scores(block, model), read.part("prices", block))


def _actions(read: Reader, prices: Prices, model: int, cutoff: Cutoff, block: Block) -> Array:
    return choose_actions(_offers(read, prices, model, block), block.key, cutoff)


def _terms(read: Reader, prices: Prices, choice: OfBlock | int, block: Block) -> Terms:
    """By group, action, and whether the row's arm is the control, that action or another."""
    actions = np.full(len(block), choice) if isinstance(choice, int) else choice(block)
    amounts, at = read.part("prices", block), (actions - 1, np.arange(len(block)))
    value, weight = prices.by_row(prices.measured_value, amounts), weights_of(block)
    size, cost = read.sizes(block) if read.adjusts else weight, prices.costs_by_row(amounts)[at]
    cost, predicted = cost * (actions > 0), value * read.predicted(block)[at] * (actions > 0)
    cells = groups_of(block.key)
    cells = cells if isinstance(choice, int) else cells * read.n_arms + actions
    kinds = np.where(block.arm == 0, _CONTROL, np.where(block.arm == actions, _OWN, _OTHER))
    of_rows = [np.ones(len(block)), cost, size, size * cost, size * predicted]
    yield cells * 3 + kinds, [*of_rows, weight, weight * value * read.residuals(block)]


def _valued(sums: Array, stand_ins: Array | None = None) -> Valued:
    """From (groups, actions, kinds, quantities). `stand_ins` are the arms' means over all rows."""
    sums = replicates(sums)
    n_rows, costs, sizes, spent, predicted = np.moveaxis(sums.sum(axis=2), -1, 0)[:5]
    with np.errstate(all="ignore"):
        means = sums[..., :_OTHER, 6] / sums[..., :_OTHER, 5]
        is_unknown = np.isnan(means[0, 1:]).any(axis=1)
        if stand_ins is not None:
            means = np.where(np.isnan(means), stand_ins, means)
        missed = np.where(sizes > 0, sizes * (means[..., _OWN] - means[..., _CONTROL]), 0)
        gain = (predicted + missed - spent)[:, 1:].sum(axis=1) / sizes.sum(axis=1)
        spent = spent.sum(axis=1) / sizes.sum(axis=1)
    if sizes[0, 1:][is_unknown].sum() > _MOST_UNMEASURED * sizes[0, 1:].sum():
        gain[:] = np.nan
    return Valued(gain, spent, sizes[0] / sizes[0].sum(), n_rows[0], costs[0])


def _value_all(
    rows: Judged, prices: Prices, choices: Sequence[OfBlock]
) -> tuple[list[Valued], list[Valued]]:
    """In one pass: the choices, and treating everyone with each arm."""
    n_arms = rows.read.n_arms
    totals = [
        Totals(
            (N_GROUPS, 1 if isinstance(one, int) else n_arms, 3, 7),
            partial(_terms, rows.read, prices, one),
        )
        for one in (*choices, *range(1, n_arms))
    ]
    found = summed(rows.blocks, totals, "Evaluating")
    everyone, stand_ins = [], np.zeros((N_GROUPS, n_arms, 2))
    for arm, own in enumerate(found[len(choices) :], 1):
        everyone.append(_valued(own * (np.arange(n_arms) == arm)[:, None, None]))
        whole = replicates(own[:, 0, :_OTHER])
        with np.errstate(all="ignore"):
            stand_ins[:, arm] = whole[..., 6] / whole[..., 5]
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


def _cutoff(rows: Judged, prices: Prices, model: int) -> Cutoff:
    if prices.budget is None:
        return NO_CUTOFF
    return find_cutoff(rows.blocks, partial(_offers, rows.read, prices, model), prices.budget)


def value_models(rows: Judged, prices: Prices) -> list[Valuation]:
    """The policy under each of the models."""
    cutoffs = [_cutoff(rows, prices, model) for model in range(len(rows.models))]
    choices = [partial(_actions, rows.read, prices, *one) for one in enumerate(cutoffs)]
    found, everyone = _value_all(rows, prices, choices)
    found = [_within_budget(one, prices, cutoff) for one, cutoff in zip(found, cutoffs)]
    return [
        Valuation(own, everyone, [_at_random(one, own.spent) for one in everyone], choice)
        for own, choice in zip(found, choices)
    ]


def value_actions(rows: Judged, prices: Prices, actions: OfBlock) -> Valuation:
    (own,), everyone = _value_all(rows, prices, [actions])
    return Valuation(own, everyone, [_at_random(one, own.spent) for one in everyone], actions)


def gains_table(rows: Judged, found: Valuation, alpha: float) -> pd.DataFrame:
    own, uncertainty = found.policy, rows.uncertainty(alpha)

    def over(others: list[Valued]) -> dict[str, Array]:
        return uncertainty.of(np.column_stack([own.gain, *(own.gain - one.gain for one in others)]))

    gain, over_random = over(found.everyone), over(found.at_random)
    columns = {"gain": gain.pop("value"), **gain}
    columns |= {"share": own.shares, "rows": own.rows, "cost": own.costs}
    for stem, bounds, factor in (
        ("total", columns | {"value": columns["gain"]}, rows.size),
        ("over_random", over_random, np.where(np.arange(len(own.rows)) > 0, 1, np.nan)),
    ):
        columns[stem] = bounds["value"] * factor
        columns |= {f"{stem}_{side}": bounds[side] * factor for side in ("lower", "upper")}
    names = ["no one", *(f"everyone: {arm}" for arm in rows.scored.arms.values[1:])]
    return pd.DataFrame(columns, pd.Index(names, name="against"))


def budget_curve(rows: Judged, prices: Prices, alpha: float) -> pd.DataFrame:
    """Totals for the first model, from spending nothing to taking every offer that pays."""
    prices = replace(prices, budget=None)
    offers = partial(_offers, rows.read, prices, 0)
    cutoffs = rising_cutoffs(rows.blocks, offers, _CURVE_POINTS)
    choices = [partial(_actions, rows.read, prices, 0, cutoff) for cutoff in cutoffs]
    found, everyone = _value_all(rows, prices, choices)
    found = [_within_budget(one, prices, cutoff) for one, cutoff in zip(found, cutoffs)]
    gain = rows.uncertainty(alpha).of(np.column_stack([one.gain for one in found]) * rows.size)
    by_chance = [[_at_random(one, own.spent).gain[0] for one in everyone] for own in found]
    columns = {
        "budget": [own.costs.sum() for own in found],
        "share": [1 - own.shares[0] for own in found],
        **gain,
        "at_random": np.max(by_chance, axis=1) * rows.size,
    }
    return pd.DataFrame(columns).rename(columns={"value": "gain"})
