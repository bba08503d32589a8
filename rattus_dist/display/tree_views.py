"""One tree as a table, as text and as a graph."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from rattus_dist.display.rules import Visit, visits
from rattus_dist.errors import ParameterError
from rattus_dist.extras import require
from rattus_dist.formatting import with_interval
from rattus_dist.models.forest import ForestModel


def leaf_table(model: ForestModel, alpha: float) -> pd.DataFrame:
    leaves = [visit for visit in visits(model) if visit.is_leaf]
    estimates = model.estimates.select(np.array([leaf.node for leaf in leaves]))
    bounds, is_simple = estimates.interval(alpha), model.n_contrasts == 1
    columns: dict[str, Any] = {
        "leaf": np.arange(len(leaves)),
        "rule": [leaf.sql() for leaf in leaves],
        "description": [leaf.words() for leaf in leaves],
    }
    for k, arm in enumerate(("control", "treated") if is_simple else model.arms.values):
        columns[f"n_{arm}"] = estimates.n[:, k]
    for k, arm in enumerate(model.arms.values[1:]):
        values = (estimates.effect[:, k], estimates.se[:, k], bounds[:, k, 0], bounds[:, k, 1])
        for name, column in zip(("effect", "se", "lower", "upper"), values):
            columns[name if is_simple else f"{name}_{arm}"] = column
    return pd.DataFrame(columns)


def leaf_summary(model: ForestModel, alpha: float) -> list[dict[str, Any]]:
    estimates, bounds = model.estimates, model.estimates.interval(alpha)
    summaries = []
    for leaf in (visit for visit in visits(model) if visit.is_leaf):
        n_arms = estimates.n[leaf.node].copy()
        per_contrast = zip(
            ("tau_hat", "tau_se", "ci_lower", "ci_upper"),
            (estimates.effect[leaf.node], estimates.se[leaf.node], *bounds[leaf.node].T),
        )
        summary = {
            name: values.copy() if len(values) > 1 else float(values[0])
            for name, values in per_contrast
        }
        summary.update(
            depth=leaf.depth, n_arms=n_arms, var_arms=estimates.arm_variance[leaf.node].copy()
        )
        if model.n_contrasts == 1:
            summary.update(n_treat=int(n_arms[1]), n_control=int(n_arms[0]))
        summaries.append(summary)
    return summaries


class _Labels:
    def __init__(
        self, model: ForestModel, names: Sequence[str] | None, alpha: float, digits: int
    ) -> None:
        fitted_names = model.binning.names
        if names is not None and len(names) != len(fitted_names):
            raise ParameterError(
                f"feature_names has {len(names)} names for {len(fitted_names)} features."
            )
        self._names = dict(zip(fitted_names, fitted_names if names is None else map(str, names)))
        self._model, self._digits = model, digits
        self.bounds = model.estimates.interval(alpha)
        self.legend = f"Effects with {100 * (1 - alpha):g}% intervals; n counts estimation rows."

    def condition(self, visit: Visit) -> str:
        if visit.last is None:
            return "everyone"
        return visit.last.words(self._names[visit.last.feature.name])

    def estimate(self, node: int) -> list[str]:
        model = self._model
        arms = model.arms.values[1:] if model.n_contrasts > 1 else ["effect"]
        lines = [
            f"{arm} {with_interval(effect, lower, upper, self._digits)}"
            for arm, effect, (lower, upper) in zip(
                arms, model.estimates.effect[node], self.bounds[node]
            )
        ]
        return [*lines, f"n = {model.estimates.n[node].sum():,}"]


def as_text(model: ForestModel, names: Sequence[str] | None, alpha: float, digits: int) -> str:
    labels = _Labels(model, names, alpha, digits)
    lines = [labels.legend]
    for visit in visits(model):
        if visit.depth or visit.is_leaf:
            estimate = ": " + ", ".join(labels.estimate(visit.node)) if visit.is_leaf else ""
            lines.append("|   " * (visit.depth - 1) + "|-- " + labels.condition(visit) + estimate)
    return "\n".join(lines)


def as_graphviz(model: ForestModel, names: Sequence[str] | None, alpha: float, digits: int) -> Any:
    graphviz = require("graphviz", "plot")
    labels = _Labels(model, names, alpha, digits)
    graph = graphviz.Digraph(
        graph_attr={"label": labels.legend, "fontname": "Helvetica", "rankdir": "LR"},
        node_attr={"shape": "box", "style": "rounded,filled", "fontname": "Helvetica"},
    )
    for visit in visits(model):
        lines = [labels.condition(visit), *(labels.estimate(visit.node) if visit.is_leaf else [])]
        lower, upper = labels.bounds[visit.node].T
        colour = "#f6d5c8" if (upper < 0).any() else "#cfe3f2" if (lower > 0).any() else "#eeeeee"
        # Graphviz reads backslashes, entities and <...> in a label as its own.
        text = r"\n".join(graphviz.escape(line.replace("&", "&amp;")) for line in lines)
        graph.node(
            str(visit.node), graphviz.nohtml(text), fillcolor=colour if visit.is_leaf else "white"
        )
        if visit.parent is not None:
            graph.edge(str(visit.parent), str(visit.node))
    return graph
