"""One self-contained HTML page on a model and its held-out rows."""

import warnings
from collections.abc import Mapping, Sequence
from functools import partial
from importlib import resources
from typing import Any

import jinja2
import numpy as np
import pandas as pd

from rattus_dist.display.summary import describe, headline, trimming_text
from rattus_dist.errors import RattusWarning
from rattus_dist.estimators.base import HonestEstimator
from rattus_dist.estimators.tree import HonestSignificanceTree
from rattus_dist.evaluation.model_rows import estimator_rows
from rattus_dist.evaluation.prices import Amount
from rattus_dist.evaluation.result import Evaluation, check_k_and_alpha
from rattus_dist.evaluation.rows import share_text
from rattus_dist.evaluation.targeting import Policy, measuring, prices_of
from rattus_dist.files.storage import Location, PathLike
from rattus_dist.formatting import significant
from rattus_dist.inference.estimation import critical_value
from rattus_dist.models.holder import model_of
from rattus_dist.models.wrapped import unwrapped
from rattus_dist.reading.roles import is_attached
from rattus_dist.reporting.content import ReportContent, gather
from rattus_dist.reporting.pictures import MOST_FEATURES, pictures_of
from rattus_dist.tables.scoring import held_out
from rattus_dist.version import __version__

_MOST_LISTED = 50


def write_report(
    model: HonestEstimator,
    data: Any,
    path: PathLike,
    y: Any = None,
    treatment: Any = None,
    *,
    policy: Policy | None = None,
    source: str | None = None,
    storage_options: Mapping[str, Any] | None = None,
    **columns: Any,
) -> Evaluation:
    """Evaluate the model on held-out `data`, write the page to `path`, and return the evaluation.

    `source` names the data on the page. The other arguments are as for `metrics.evaluate`, with
    the `outcome_value` of `Policy.evaluate`.
    """
    provenance = {"Evaluated on": source} if source else {}
    found, page = report_on(model, data, policy, provenance, y=y, treatment=treatment, **columns)
    Location.of(path, storage_options).write(page.encode())
    return found.evaluation


def report_on(
    model: HonestEstimator,
    data: Any,
    policy: Policy | None,
    provenance: Mapping[str, Any],
    *,
    y: Any = None,
    against: HonestEstimator | None = None,
    k: float = 0.3,
    alpha: float = 0.10,
    outcome_value: Amount | None = None,
    audience: int | None = None,
    segments: HonestSignificanceTree | None = None,
    **columns: Any,
) -> tuple[ReportContent, str]:
    """The report's content, and its page."""
    check_k_and_alpha(k, alpha)
    fitted, given = model_of(model), {"outcome": y, "treatment": None} | columns
    prices = prices_of(policy or Policy(), fitted)
    if policy is not None:
        prices = measuring(prices, fitted, y, outcome_value)
    asked = [prices.columns]
    with estimator_rows(model, against, data, given, asked, ranks=True, codes=True) as rows:
        rows.warn_if_seen()
        found, outcome = gather(rows, prices, k, alpha, audience), str(rows.profile.roles.outcome)
    model, data, given = unwrapped(model, data, given)
    segments = segments or find_segments(model, data, given.pop("outcome"), **given)
    return found, render_report(model, found, segments, provenance, policy is not None, outcome)


def find_segments(
    model: HonestEstimator, data: Any, y: Any = None, treatment: Any = None, **columns: Any
) -> HonestSignificanceTree:
    """A tree is its own segments. For other models, a small tree is fitted to `data`."""
    if isinstance(model, HonestSignificanceTree):
        return model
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
        propensity_trim=roles.trim,
        random_state=model.seed_,
        n_jobs=model.n_jobs,
    )
    named = {role: getattr(roles, role) for role in ("id_col", "cluster", "sample_weight")}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RattusWarning)  # The page says when there is no split.
        return tree.fit(
            table,
            roles.outcome,
            roles.treatment,
            features=roles.features,
            propensity=roles.propensity_argument(),
            **named,
        )


def _segments(tree: HonestSignificanceTree, alpha: float) -> list[dict[str, Any]]:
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
                    "value": row["effect" + one],
                    "lower": row["lower" + one],
                    "upper": row["upper" + one],
                }
                for one in suffixes
            ],
        }
        for row, n in zip(table.to_dict("records"), counts)
    ]
    return sorted(segments, key=lambda one: -np.nan_to_num(one["effects"][0]["value"], nan=-np.inf))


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


def _clearly_used(importance: pd.DataFrame, alpha: float) -> list[str]:
    """Allowing for the number of features that could have stood out by chance."""
    least = critical_value(alpha, np.inf, "bonferroni", len(importance)) * importance["se"]
    return importance.index[importance["value"] > least].tolist()


def _some_budgets(curve: pd.DataFrame | None) -> list[dict[str, float]]:
    if curve is None or len(curve) < 2:
        return []
    rows = np.unique(np.linspace(0, len(curve) - 1, 6).round().astype(int))[1:]
    return curve.iloc[rows].rename(columns={"gain": "value"}).to_dict("records")


def render_report(
    model: HonestEstimator,
    found: ReportContent,
    segments: HonestSignificanceTree,
    provenance: Mapping[str, Any],
    is_priced: bool,
    outcome: str,
    notes: Sequence[str] = (),
) -> str:
    """`notes` stand first, as the job's decision does."""
    fitted, tree, evaluation = model_of(model), model_of(segments), found.evaluation
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True
    )
    environment.filters |= {"number": significant, "count": "{:,.0f}".format, "percent": _percent}
    environment.filters["arm"] = partial(_arm_name, fitted.arms.values)
    template = resources.files("rattus_dist.reporting").joinpath("report.html").read_text("utf-8")
    is_estimated = fitted.propensity is not None
    return environment.from_string(template).render(
        facts=describe(model),
        found=found,
        evaluation=evaluation,
        headline=headline(fitted),
        outcome="the outcome" if is_attached(outcome) else outcome,
        seen=share_text(evaluation.training_share) if evaluation.training_share else None,
        is_priced=is_priced,
        is_estimated=is_estimated,
        trimming=trimming_text(fitted) if is_estimated and fitted.n_trimmed else None,
        arms=_arms(evaluation, fitted.arms.values[1:]),
        budgets=_some_budgets(found.curve),
        clear=_clearly_used(found.importance, evaluation.alpha),
        importance=found.importance[:_MOST_LISTED].to_dict("index"),
        balance=found.overlap.balance[:MOST_FEATURES].to_dict("index"),
        segments=_segments(segments, evaluation.alpha),
        segment_references=[tree.arms.values[j] for j in tree.contrasts.reference],
        lower_is_better=not isinstance(value := found.prices.measured_value, str) and value < 0,
        notes=notes,
        provenance={**provenance, "rattus_dist": __version__},
        pictures=pictures_of(
            found, [_arm_name(fitted.arms.values, one) for one in fitted.arms.values]
        ),
    )


def _arm_name(arms: Sequence[Any], arm: Any) -> str:
    """A bare number would read as a count."""
    if isinstance(arm, str) and not arm[:1].isdigit():
        return arm
    return "control" if arm == arms[0] else f"treatment {arm}" if len(arms) > 2 else "the treatment"


def _percent(share: float) -> str:
    return "under 1%" if 0 < share < 0.005 else "over 99%" if 0.995 <= share < 1 else f"{share:.0%}"
