"""What a fitted model is, as plain data and as text."""

from typing import Any

import pandas as pd

from rattus_dist.display.tree_views import as_text, leaf_table
from rattus_dist.formatting import records, with_interval
from rattus_dist.models.base import Model
from rattus_dist.models.forest import single_tree
from rattus_dist.models.holder import HoldsModel, model_of, plain_parameters

_MOST_FEATURES_SHOWN = 15


def describe(estimator: HoldsModel) -> dict[str, Any]:
    model = model_of(estimator)
    kinds = [feature.kind for feature in model.binning.features]
    features = pd.DataFrame({"name": model.binning.names, "kind": kinds} | model.feature_facts())
    tree = single_tree(model)
    return {
        "estimator": model.kind,
        **model.facts(),
        "n_rows": model.n_rows,
        "n_trimmed": model.n_trimmed,
        "seed": model.seed,
        "outcome": model.roles.outcome,
        "treatment": model.roles.treatment,
        "arms": list(model.arms.values),
        "arm_rows": model.average.n[0].tolist(),
        "average_effect": records(model.average_effect(0.10).reset_index()),
        "features": records(features.sort_values("evidence", ascending=False, kind="stable")),
        "parameters": plain_parameters(estimator),
    } | ({} if tree is None else {"leaves": records(leaf_table(tree, 0.10))})


def headline(model: Model) -> str:
    return (
        f"Honest significance {model.kind}: {model.size}, fitted on {model.n_rows:,} rows "
        f"with seed {model.seed}"
    )


def effect_text(row: dict[str, Any], name: str = "effect", suffix: str = "") -> str:
    values = (row[key + suffix] for key in (name, "lower", "upper"))
    return with_interval(*(float("nan") if value is None else value for value in values))  # type: ignore[arg-type]


def as_summary(estimator: HoldsModel) -> str:
    model, facts = model_of(estimator), describe(estimator)
    lines = [headline(model), "", f"Average effect on {facts['outcome']}, with 90% interval"]
    references = [facts["arms"][j] for j in model.contrasts.reference]
    for row, reference in zip(facts["average_effect"], references):
        lines.append(f"  {row['arm']} against {reference}: {effect_text(row)}")
    shown = facts["features"][:_MOST_FEATURES_SHOWN]
    width = max(len("Feature"), *(len(feature["name"]) for feature in shown))
    lines += ["", f"  {'Feature':<{width}}  {'Kind':<9}  " + "  ".join(model.SHARES.values())]
    for one in shown:
        shares = "  ".join(f"{one[key]:>{len(title)}.1%}" for key, title in model.SHARES.items())
        lines.append(f"  {one['name']:<{width}}  {one['kind']:<9}  {shares}")
    if len(facts["features"]) > len(shown):
        lines.append(f"  and {len(facts['features']) - len(shown)} more")
    if "stages" in facts:
        lines += ["", "  Stage     Size  Step  Held-out t^2"]
        lines += [
            "  {stage:<8}  {size:>4}  {step:4.2f}  {t2:>12,.0f}".format(**one)
            for one in facts["stages"]
        ]
    if (tree := single_tree(model)) is not None:
        lines += ["", as_text(tree, None, 0.10, 3)]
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
