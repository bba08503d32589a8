"""What a fitted model is, as plain data and as text."""

from typing import TYPE_CHECKING, Any

import pandas as pd

from rattus_dist.display.numbers import with_interval
from rattus_dist.display.tree_views import as_text, leaf_table
from rattus_dist.evaluation.result import records

if TYPE_CHECKING:
    from rattus_dist.estimators.base import HonestEstimator

_MOST_FEATURES_SHOWN = 15


def describe(estimator: "HonestEstimator") -> dict[str, Any]:
    model = estimator._model
    is_tree = model.resampling.method == "none"
    features = pd.DataFrame(
        {
            "name": model.binning.names,
            "kind": [feature.kind for feature in model.binning.features],
            "importance": estimator.feature_importances_,
            "evidence": model.evidence(),
            "splits": estimator.feature_usage_,
            "mean_t2": estimator.feature_t2_mean_,
        }
    )
    return {
        "estimator": "tree" if is_tree else "forest",
        "n_trees": len(model.trees),
        "n_leaves": len(model.leaves),
        "n_rows": model.n_rows,
        "n_trimmed": model.n_trimmed,
        "seed": estimator.seed_,
        "outcome": model.roles.outcome,
        "treatment": model.roles.treatment,
        "arms": estimator.arms_,
        "arm_rows": model.average.n[0].tolist(),
        "average_effect": records(estimator.average_effect().reset_index()),
        "features": records(features.sort_values("evidence", ascending=False, kind="stable")),
        "parameters": estimator._plain_parameters(),
    } | ({"leaves": records(leaf_table(model, 0.10))} if is_tree else {})


def headline(facts: dict[str, Any]) -> str:
    size = (
        f"{facts['n_leaves']} leaves"
        if facts["estimator"] == "tree"
        else f"{facts['n_trees']} trees"
    )
    return (
        f"Honest significance {facts['estimator']}: {size}, fitted on {facts['n_rows']:,} rows "
        f"with seed {facts['seed']}"
    )


def effect_text(row: dict[str, Any], name: str = "effect", suffix: str = "") -> str:
    values = (row[key + suffix] for key in (name, "lower", "upper"))
    return with_interval(*(float("nan") if value is None else value for value in values))  # type: ignore[arg-type]


def as_summary(estimator: "HonestEstimator") -> str:
    facts = describe(estimator)
    lines = [headline(facts), "", f"Average effect on {facts['outcome']}, with 90% interval"]
    references = [facts["arms"][j] for j in estimator._model.contrasts.reference]
    for row, reference in zip(facts["average_effect"], references):
        lines.append(f"  {row['arm']} against {reference}: {effect_text(row)}")
    shown = facts["features"][:_MOST_FEATURES_SHOWN]
    width = max(len("Feature"), *(len(feature["name"]) for feature in shown))
    lines += ["", f"  {'Feature':<{width}}  {'Kind':<9}  Share of t^2  Share of splits"]
    for one in shown:
        shares = f"{one['evidence']:>12.1%}  {one['importance']:>15.1%}"
        lines.append(f"  {one['name']:<{width}}  {one['kind']:<9}  {shares}")
    if len(facts["features"]) > len(shown):
        lines.append(f"  and {len(facts['features']) - len(shown)} more")
    if facts["estimator"] == "tree":
        lines += ["", as_text(estimator._model, None, 0.10, 3)]
    return "\n".join(lines)


def policy_text(gains: list[dict[str, Any]]) -> str:
    """`gains` are the records of `Policy.evaluate`."""
    lines = [
        f"The policy treats {1 - gains[0]['share']:.0%} of the rows. Net gain per row over treating"
    ]
    width = max(len(row["against"]) for row in gains)
    return "\n".join(
        lines + [f"  {row['against']:<{width}}  {effect_text(row, 'gain')}" for row in gains]
    )
