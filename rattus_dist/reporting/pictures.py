"""The report's charts, as data URLs."""

import base64
import io
from collections.abc import Callable, Sequence
from functools import partial
from importlib.util import find_spec
from typing import Any

from rattus_dist import plots
from rattus_dist.reporting.content import ReportContent

MOST_FEATURES = 10
# In inches. A phone shrinks a chart of this width by only a third.
_WIDTH = 5.2


def _picture(draw: Callable[..., Any], height: float = 3.4) -> str:
    from matplotlib.figure import Figure

    figure, buffer = Figure((_WIDTH, height), layout="constrained"), io.BytesIO()
    draw(ax=figure.subplots())
    figure.savefig(buffer, format="svg", metadata={"Date": None})
    return "data:image/svg+xml;base64," + base64.b64encode(buffer.getvalue()).decode()


def pictures_of(found: ReportContent, arms: Sequence[object]) -> dict[str, str]:
    """None without matplotlib."""
    if find_spec("matplotlib") is None:
        return {}
    height = 3.3 + 0.2 * ((len(arms) + 1) // 2)
    bars = 1.0 + 0.28 * min(MOST_FEATURES, len(found.importance))
    gain = partial(plots.plot_gain, found.evaluation)
    if found.curve is not None and len(found.curve) > 1:
        gain = partial(plots.plot_budget, found.curve, found.prices.budget)
    pictures = {
        "gain": _picture(gain, height),
        "calibration": _picture(partial(plots.plot_calibration, found.evaluation), height),
        "importance": _picture(
            partial(plots.plot_importances, found.importance, MOST_FEATURES), bars
        ),
    }
    if found.overlap.propensities is not None:
        pictures["overlap"] = _picture(
            partial(plots.draw_overlap, found.overlap.propensities, arms)
        )
    return pictures
