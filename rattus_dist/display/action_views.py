"""A policy tree as tables and as text."""

import numpy as np
import pandas as pd

from rattus_dist.display.rules import Condition, path_sql, path_words
from rattus_dist.formatting import aligned, significant, with_interval
from rattus_dist.inference.estimation import critical_over_groups
from rattus_dist.inference.ratios import ratio_of
from rattus_dist.models.action_tree import ActionTree, leaves_of


def action_table(tree: ActionTree, alpha: float) -> pd.DataFrame:
    features = tree.model.binning.features
    lines = []
    critical = critical_over_groups(alpha, tree.n_groups)
    for k, ((action, path), leaf) in enumerate(zip(leaves_of(tree.root, {}), tree.leaves)):
        conditions = [
            Condition(features[j], mask[: features[j].n_codes]) for j, mask in path.items()
        ]
        line = {"leaf": k, "rule": path_sql(conditions), "description": path_words(conditions)}
        line |= {
            "action": tree.model.arms.values[action],
            **leaf._asdict(),
            "rows": round(leaf.rows),
        }
        lines.append(
            line
            | {"lower": leaf.gain - critical * leaf.se, "upper": leaf.gain + critical * leaf.se}
        )
    return pd.DataFrame(lines)


def gains_beside_model(tree: ActionTree, alpha: float) -> pd.DataFrame:
    critical, se = critical_over_groups(alpha, tree.n_groups), np.sqrt(tree.covariance.diagonal())
    bounds = {"lower": tree.gains - critical * se, "upper": tree.gains + critical * se}
    gains = pd.DataFrame({"value": tree.gains, "se": se, **bounds}, ["rule", "model"])
    pair = np.where(tree.gains[1] > 0, tree.gains, np.nan)
    gains.loc["share kept"] = ratio_of(pair, tree.covariance, critical)
    return gains


def is_worth_showing(tree: ActionTree) -> bool:
    """A rule of one leaf adds nothing to the decision, and one with no clear gain may be noise."""
    return len(tree.leaves) > 1 and bool(gains_beside_model(tree, 0.10).loc["rule", "lower"] > 0)


def kept_text(tree: ActionTree, alpha: float = 0.10) -> str:
    kept = gains_beside_model(tree, alpha).loc["share kept"]
    text = f"It keeps {kept.value:.0%} ({kept.lower:.0%} to {kept.upper:.0%}) of the model's gain."
    if np.isnan(tree.gains).any():
        text = "Its gain was not measured."
    elif not np.isfinite(kept).all():
        text = "The model's own choices show no clear gain there, so no share of it can be given."
    return text + " That leaves out the trimmed rows, which it may treat wrongly." * bool(
        tree.n_trimmed
    )


def action_text(tree: ActionTree) -> str:
    table = action_table(tree, 0.10)
    lines = [("Who", "Gets", "Rows", "Cost", "Net gain per row, with 90% interval")]
    for (action, _), leaf in zip(leaves_of(tree.root, {}), table.itertuples()):
        gain = with_interval(leaf.gain, leaf.lower, leaf.upper) if action else ""
        lines.append(
            (leaf.description, str(leaf.action), f"{leaf.rows:,}", significant(leaf.cost), gain)
        )
    ending = f"Gains are from rows that did not choose the rule. {kept_text(tree)}"
    return "\n".join([*aligned(lines, "<<>><"), ending])
