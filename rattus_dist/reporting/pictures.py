"""The report's charts, as data URLs."""

import base64
import io
import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from importlib.util import find_spec
from typing import Any

import numpy as np
import pandas as pd

from rattus_dist import plots
from rattus_dist.evaluation.dose_result import DoseEvaluation
from rattus_dist.evaluation.result import Evaluation
from rattus_dist.models.base import Model
from rattus_dist.models.dose import DoseModel
from rattus_dist.plots.evaluations import draw_average_curve, draw_doses, draw_overlap
from rattus_dist.reporting.content import MOST_FEATURES, ReportContent
from rattus_dist.reporting.wording import Wording, arm_name

# More bands than this hide each other.
MOST_ARMS = 4
# In inches. A phone shrinks a chart of this width by only a third.
_WIDTH = 5.2


def _picture(draw: Callable[..., Any], height: float = 3.4) -> str:
    from matplotlib import rc_context
    from matplotlib.figure import Figure

    figure, buffer = Figure((_WIDTH, height), layout="constrained"), io.BytesIO()
    draw(ax=figure.subplots())
    # Text stays text, so that the browser finds a font for any script.
    # With a fixed salt for its ids, one run gives one page.
    with rc_context({"svg.fonttype": "none", "svg.hashsalt": "rattus"}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not")
        figure.savefig(buffer, format="svg", metadata={"Date": None})
    return "data:image/svg+xml;base64," + base64.b64encode(buffer.getvalue()).decode()


def charted_arms(content: ReportContent, evaluation: Evaluation) -> list[int]:
    """Positions: the arms that the list gives most, and then those of the largest effect."""
    averages = evaluation.summary["value"].xs("average_effect", level="metric").to_numpy()
    averages = averages * (-1 if evaluation.lower_is_better else 1)
    order = np.lexsort([-np.nan_to_num(averages), -content.decision.chosen.listed.rows[1:]])
    return sorted(1 + order[:MOST_ARMS])


def _of_arms(evaluation: Evaluation, names: Mapping[Any, str]) -> Evaluation:
    def of_named(frame: pd.DataFrame) -> pd.DataFrame:
        return frame[frame["arm"].isin(list(names))].assign(arm=lambda kept: kept["arm"].map(names))

    return replace(
        evaluation, curves=of_named(evaluation.curves), calibration=of_named(evaluation.calibration)
    )


def _of_doses(model: DoseModel, evaluation: DoseEvaluation) -> dict[str, str]:
    name, doses = str(model.roles.treatment), model.arms.numbers
    curve = model.average_curve(doses[:1], doses, evaluation.alpha)
    return {
        "curve": _picture(partial(draw_average_curve, curve, name)),
        "doses": _picture(partial(draw_doses, evaluation, name)),
    }


def pictures_of(content: ReportContent, model: Model, wording: Wording) -> dict[str, str]:
    """None without matplotlib."""
    if find_spec("matplotlib") is None:
        return {}
    has_curve = content.curve is not None and len(content.curve) > 1
    if isinstance(content.evaluation, DoseEvaluation):
        assert isinstance(model, DoseModel)
        pictures = _of_doses(model, content.evaluation)
        return pictures | (
            {"gain": _picture(partial(_budget, content, wording))} if has_curve else {}
        )
    shown, arms = charted_arms(content, content.evaluation), model.arms
    names = {arms.values[j]: arm_name(arms, arms.values[j]) for j in [0, *shown]}
    evaluation, height = _of_arms(content.evaluation, names), 3.3 + 0.2 * (len(shown) // 2 + 1)
    gain = partial(_budget, content, wording) if has_curve else partial(_gain, evaluation)
    pictures = {"gain": _picture(gain, height)}
    if content.survival is not None:
        curves = content.survival[list(names)].rename(columns=names)
        pictures["survival"] = _picture(partial(plots.plot_survival, curves), height)
    if content.importance is not None:
        bars = 1.0 + 0.28 * min(MOST_FEATURES, len(content.importance))
        importance = partial(plots.plot_importances, content.importance, MOST_FEATURES)
        pictures["calibration"] = _picture(partial(plots.plot_calibration, evaluation), height)
        pictures["importance"] = _picture(importance, bars)
    if content.overlap and (propensities := content.overlap.propensities) is not None:
        overlap = partial(draw_overlap, propensities[[0, *shown]], list(names.values()))
        pictures["overlap"] = _picture(overlap, height)
    return pictures


def _gain(evaluation: Evaluation, ax: Any) -> None:
    plots.plot_gain(evaluation, ax)
    label = ax.get_ylabel().replace("per row of the table", "per head")
    ax.set_ylabel("Outcome averted per head" if evaluation.lower_is_better else label)


def _budget(content: ReportContent, wording: Wording, ax: Any) -> None:
    plots.plot_budget(content.curve, content.prices.budget, ax)
    for axis in (ax.xaxis, ax.yaxis) if wording.currency else ():
        axis.set_label_text(f"{axis.get_label_text()} ({wording.currency})", parse_math=False)
