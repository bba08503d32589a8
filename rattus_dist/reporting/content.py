"""Everything that a report says, measured on one set of evaluation rows."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from rattus_dist.display.rules import in_words
from rattus_dist.engines.threads import thread_count
from rattus_dist.evaluation.audience import Audience, codes_by_action
from rattus_dist.evaluation.decision import Decision
from rattus_dist.evaluation.dose_result import DoseEvaluation
from rattus_dist.evaluation.fields import Fields
from rattus_dist.evaluation.importance import importances
from rattus_dist.evaluation.overlap import Overlap, overlap_of
from rattus_dist.evaluation.planning import USUAL_SHARE, plan_for
from rattus_dist.evaluation.prices import Prices
from rattus_dist.evaluation.result import Evaluation, evaluation_of
from rattus_dist.evaluation.rows import EvaluationRows
from rattus_dist.evaluation.sensitivity import Sensitivity, sensitivities
from rattus_dist.evaluation.valuation import budget_curve, gains_table, value_model
from rattus_dist.inference.balance import Groups, Where
from rattus_dist.inference.estimation import critical_value
from rattus_dist.inference.totals import summed
from rattus_dist.kernels.blocks import Block, OfBlock
from rattus_dist.kernels.compiled import Array
from rattus_dist.models.action_tree import ActionTree
from rattus_dist.models.base import Model
from rattus_dist.policy_trees.fitting import Growth, fit_action_tree
from rattus_dist.reading.arms import Arms
from rattus_dist.reading.roles import is_estimated

ALPHA, TOP = 0.10, 0.3
FOR_A_REPORT: dict[str, Any] = {"ranks": True, "codes": True, "takes_doses": True}
"""What to ask of `model_rows`."""
# Weighing a feature takes two predictions a row, so only those that the model uses most are.
MOST_FEATURES, _ROWS_FOR_IMPORTANCE = 10, 1_000_000
_MOST_TRAITS, _LEAST_TRAIT = 2, 0.15
# Of the variation in a dose's curves, for a feature to be named.
_LEAST_SHARE = 0.05
# In standard errors. A trait is the best of some hundreds of ranges.
_LEAST_TRAIT_EVIDENCE = 4.0

Trait = tuple[str, float, float]
"""A condition, with its share of an action's rows and of the others."""


@dataclass(frozen=True)
class ReportContent:
    evaluation: Evaluation | DoseEvaluation
    arms: Arms
    """Of the list."""
    prices: Prices
    decision: Decision
    is_scaled: bool
    """Whether the counts are scaled up from a part of the table."""
    traits: list[list[Trait]]
    """By action."""
    curve: pd.DataFrame | None
    rule: ActionTree | None
    """The best short one, if the list is for the model that was judged."""
    importance: pd.DataFrame | None
    """None for a dose, or if the outcome is another than the model's."""
    clear_features: list[str]
    overlap: Overlap | None
    """None for a dose that was chosen."""
    sensitivities: list[Sensitivity]
    """By treated arm, if the rows are weighted by the model's own propensity."""
    outcome: str
    control_mean: float
    n_trimmed: int
    is_adjusted: bool
    is_training_table: bool
    """Whether stand-ins were judged on the model's own rows."""
    is_of_treated: bool
    """Whether each row counts by its chance of treatment."""
    plan: dict[str, float]
    """A line of `Policy.plan`: for the list's own draws, or else for the usual share."""
    survival: pd.DataFrame | None
    earned: Sequence[dict[str, Any]] = ()
    """The lines of `Policy.earned`, if the rows are from lists."""


def gather(
    rows: EvaluationRows,
    audience: Audience,
    prices: Prices,
    decision: Decision,
    k: float = TOP,
    alpha: float = ALPHA,
) -> ReportContent:
    """The budget and the totals are the audience's, whose model may be another than the rows'."""
    profile, is_dose = rows.profile, rows.profile.roles.is_dose
    evaluation = evaluation_of(rows, k, alpha, prices.lower_is_better)
    is_judged = audience.model is rows.models[0]
    is_simple = is_judged and not prices.limits
    has_curve, has_rule = is_simple and prices.has_costs, is_simple and not is_dose
    importance, clear, unrecorded = None, [], []
    if not (rows.is_other_outcome or is_dose):
        evidence = rows.models[0].feature_facts()["evidence"]
        weighed = np.sort(np.argsort(-evidence, kind="stable")[:MOST_FEATURES])
        importance = importances(rows, alpha, _ROWS_FOR_IMPORTANCE / profile.n_rows, weighed)
        clear = _clearly_used(importance, len(evidence), alpha)
    named = list(audience.model.binning.names) if importance is None else clear
    if isinstance(evaluation, DoseEvaluation):
        clear = _used_by_curves(audience.model, evaluation)
        # What decided the past doses also sets the floors.
        named = named if rows.fields.has_propensity else clear
    elif any(map(is_estimated, profile.roles.propensity)) and not rows.is_other_outcome:
        averages = evaluation.summary["value"].xs("average_effect", level="metric").tolist()
        unrecorded = sensitivities(rows, averages)
    return ReportContent(
        evaluation,
        audience.model.arms,
        prices,
        decision,
        audience.scale != 1,
        _traits(audience, prices, decision, named),
        budget_curve(rows, audience, prices, alpha) if has_curve else None,
        fit_action_tree(rows, audience, prices, Growth(), thread_count(-1)) if has_rule else None,
        importance,
        clear,
        None if is_dose and rows.fields.has_propensity else overlap_of(rows),
        unrecorded,
        str(profile.roles.outcome),
        float(rows.outcome_means[0] + profile.outcome.centre),
        profile.n_trimmed,
        rows.fields.is_adjusted,
        rows.folds is not None,
        profile.roles.target == "treated",
        _plan(audience, prices, decision, alpha),
        rows.survival,
    )


def _plan(audience: Audience, prices: Prices, decision: Decision, alpha: float) -> dict[str, float]:
    share = prices.exploration.explore if prices.draws else USUAL_SHARE
    plan = plan_for(audience, prices, decision.chosen.choice, [share], alpha, decision.cutoff)
    return dict(plan.iloc[0])


def policy_gains(
    rows: EvaluationRows, audience: Audience, prices: Prices, scale: float, alpha: float = ALPHA
) -> pd.DataFrame:
    """As `Policy.evaluate` gives them, with the rows' share of a budget for `scale` times more."""
    if prices.budget is not None:
        prices = replace(prices, budget=prices.budget / scale)
    prices = replace(
        prices, limits=tuple(k._replace(limit=k.limit.over(scale)) for k in prices.limits)
    )
    return gains_table(rows, value_model(rows, audience, prices), alpha)


def _clearly_used(importance: pd.DataFrame, n_features: int, alpha: float) -> list[str]:
    """Allowing for the number of features that could have stood out by chance."""
    least = critical_value(alpha, np.inf, "bonferroni", n_features) * importance["se"]
    return importance.index[importance["value"] > least].tolist()


def _used_by_curves(model: Model, evaluation: DoseEvaluation) -> list[str]:
    """Largest first, and none unless the rows bear out that the curves differ."""
    if not evaluation.overall.loc["heterogeneity", "lower"] > 0:
        return []
    shares = pd.Series(model.feature_facts()["evidence"], model.binning.names)
    return list(shares[shares >= _LEAST_SHARE].sort_values(ascending=False, kind="stable").index)


def _given(fields: Fields, prices: Prices, actions: OfBlock, block: Block) -> Array:
    return prices.given(fields.amounts(block), actions(block))


def _stands_out(where: Where, n_chosen: float, n_others: float) -> bool:
    share = (n_chosen * where.of_chosen + n_others * where.of_others) / (n_chosen + n_others)
    se = np.sqrt(max(share * (1 - share), 0) * (1 / n_chosen + 1 / n_others))
    return where.of_chosen - where.of_others > max(_LEAST_TRAIT, _LEAST_TRAIT_EVIDENCE * se)


def _traits(
    audience: Audience, prices: Prices, decision: Decision, named: list[str]
) -> list[list[Trait]]:
    """Only of the `named` features: the model may follow others, but no evidence bears it out."""
    binning, n_arms = audience.model.binning, audience.fields.n_arms
    by_action: list[list[Trait]] = [[] for _ in range(n_arms)]
    if decision.chosen.choice is not None or not named:
        return by_action
    groups, actions = Groups.from_binning(binning), audience.actions(prices, decision.cutoff)
    given = partial(_given, audience.fields, prices, actions)
    totals = groups.totals(n_arms, 1, partial(codes_by_action, audience.fields, given))
    counts = summed(audience.blocks, [totals], "Describing the actions")[0][..., 0]
    for traits, chosen in zip(by_action, np.moveaxis(counts, 2, 0)):
        others = counts.sum(axis=2) - chosen
        if (n_chosen := chosen[0].sum()) and (n_others := others[0].sum()):
            traits += [
                (in_words(binning, condition), condition.of_chosen, condition.of_others)
                for condition in groups.conditions(chosen, others)
                if binning.names[condition.feature] in named
                and _stands_out(condition, n_chosen, n_others)
            ][:_MOST_TRAITS]
    return by_action
