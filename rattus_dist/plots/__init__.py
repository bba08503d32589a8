"""Pictures. Each function draws on the given matplotlib axes, or on new ones, and returns them."""

from rattus_dist.plots.effects import plot_effect
from rattus_dist.plots.evaluations import (
    plot_budget,
    plot_calibration,
    plot_gain,
    plot_importances,
    plot_leaf_effects,
    plot_qini,
    plot_survival,
)

__all__ = [
    "plot_budget",
    "plot_calibration",
    "plot_effect",
    "plot_gain",
    "plot_importances",
    "plot_leaf_effects",
    "plot_qini",
    "plot_survival",
]
