"""One self-contained HTML page on a model and its held-out rows."""

import base64
import io
import warnings
from collections.abc import Callable, Mapping
from functools import partial
from importlib import resources
from importlib.util import find_spec
from typing import Any

import jinja2
import numpy as np
import pandas as pd

from rattus_dist import plots
from rattus_dist.display.summary import describe, headline
from rattus_dist.errors import RattusWarning
from rattus_dist.estimators.base import HonestEstimator
from rattus_dist.estimators.tree import HonestSignificanceTree
from rattus_dist.evaluation.result import Evaluation
from rattus_dist.evaluation.targeting import Policy
from rattus_dist.files.storage import Location, PathLike
from rattus_dist.formatting import significant
from rattus_dist.inference.balance import shares_differ
from rattus_dist.metrics import evaluate
from rattus_dist.models.forest import single_tree
from rattus_dist.models.holder import model_of
from rattus_dist.models.wrapped import unwrapped
from rattus_dist.reading.roles import is_attached
from rattus_dist.tables.scoring import held_out
from rattus_dist.version import __version__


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

    `source` names the data on the page. The other arguments are as for `metrics.evaluate`.
    """
    evaluation = evaluate(model, data, y, treatment, **columns)
    given = {name: one for name, one in columns.items() if name not in ("k", "alpha", "against")}
    model, data, columns = unwrapped(model, data, given | {"y": y, "treatment": treatment})
    y, treatment = columns.pop("y"), columns.pop("treatment")
    page = render_report(
        model,
        evaluation,
        find_segments(model, data, y, treatment, **columns),
        {"Evaluated on": source} if source else {},
        policy,
        None
        if policy is None
        else policy.evaluate(model, data, y, treatment, alpha=evaluation.alpha, **columns),
    )
    Location.of(path, storage_options).write(page.encode())
    return evaluation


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


def _picture(draw: Callable[..., Any], height: float = 3.8) -> str | None:
    """An SVG as a data URL, or None without matplotlib."""
    if find_spec("matplotlib") is None:
        return None
    from matplotlib.figure import Figure

    figure, buffer = Figure((7.5, height), layout="constrained"), io.BytesIO()
    draw(ax=figure.subplots())
    figure.savefig(buffer, format="svg", metadata={"Date": None})
    return "data:image/svg+xml;base64," + base64.b64encode(buffer.getvalue()).decode()


def _segments(tree: HonestSignificanceTree, alpha: float) -> list[dict[str, Any]]:
    arms, table = tree.arms_, tree.leaf_table(alpha)
    counts = table[[name for name in table if name.startswith("n_")]].to_numpy()
    suffixes = [f"_{arm}" for arm in arms[1:]] if len(arms) > 2 else [""]
    segments = [
        {
            "rule": row["rule"],
            "description": row["description"],
            "share": n.sum() / max(counts.sum(), 1),
            "arm_shares": n / max(n.sum(), 1),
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


def _gain_at_shares(curve: pd.DataFrame) -> list[dict[str, float]]:
    """The points of the curve nearest some round shares."""
    nearest = np.abs(curve["share"].to_numpy()[1:, None] - [0.1, 0.2, 0.3, 0.5, 0.7, 1]).argmin(
        axis=0
    )
    points = curve.iloc[np.unique(nearest) + 1]
    return points.rename(
        columns={"gain": "value", "gain_lower": "lower", "gain_upper": "upper"}
    ).to_dict("records")


def render_report(
    model: HonestEstimator,
    evaluation: Evaluation,
    segments: HonestSignificanceTree,
    provenance: Mapping[str, Any],
    policy: Policy | None = None,
    policy_gains: pd.DataFrame | None = None,
    decision: str | None = None,
) -> str:
    facts, fitted = describe(model), single_tree(model_of(segments))
    assert fitted is not None
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True
    )
    environment.filters["number"] = significant
    template = resources.files("rattus_dist.reporting").joinpath("report.html").read_text("utf-8")
    arms = [
        {
            "name": arm,
            "metrics": evaluation.summary.loc[arm].to_dict("index"),
            "p_value": evaluation.heterogeneity_p[arm],
            "deciles": evaluation.calibration[evaluation.calibration["arm"] == arm]
            .rename(columns={"observed": "value"})
            .to_dict("records"),
            "gains": _gain_at_shares(evaluation.curves[evaluation.curves["arm"] == arm]),
        }
        for arm in model.arms_[1:]
    ]
    is_weighted = fitted.roles.is_weighted or fitted.roles.cluster is not None
    return environment.from_string(template).render(
        facts=facts,
        share_titles=model_of(model).SHARES,
        headline=headline(model_of(model)),
        outcome="the outcome" if is_attached(facts["outcome"]) else facts["outcome"],
        evaluation=evaluation,
        level=f"{100 * (1 - evaluation.alpha):g}%",
        arms=arms,
        segments=_segments(segments, evaluation.alpha),
        segment_references=[fitted.arms.values[j] for j in fitted.contrasts.reference],
        lower_is_better=policy is not None and policy.value < 0,
        shares_differ=None if is_weighted else shares_differ(fitted.estimates.n[fitted.leaves]),
        policy=policy,
        policy_gains=None
        if policy_gains is None
        else policy_gains.rename(columns={"gain": "value"}).to_dict("index"),
        decision=decision,
        provenance={**provenance, "rattus_dist": __version__},
        pictures={
            "gain": _picture(partial(plots.plot_gain, evaluation)),
            "qini": _picture(partial(plots.plot_qini, evaluation)),
            "calibration": _picture(partial(plots.plot_calibration, evaluation)),
            "importances": _picture(
                partial(plots.plot_importances, model, 12, by_strength=True),
                0.8 + 0.28 * min(12, model.n_features_in_),
            ),
        },
    )
