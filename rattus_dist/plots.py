"""Pictures. Each function draws on the given matplotlib axes, or on new ones, and returns them."""

import textwrap
from typing import Any

import numpy as np

from rattus_dist.display.tree_views import leaf_table
from rattus_dist.errors import ParameterError
from rattus_dist.evaluation.result import Evaluation
from rattus_dist.extras import require
from rattus_dist.models.forest import single_tree
from rattus_dist.models.holder import HoldsModel, model_of

__all__ = ["plot_calibration", "plot_gain", "plot_importances", "plot_leaf_effects", "plot_qini"]

# Okabe and Ito's palette, which colour-blind readers can tell apart.
_COLOURS = ["#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#000000"]
_HARM, _GUIDE = "#d55e00", "#777777"


def _axes(ax: Any, height: float = 4.0, width: float = 6.4) -> Any:
    if ax is None:
        ax = require("matplotlib.pyplot", "plot").subplots(
            figsize=(width, height), layout="constrained"
        )[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def _colour(number: int) -> str:
    return _COLOURS[number % len(_COLOURS)]


def _literal(text: object) -> str:
    """matplotlib would typeset text between dollar signs, and hide a label after an underscore."""
    text = str(text).replace("$", r"\$")
    return " " + text if text.startswith("_") else text


def _curve(evaluation: Evaluation, name: str, label: str, ax: Any) -> Any:
    ax = _axes(ax)
    for number, (arm, curve) in enumerate(evaluation.curves.groupby("arm", sort=False)):
        percent, colour = 100 * curve["share"], _colour(number)
        ax.plot(percent, curve[name], color=colour, label=_literal(arm))
        ax.fill_between(
            percent, curve[f"{name}_lower"], curve[f"{name}_upper"], color=colour, alpha=0.18, lw=0
        )
        ax.plot([0, 100], [0, curve[name].iloc[-1]], color=colour, ls="--", lw=1)
    ax.plot([], [], color=_GUIDE, ls="--", lw=1, label="chosen at random")
    ax.set(xlabel="Share treated, best first (%)", ylabel=label, xlim=(0, 100))
    ax.legend(
        frameon=False, title=f"Bands: {100 * (1 - evaluation.alpha):g}% intervals", alignment="left"
    )
    return ax


def plot_qini(evaluation: Evaluation, ax: Any = None) -> Any:
    """The Qini curve of each arm, with its band."""
    return _curve(evaluation, "qini", "Extra outcome among the treated (Qini)", ax)


def plot_gain(evaluation: Evaluation, ax: Any = None) -> Any:
    """The outcome gained per row of the table, by the share that is treated."""
    return _curve(evaluation, "gain", "Extra outcome per row of the table", ax)


def plot_calibration(evaluation: Evaluation, ax: Any = None) -> Any:
    """Observed against predicted uplift, by decile."""
    ax = _axes(ax)
    for number, (arm, rows) in enumerate(evaluation.calibration.groupby("arm", sort=False)):
        margin = rows["upper"] - rows["observed"]
        ax.errorbar(
            rows["predicted"],
            rows["observed"],
            margin,
            fmt="o",
            ms=4,
            color=_colour(number),
            label=_literal(arm),
        )
    anchor = np.nan_to_num(evaluation.calibration["predicted"].mean())
    ax.axline((anchor, anchor), slope=1, color=_GUIDE, ls="--", lw=1, label="as predicted")
    level = f"{100 * (1 - evaluation.alpha):g}%"
    ax.set(xlabel="Predicted uplift, by decile", ylabel=f"Observed uplift, with {level} interval")
    ax.legend(frameon=False)
    return ax


def plot_leaf_effects(tree: HoldsModel, alpha: float = 0.10, ax: Any = None) -> Any:
    """Each leaf's effect and interval, largest first. A cross marks a leaf that is harmed."""
    if (model := single_tree(model_of(tree))) is None:
        raise ParameterError(f"plot_leaf_effects needs a single tree; got a {type(tree).__name__}.")
    arms, leaves = model.arms.values[1:], leaf_table(model, alpha)
    suffixes = [f"_{arm}" for arm in arms] if len(arms) > 1 else [""]
    leaves = leaves.sort_values(f"effect{suffixes[0]}", na_position="first")
    names = [textwrap.fill(text, 62, max_lines=3) for text in leaves["description"]]
    n_lines = max(len(arms), *(name.count("\n") + 1 for name in names))
    ax = _axes(ax, 1.2 + len(leaves) * (0.14 + 0.14 * n_lines), 9)
    for number, (arm, suffix) in enumerate(zip(arms, suffixes)):
        effect, upper = (leaves[name + suffix].to_numpy() for name in ("effect", "upper"))
        heights = np.arange(len(leaves)) + 0.6 * ((len(arms) - 1) / 2 - number) / len(arms)
        ax.errorbar(
            effect,
            heights,
            xerr=upper - effect,
            fmt="o",
            ms=4,
            color=_colour(number),
            label=_literal(arm),
        )
        if (upper < 0).any():
            ax.plot(
                effect[upper < 0],
                heights[upper < 0],
                "X",
                color=_HARM,
                ms=8,
                zorder=3,
                label="harmed",
            )
    ax.axvline(0, color=_GUIDE, lw=1)
    ax.set_yticks(range(len(leaves)), [_literal(name) for name in names], fontsize=8)
    ax.set(xlabel=f"Effect, with {100 * (1 - alpha):g}% interval", ylim=(-0.6, len(leaves) - 0.4))
    handles, labels = ax.get_legend_handles_labels()
    legend = dict(zip(labels, handles))
    ax.legend(
        legend.values(), legend, frameon=False, ncols=3, loc="lower left", bbox_to_anchor=(0, 1)
    )
    return ax


def plot_importances(
    model: HoldsModel, most: int = 20, by_strength: bool = False, ax: Any = None
) -> Any:
    """The `most` features by share of the splits or, `by_strength`, of the splits' summed t^2.

    For an ensemble, both are the share in how much its predictions vary.
    """
    fitted = model_of(model)
    key = "importance" if "importance" in fitted.SHARES and not by_strength else "evidence"
    shares = fitted.feature_facts()[key]
    top = np.argsort(-shares, kind="stable")[:most][::-1]
    ax = _axes(ax, 1.0 + 0.3 * len(top))
    ax.barh(range(len(top)), 100 * shares[top], color=_colour(0))
    ax.set_yticks(range(len(top)), [_literal(fitted.binning.names[j]) for j in top])
    ax.set(xlabel=f"{fitted.SHARES[key].replace('^2', '²')} (%)")
    return ax
