"""Pictures of an evaluation, a budget, a tree's leaves and the features' importances."""

import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from rattus_dist.display.tree_views import leaf_table
from rattus_dist.errors import ParameterError
from rattus_dist.evaluation.dose_result import DoseEvaluation
from rattus_dist.evaluation.result import Evaluation
from rattus_dist.kernels.compiled import Array
from rattus_dist.models.dose import not_for_doses
from rattus_dist.models.forest import single_tree
from rattus_dist.models.holder import HoldsModel, model_of
from rattus_dist.plots.style import (
    GUIDE,
    HARM,
    UNCLEAR,
    axes,
    colour_of,
    confidence_text,
    literal,
    with_glyphs,
    with_legend,
)


def _curve(evaluation: Evaluation, name: str, label: str, ax: Any) -> Any:
    if isinstance(evaluation, DoseEvaluation):
        raise not_for_doses("This chart")
    ax = axes(ax)
    for number, (arm, curve) in enumerate(evaluation.curves.groupby("arm", sort=False)):
        percent, colour = 100 * curve["share"], colour_of(number)
        ax.plot(percent, curve[name], color=colour, label=literal(arm))
        ax.fill_between(
            percent, curve[f"{name}_lower"], curve[f"{name}_upper"], color=colour, alpha=0.18, lw=0
        )
        ax.plot([0, 100], [0, curve[name].iloc[-1]], color=colour, ls="--", lw=1)
    ax.plot([], [], color=GUIDE, ls="--", lw=1, label="chosen at random")
    ax.set(
        xlabel="Share treated, best first (%)",
        ylabel=f"{label},\nwith {confidence_text(evaluation.alpha)} band",
        xlim=(0, 100),
    )
    return with_legend(ax)


def plot_qini(evaluation: Evaluation, ax: Any = None) -> Any:
    """The Qini curve of each arm, with its band."""
    return _curve(evaluation, "qini", "Extra outcome among the treated (Qini)", ax)


def plot_gain(evaluation: Evaluation, ax: Any = None) -> Any:
    """The outcome gained per row of the table, by the share that is treated."""
    return _curve(evaluation, "gain", "Extra outcome per row of the table", ax)


def draw_average_curve(curve: pd.DataFrame, name: str, ax: Any = None) -> Any:
    ax = axes(ax)
    ax.plot(curve["dose"], curve["effect"], color=colour_of(0))
    ax.fill_between(
        curve["dose"], curve["lower"], curve["upper"], color=colour_of(0), alpha=0.18, lw=0
    )
    ax.axhline(0, color=GUIDE, lw=0.5)
    ax.set(xlabel=literal(name), ylabel="Mean effect, with its band")
    return with_glyphs(ax)


def draw_doses(evaluation: DoseEvaluation, name: str, ax: Any = None) -> Any:
    ax, rows = axes(ax), evaluation.by_dose
    ax.plot(rows["dose"], rows["predicted"], "_", ms=12, color=colour_of(0), label="predicted")
    margin = rows["upper"] - rows["observed"]
    ax.errorbar(
        rows["dose"], rows["observed"], margin, fmt="o", ms=4, color=colour_of(1), label="observed"
    )
    ax.axhline(0, color=GUIDE, lw=0.5)
    ax.set(
        xlabel=literal(name),
        ylabel=f"Mean effect, with {confidence_text(evaluation.alpha)} interval",
    )
    return with_legend(ax)


def plot_calibration(evaluation: Evaluation | DoseEvaluation, ax: Any = None) -> Any:
    """Observed against predicted uplift, by decile or by dose."""
    if isinstance(evaluation, DoseEvaluation):
        return draw_doses(evaluation, "Dose", ax)
    ax = axes(ax)
    for number, (arm, rows) in enumerate(evaluation.calibration.groupby("arm", sort=False)):
        margin = rows["upper"] - rows["observed"]
        ax.errorbar(
            rows["predicted"],
            rows["observed"],
            margin,
            fmt="o",
            ms=4,
            color=colour_of(number),
            label=literal(arm),
        )
    anchor = np.nan_to_num(evaluation.calibration["predicted"].mean())
    ax.axline((anchor, anchor), slope=1, color=GUIDE, ls="--", lw=1, label="as predicted")
    confidence = confidence_text(evaluation.alpha)
    ax.set(
        xlabel="Predicted uplift, by decile", ylabel=f"Observed uplift, with {confidence} interval"
    )
    return with_legend(ax)


def plot_budget(curve: pd.DataFrame, budget: float | None = None, ax: Any = None) -> Any:
    """The net gain by the money spent, from `Policy.curve`, beside choosing rows at random."""
    ax, spent, colour = axes(ax), curve["budget"], colour_of(0)
    ax.plot(spent, curve["gain"], color=colour, label="chosen by the model")
    ax.fill_between(spent, curve["lower"], curve["upper"], color=colour, alpha=0.18, lw=0)
    ax.plot(spent, curve["at_random"], color=GUIDE, ls="--", lw=1, label="chosen at random")
    if budget is not None and budget <= spent.max():
        ax.axvline(budget, color=colour_of(1), lw=1, label="the budget")
    ax.axhline(0, color=GUIDE, lw=0.5)
    ax.set(xlabel="Money spent", ylabel="Gain after costs, with its band")
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_formatter(lambda value, _: f"{value:,.10g}")
    ax.locator_params(axis="x", nbins=5)
    return with_legend(ax)


def plot_survival(curves: pd.DataFrame, ax: Any = None) -> Any:
    """Each arm's share that lasts, from `metrics.survival_curves`."""
    ax = axes(ax)
    for number, (arm, shares) in enumerate(curves.items()):
        colour = colour_of(number - 1) if number else GUIDE
        ax.plot(curves.index, 100 * shares, color=colour, lw=1.8, label=literal(arm))
    ax.set(xlabel="Time", ylabel="Share that has lasted (%)")
    return with_legend(ax)


def draw_overlap(propensities: Array, arms: Sequence[object], ax: Any = None) -> Any:
    """`propensities` has each arm's shares of rows, in equal bins of the propensity."""
    ax, edges = axes(ax), np.linspace(0, 100, propensities.shape[1] + 1)
    for number, (arm, shares) in enumerate(zip(arms, propensities)):
        colour = colour_of(number - 1) if number else GUIDE
        ax.stairs(100 * shares, edges, color=colour, lw=1.8, label=literal(arm))
    ax.set(xlabel="Chance of being treated (%)", ylabel="Share of the arm's rows (%)")
    return with_legend(ax)


def plot_leaf_effects(tree: HoldsModel, alpha: float = 0.10, ax: Any = None) -> Any:
    """Each leaf's effect and interval, largest first. A cross marks a leaf that is harmed."""
    if (model := single_tree(model_of(tree))) is None:
        raise ParameterError(f"plot_leaf_effects needs a single tree; got a {type(tree).__name__}.")
    arms, leaves = model.arms.values[1:], leaf_table(model, alpha)
    suffixes = [f"_{arm}" for arm in arms] if len(arms) > 1 else [""]
    leaves = leaves.sort_values(f"effect{suffixes[0]}", na_position="first")
    names = [textwrap.fill(text, 62, max_lines=3) for text in leaves["description"]]
    n_lines = max(len(arms), *(name.count("\n") + 1 for name in names))
    ax = axes(ax, 1.2 + len(leaves) * (0.14 + 0.14 * n_lines), 9)
    for number, (arm, suffix) in enumerate(zip(arms, suffixes)):
        effect, upper = (leaves[name + suffix].to_numpy() for name in ("effect", "upper"))
        heights = np.arange(len(leaves)) + 0.6 * ((len(arms) - 1) / 2 - number) / len(arms)
        ax.errorbar(
            effect,
            heights,
            xerr=upper - effect,
            fmt="o",
            ms=4,
            color=colour_of(number),
            label=literal(arm),
        )
        if (upper < 0).any():
            ax.plot(
                effect[upper < 0],
                heights[upper < 0],
                "X",
                color=HARM,
                ms=8,
                zorder=3,
                label="harmed",
            )
    ax.axvline(0, color=GUIDE, lw=1)
    ax.set_yticks(range(len(leaves)), [literal(name) for name in names], fontsize=8)
    ax.set(xlabel=f"Effect, with {100 * (1 - alpha):g}% interval", ylim=(-0.6, len(leaves) - 0.4))
    handles, labels = ax.get_legend_handles_labels()
    legend = dict(zip(labels, handles))
    ax.legend(
        legend.values(), legend, frameon=False, ncols=3, loc="lower left", bbox_to_anchor=(0, 1)
    )
    return with_glyphs(ax)


def _measured_importances(importances: pd.DataFrame, ax: Any) -> Any:
    ax, heights = axes(ax, 1.0 + 0.3 * len(importances)), range(len(importances))
    colours = np.where(importances["lower"] > 0, colour_of(0), UNCLEAR)
    errors = {"xerr": importances["upper"] - importances["value"], "error_kw": {"lw": 1}}
    ax.barh(heights, importances["value"], color=colours, **errors)
    ax.axvline(0, color=GUIDE, lw=1)
    names = [textwrap.fill(str(name), 24, max_lines=2) for name in importances.index]
    ax.set_yticks(heights, list(map(literal, names)))
    ax.set(xlabel="Variance of the effect that it finds")
    ax.locator_params(axis="x", nbins=4)
    return with_glyphs(ax)


def plot_importances(
    model: HoldsModel | pd.DataFrame, most: int = 20, by_strength: bool = False, ax: Any = None
) -> Any:
    """The `most` features of the frame that `metrics.importance` gives, with their intervals.

    A model in its place gives the shares of its splits or, `by_strength`, the ranking of `show`.
    """
    if isinstance(model, pd.DataFrame):
        return _measured_importances(model[:most][::-1], ax)
    fitted = model_of(model)
    key = "importance" if "importance" in fitted.SHARES and not by_strength else "evidence"
    shares = fitted.feature_facts()[key]
    top = np.argsort(-shares, kind="stable")[:most][::-1]
    ax = axes(ax, 1.0 + 0.3 * len(top))
    ax.barh(range(len(top)), 100 * shares[top], color=colour_of(0))
    ax.set_yticks(range(len(top)), [literal(fitted.binning.names[j]) for j in top])
    ax.set(xlabel=f"{fitted.SHARES[key].replace('^2', '²')} (%)")
    return with_glyphs(ax)
