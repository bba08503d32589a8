"""Everything that a report says, measured on one set of evaluation rows."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from rattus_dist.display.rules import in_words
from rattus_dist.evaluation.fields import Fields
from rattus_dist.evaluation.importance import importances
from rattus_dist.evaluation.overlap import Overlap, overlap_of
from rattus_dist.evaluation.prices import Prices
from rattus_dist.evaluation.result import Evaluation, evaluation_of
from rattus_dist.evaluation.rows import EvaluationRows
from rattus_dist.evaluation.valuation import (
    Valuation,
    Valued,
    budget_curve,
    gains_table,
    value_models,
)
from rattus_dist.inference.balance import Groups
from rattus_dist.inference.totals import summed
from rattus_dist.kernels.blocks import Block, OfBlock
from rattus_dist.kernels.compiled import Array

# Weighing a feature takes two predictions a row, so it uses rows up to so many values.
_VALUES_FOR_IMPORTANCE = 20_000_000
_MOST_TRAITS, _LEAST_TRAIT = 2, 0.15


@dataclass(frozen=True)
class Option:
    """One thing that the reader could do. Amounts are totals."""

    kind: str
    """ "model", "no one", "everyone" or "at random"."""
    arm: object
    rows: Array
    """By action."""
    cost: float
    gain: dict[str, float]
    """Over treating no one."""
    behind: dict[str, float]
    """How much more the recommended option gains."""


@dataclass(frozen=True)
class ReportContent:
    evaluation: Evaluation
    prices: Prices
    """With the budget as it was given."""
    scale: float
    """The rows that the totals are for, over those that were measured."""
    gains: pd.DataFrame
    """As `Policy.evaluate` gives them."""
    valuations: list[Valuation]
    options: list[Option]
    """The recommended one, then the others from the best."""
    traits: list[list[tuple[str, float, float]]]
    """By action: conditions, each with its share of those rows and of the others."""
    curve: pd.DataFrame | None
    importance: pd.DataFrame
    overlap: Overlap
    n_trimmed: int
    is_adjusted: bool


def gather(
    rows: EvaluationRows, prices: Prices, k: float, alpha: float, audience: int | None = None
) -> ReportContent:
    """The budget and the totals are for `audience` rows, or else for these."""
    profile = rows.profile
    scale = 1.0 if audience is None else audience / (profile.n_rows + profile.n_trimmed)
    own = prices if prices.budget is None else replace(prices, budget=prices.budget / scale)
    valuations = value_models(rows, own)
    curve = budget_curve(rows, own, alpha) if any(prices.costs) else None
    if curve is not None:
        curve = curve * np.where(curve.columns == "share", 1, scale)
    share = _VALUES_FOR_IMPORTANCE / profile.n_rows / rows.fields.width
    return ReportContent(
        evaluation_of(rows, k, alpha),
        prices,
        scale,
        gains_table(rows, valuations[0], alpha),
        valuations,
        _options(rows, valuations[0], own.budget, scale, alpha),
        _traits(rows, valuations[0].actions),
        curve,
        importances(rows, alpha, share),
        overlap_of(rows),
        profile.n_trimmed,
        rows.fields.is_adjusted,
    )


def _options(
    rows: EvaluationRows, found: Valuation, budget: float | None, scale: float, alpha: float
) -> list[Option]:
    own = found.policy
    others: list[tuple[str, object, Valued]] = [
        ("no one", None, found.everyone[0].times(np.zeros(len(own.gain))))
    ]
    for arm, everyone, at_random in zip(rows.arms.values[1:], found.everyone, found.at_random):
        if budget is None or everyone.costs.sum() <= budget:
            others.append(("everyone", arm, everyone))
        elif at_random.costs.any():
            others.append(("at random", arm, at_random))
    others.sort(key=lambda one: -one[2].gain[0])

    def total(per_row: Array) -> dict[str, float]:
        return {
            k: float(v)
            for k, v in rows.uncertainty(alpha).of(per_row * rows.total_weight * scale).items()
        }

    # The model's choice stands unless it is a simple one in disguise, or did worse.
    same = [one for one in others if one[0] != "at random" and np.allclose(one[2].rows, own.rows)]
    ranking = [*same, *(one for one in others if all(one is not other for other in same))]
    if not same:
        is_worse = own.gain[0] < others[0][2].gain[0]
        ranking.insert(int(is_worse), ("model", None, own))
    best, *rest = ranking
    rest.sort(key=lambda one: -np.nan_to_num(one[2].gain[0], nan=-np.inf))
    return [
        Option(
            kind,
            arm,
            valued.rows * scale,
            float(valued.costs.sum() * scale),
            total(valued.gain),
            total(best[2].gain - valued.gain),
        )
        for kind, arm, valued in (best, *rest)
    ]


def _by_action(fields: Fields, actions: OfBlock, block: Block) -> tuple[Array, ...]:
    return fields.codes(block), actions(block), fields.sample_weights(block)


def _traits(rows: EvaluationRows, actions: OfBlock) -> list[list[tuple[str, float, float]]]:
    binning = rows.models[0].binning
    groups = Groups.of(binning)
    totals = groups.totals(rows.fields.n_arms, 1, partial(_by_action, rows.fields, actions))
    weights = summed(rows.blocks, [totals], "Describing the actions")[0][..., 0]
    return [
        [
            (in_words(binning, one), one.of_chosen, one.of_others)
            for one in groups.conditions(own, weights.sum(axis=2) - own)[:_MOST_TRAITS]
            if one.of_chosen - one.of_others > _LEAST_TRAIT and own[0].sum() < weights[0].sum()
        ]
        for own in np.moveaxis(weights, 2, 0)
    ]
