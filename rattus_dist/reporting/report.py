"""One self-contained HTML page on a model and its held-out rows."""

import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from importlib import resources
from typing import Any, NamedTuple

import jinja2
import numpy as np
import pandas as pd

from rattus_dist.display.action_views import action_table, is_worth_showing, kept_text
from rattus_dist.display.summary import describe, headline, trimming_text
from rattus_dist.display.term_views import main_terms
from rattus_dist.errors import RattusWarning, without_secrets
from rattus_dist.estimators.base import HonestEstimator, fit_bound, restored
from rattus_dist.estimators.tree import HonestSignificanceTree
from rattus_dist.evaluation.audience import own_audience
from rattus_dist.evaluation.decision import make_decision, returns_of
from rattus_dist.evaluation.dose_result import TITLES, DoseEvaluation
from rattus_dist.evaluation.model_rows import estimator_rows
from rattus_dist.evaluation.policy import Policy, is_priced, measuring, prices_of
from rattus_dist.evaluation.prices import ByArm
from rattus_dist.evaluation.result import Evaluation, check_k_and_alpha
from rattus_dist.evaluation.rows import share_text
from rattus_dist.files.inputs import require_apart
from rattus_dist.files.storage import Location, PathLike
from rattus_dist.formatting import records, significant
from rattus_dist.models.action_tree import ActionTree
from rattus_dist.models.base import Model
from rattus_dist.models.forest import single_tree
from rattus_dist.models.holder import model_of
from rattus_dist.models.wrapped import unwrapped
from rattus_dist.reading.roles import is_attached
from rattus_dist.reporting.content import (
    ALPHA,
    FOR_A_REPORT,
    MOST_FEATURES,
    TOP,
    ReportContent,
    gather,
    policy_gains,
)
from rattus_dist.reporting.pictures import charted_arms, pictures_of
from rattus_dist.reporting.wording import Wording, amount_used, arm_name, limit_name
from rattus_dist.tables.scoring import held_out
from rattus_dist.version import __version__


@dataclass(frozen=True)
class Framing:
    """What a page says besides what was measured."""

    provenance: Mapping[str, Any]
    is_priced: bool
    wording: Wording = field(default_factory=Wording)
    note: str = ""
    """It stands under the decision."""
    cautions: Sequence[str] = ()
    list_name: str | None = None
    """Of the list that is written with the page."""
    rule_name: str | None = None


class Report(NamedTuple):
    content: ReportContent
    gains: pd.DataFrame | None
    """As `Policy.evaluate` gives them, if there is a policy."""
    page: str


def source_of(title: str, path: str, filters: Sequence[str] | None) -> dict[str, str]:
    """The lines of a page's provenance that name its table."""
    name = {title: os.path.basename(without_secrets(path).rstrip("/"))}
    return name | ({"Filters": "; ".join(filters)} if filters else {})


def write_report(
    model: HonestEstimator,
    data: Any,
    path: PathLike,
    y: Any = None,
    treatment: Any = None,
    *,
    policy: Policy | None = None,
    source: str | None = None,
    currency: str = "",
    noun: str = Wording.noun,
    storage_options: Mapping[str, Any] | None = None,
    **columns: Any,
) -> Any:
    """Evaluate the model on held-out `data`, write the page to `path`, and return the evaluation.

    On the page, `source` names the data, `currency` the money and `noun` the rows. The other
    arguments are as for `metrics.evaluate`, with the `outcome_value` of `Policy.evaluate`.
    """
    if isinstance(data, str | os.PathLike):
        require_apart(os.fspath(path), [os.fspath(data)])
    provenance = {"Evaluated on": without_secrets(source)} if source else {}
    wording = Wording(currency, noun)
    report = report_on(
        model, data, policy, provenance, y=y, treatment=treatment, wording=wording, **columns
    )
    Location.from_url(path, storage_options).write(report.page.encode())
    return report.content.evaluation


def report_on(
    model: HonestEstimator,
    data: Any,
    policy: Policy | None,
    provenance: Mapping[str, Any],
    *,
    y: Any = None,
    against: HonestEstimator | None = None,
    k: float = TOP,
    alpha: float = ALPHA,
    outcome_value: ByArm | None = None,
    wording: Wording | None = None,
    **columns: Any,
) -> Report:
    check_k_and_alpha(k, alpha)
    fitted, given = model_of(model), {"outcome": y, "treatment": None} | columns
    prices = prices_of(policy or Policy(), fitted)
    if policy is not None:
        prices = measuring(prices, fitted, y, outcome_value)
    asked = [prices.columns]
    with (
        estimator_rows(model, against, data, given, asked, judges=True, **FOR_A_REPORT) as rows,
        own_audience(rows, prices) as audience,
    ):
        content = gather(
            rows, audience, prices, make_decision(rows, audience, prices, alpha), k, alpha
        )
        gains = None if policy is None else policy_gains(rows, audience, prices, 1.0, alpha)
    if rows.profile.roles.logged:
        asked_of_lists: dict[str, Any] = {"alpha": alpha, "outcome_value": outcome_value} | columns
        earned = (policy or Policy()).earned(model, data, y, **asked_of_lists)
        content = replace(content, earned=records(earned.reset_index()))
    model, data, given = unwrapped(model, data, given)
    segments = None
    if not fitted.roles.is_dose:
        find = small_tree if rows.is_other_outcome else find_segments
        segments = find(model, data, given.pop("outcome"), **given)
    framing = Framing(provenance, is_priced(policy), wording or Wording())
    return Report(content, gains, render_report(model, content, segments, framing))


def find_segments(
    model: HonestEstimator, data: Any, y: Any = None, treatment: Any = None, **columns: Any
) -> HonestSignificanceTree | None:
    """A tree is its own segments, and a dose has none. Else a small tree is fitted to `data`."""
    if model_of(model).roles.is_dose:
        return None
    if isinstance(model, HonestSignificanceTree):
        return model
    return small_tree(model, data, y, treatment, **columns)


def small_tree(
    model: HonestEstimator, data: Any, y: Any = None, treatment: Any = None, **columns: Any
) -> HonestSignificanceTree:
    table, roles = held_out(
        [model_of(model)], data, model.n_jobs, outcome=y, treatment=treatment, **columns
    )
    tree = HonestSignificanceTree(
        max_depth=3,
        min_samples_leaf=50,
        max_candidates=None,
        pruning="refit",
        adjust="auto" if roles.propensity else None,  # Weights multiply the outcome's noise.
        control=model.arms_[0],
        categorical_features=roles.categorical,
        propensity_trim=roles.asked_trim,
        estimate_propensity="auto",
        random_state=model.seed_,
        n_jobs=model.n_jobs,
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RattusWarning)  # The page says when there is no split.
        fit_bound(tree, table, replace(roles, baseline=None), offers_all=False)
    if (confounding := model_of(model).confounding_in(roles)) is None:
        return tree
    fitted = single_tree(model_of(tree))
    assert fitted is not None
    return restored(type(tree), fitted.less(confounding), tree.get_params(deep=False), "The tree")


def _segments(
    tree: HonestSignificanceTree, alpha: float, lower_is_better: bool
) -> list[dict[str, Any]]:
    arms, table = tree.arms_, tree.leaf_table(alpha)
    counts = table[[name for name in table if name.startswith("n_")]].to_numpy()
    suffixes = [f"_{arm}" for arm in arms[1:]] if len(arms) > 2 else [""]
    segments = [
        {
            "rule": row["rule"],
            "description": row["description"],
            "share": n.sum() / max(counts.sum(), 1),
            "effects": [
                {
                    "value": row["effect" + suffix],
                    "lower": row["lower" + suffix],
                    "upper": row["upper" + suffix],
                }
                for suffix in suffixes
            ],
        }
        for row, n in zip(table.to_dict("records"), counts)
    ]
    sign = 1 if lower_is_better else -1
    return sorted(
        segments,
        key=lambda segment: np.nan_to_num(sign * segment["effects"][0]["value"], nan=np.inf),
    )


def _rule(tree: ActionTree | None, alpha: float) -> dict[str, Any] | None:
    if tree is None:
        return None
    leaves = action_table(tree, alpha).rename(columns={"gain": "value"}).to_dict("records")
    return {"leaves": leaves, "kept": kept_text(tree, alpha), "is_clear": is_worth_showing(tree)}


def _arms(evaluation: Evaluation, arms: Sequence[Any]) -> list[dict[str, Any]]:
    calibration = evaluation.calibration.rename(columns={"observed": "value"})
    return [
        {
            "name": arm,
            "metrics": evaluation.summary.loc[arm].to_dict("index"),
            "p_value": evaluation.heterogeneity_p[arm],
            "deciles": calibration[calibration["arm"] == arm].to_dict("records"),
        }
        for arm in arms
    ]


def _some_budgets(content: ReportContent) -> list[dict[str, float]]:
    """Without one that the table of choices has too, where it may allow for luck."""
    if (curve := content.curve) is None or len(curve) < 2:
        return []
    options = (content.decision.chosen, *content.decision.others)
    curve = curve.iloc[np.unique(np.linspace(0, len(curve) - 1, 7).round().astype(int))]
    is_known = np.isclose(curve[["budget"]], [option.listed.cost for option in options]).any(axis=1)
    return curve[~is_known].rename(columns={"gain": "value"}).to_dict("records")


def _template(name: str) -> str:
    return resources.files("rattus_dist.reporting").joinpath(name).read_text("utf-8")


def _of_arms(
    model: HonestEstimator, content: ReportContent, segments: HonestSignificanceTree, noun: str
) -> dict[str, Any]:
    fitted, tree, importance = model_of(model), model_of(segments), content.importance
    evaluation = content.evaluation
    assert isinstance(evaluation, Evaluation) and content.overlap is not None
    return {
        # The fit and its judging trim slightly different rows, and a page counts one table's once.
        "trimming": trimming_text(fitted, noun, has_counts=not content.is_training_table),
        "arms": _arms(evaluation, fitted.arms.values[1:]),
        "n_charted": len(charted_arms(content, evaluation)),
        "terms": [] if importance is None else main_terms(fitted, evaluation.is_binary),
        "rule": _rule(content.rule, evaluation.alpha),
        "importance": {} if importance is None else importance.to_dict("index"),
        "balance": content.overlap.balance[:MOST_FEATURES].to_dict("index"),
        "segments": _segments(segments, evaluation.alpha, evaluation.lower_is_better),
        "is_own_tree": segments is model,
        "segment_references": [tree.arms.values[j] for j in tree.contrasts.reference],
    }


def _of_doses(evaluation: DoseEvaluation) -> dict[str, Any]:
    return {
        "fit": evaluation.overall.to_dict("index"),
        "fit_titles": TITLES,
        "by_dose": evaluation.by_dose.rename(columns={"observed": "value"}).to_dict("records"),
    }


def render_report(
    model: HonestEstimator,
    content: ReportContent,
    segments: HonestSignificanceTree | None,
    framing: Framing,
) -> str:
    fitted, evaluation, wording = model_of(model), content.evaluation, framing.wording
    if isinstance(evaluation, DoseEvaluation):
        sections = _of_doses(evaluation)
    else:
        assert segments is not None
        sections = _of_arms(model, content, segments, wording.noun)
    environment = jinja2.Environment(
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        loader=jinja2.FunctionLoader(_template),
    )
    environment.filters |= {"number": significant, "count": "{:,.0f}".format, "percent": _percent}
    environment.filters |= {"limit": limit_name, "used": amount_used}
    environment.filters["arm"] = partial(arm_name, content.arms)
    environment.filters["money"] = (wording if framing.is_priced else Wording()).money
    return environment.get_template("report.html").render(
        **sections,
        is_dose=fitted.roles.is_dose,
        facts=describe(model),
        content=content,
        framing=framing,
        advice=wording.advice(content.decision.chosen, content.arms),
        exploring=(wording if framing.is_priced else Wording()).exploring(
            content.prices.exploration, content.decision, content.plan
        ),
        evaluation=evaluation,
        headline=headline(fitted, wording.noun),
        outcome=_outcome_name(content, fitted),
        roles=fitted.roles,
        seen=share_text(evaluation.training_share) if evaluation.training_share else None,
        is_estimated=fitted.rests_on_features,
        budgets=_some_budgets(content),
        lower_is_better=content.prices.lower_is_better,
        returns=returns_of(content.decision, content.prices),
        provenance={**framing.provenance, "rattus_dist": __version__},
        pictures=pictures_of(content, fitted, wording),
    )


def _outcome_name(content: ReportContent, model: Model) -> str:
    name = "the outcome" if is_attached(content.outcome) else content.outcome
    if content.survival is None or (horizon := model.roles.horizon) is None:
        return name
    return f"{name} {'up to' if horizon.estimand == 'time' else 'beyond'} {horizon.time:g}"


def _percent(share: float) -> str:
    return "under 1%" if 0 < share < 0.005 else "over 99%" if 0.995 <= share < 1 else f"{share:.0%}"
