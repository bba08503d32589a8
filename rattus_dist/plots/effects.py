"""The effect along one feature, or two."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from rattus_dist.errors import ParameterError
from rattus_dist.evaluation.effect_curve import EffectCurve, effect_curve
from rattus_dist.inference.estimation import critical_value
from rattus_dist.kernels.compiled import Array
from rattus_dist.models.holder import HoldsModel, model_of
from rattus_dist.plots.style import (
    GUIDE,
    axes,
    colour_of,
    confidence_text,
    literal,
    shortened,
    with_legend,
)
from rattus_dist.reading.columns import LABEL_KINDS, TIME_KINDS
from rattus_dist.reading.meanings import DAY
from rattus_dist.reading.roles import is_attached

_MOST_LEVELS, _MOST_LINES, _MISSING_AT = 16, 6, 0.2
# A feature is drawn by its logarithm if its median lies in so small a share of its range.
_SKEWED = 0.22


class _Places:
    """Where points lie along the axis. Each level, and missing values, have their own place."""

    def __init__(self, curve: EffectCurve) -> None:
        self._curve, points = curve, curve.predicted
        self._unit = DAY if curve.kind in (*TIME_KINDS, "duration") else 1.0
        x = points.x.dropna() / self._unit
        self.are_levels = curve.kind in LABEL_KINDS or x.nunique() <= 2
        apart = points if self.are_levels else points[points.x.isna()]
        self._groups = np.sort(apart.groupby("group").n.sum().nlargest(_MOST_LEVELS).index)
        self._span = (0.0, 1.0) if self.are_levels else (x.min(), x.max())
        low, high = self._span
        self._is_log = self._unit == 1 and low > 0 and x.median() - low < _SKEWED * (high - low)

    def _beyond(self, share: Array | float) -> Array:
        """That share of the range past its upper end."""
        low, high = self._span
        return np.asarray(
            high * (high / low) ** share if self._is_log else high + (high - low) * share
        )

    def positions_of(self, points: pd.DataFrame, shift: float) -> tuple[Array, Array]:
        """The places, and which are apart. `shift`, within half a step, keeps lines apart."""
        ranks = points.group.map({group: k for k, group in enumerate(self._groups)}).to_numpy(float)
        if self.are_levels:
            return ranks + 0.7 * shift, np.ones(len(points), bool)
        x, near = points.x.to_numpy() / self._unit, self._beyond(0.025 * shift)
        x = x * near / self._span[1] if self._is_log else x + near - self._span[1]
        return np.where(np.isnan(x), self._beyond(_MISSING_AT + 0.1 * shift), x), np.isnan(x)

    def label(self, ax: Any, name: str) -> None:
        kind = self._curve.kind
        ax.set_xlabel(literal(name) + " (days)" * (kind == "duration" and not self.are_levels))
        if self.are_levels:
            if (n_levels := self._curve.predicted.group.nunique()) > len(self._groups):
                ax.set_xlabel(f"{literal(name)}: the {len(self._groups)} commonest of {n_levels}")
            labels = [shortened(literal(self._curve.groups[k]), 18) for k in self._groups]
            turned = {"rotation": 40, "ha": "right"} if sum(map(len, labels)) > 45 else {}
            ax.set_xticks(range(len(labels)), labels, **turned)
            ax.set_xlim(-0.6, len(labels) - 0.4)
            return
        if self._is_log:
            ax.set_xscale("log")
            ax.xaxis.get_major_locator().set_params(
                subs=(1, 3) if self._span[1] < 1000 * self._span[0] else (1,)
            )
            ax.xaxis.set_major_formatter(lambda value, _: f"{value:,.10g}")
            ax.xaxis.set_minor_formatter("")
        elif kind in TIME_KINDS:
            ax.xaxis_date()
            ax.tick_params("x", labelrotation=30)
        if len(self._groups):
            ticks = [
                tick for tick in ax.get_xticks() if ax.get_xlim()[0] <= tick <= self._beyond(0.03)
            ]
            labels = ax.xaxis.get_major_formatter().format_ticks(ticks)
            ax.set_xticks([*ticks, self._beyond(_MISSING_AT)], [*labels, "missing"])


def _draw_line(
    ax: Any,
    places: _Places,
    parts: Sequence[pd.DataFrame],
    shift: float,
    width: float,
    label: str,
    colour: str,
) -> None:
    predicted, measured = parts
    x, is_apart = places.positions_of(predicted, shift * places.are_levels)
    along = predicted[~is_apart]
    ax.plot(x[~is_apart], along.effect, color=colour, label=label)
    ax.fill_between(x[~is_apart], along.lower, along.upper, color=colour, alpha=0.16, lw=0)
    ends = [
        places.positions_of(predicted[is_apart], shift + side * 0.4 * width)[0] for side in (-1, 1)
    ]
    for left, right, point in zip(*ends, predicted[is_apart].itertuples()):
        ax.plot([left, right], [point.effect] * 2, color=colour)
        ax.fill_between([left, right], point.lower, point.upper, color=colour, alpha=0.16, lw=0)
    errors = (measured.upper - measured.effect).to_numpy(float)
    ax.errorbar(
        places.positions_of(measured, shift)[0],
        measured.effect,
        errors,
        fmt="o",
        ms=4,
        lw=1,
        color=colour,
    )


def _without(name: str, label: str) -> str:
    """The legend's title has the name."""
    return (
        label.replace(f" < {name} <= ", " to ")
        .replace(f"{name} <=", "up to")
        .replace(f"{name} >", "over")
    )


def plot_effect(
    model: HoldsModel,
    data: Any,
    feature: Any,
    y: Any = None,
    treatment: Any = None,
    *,
    arm: Any = None,
    alpha: float = 0.10,
    ax: Any = None,
    **columns: Any,
) -> Any:
    """The mean predicted effect along a column, and as dots the effects that `effect_by` measures.

    The band is the mean of those rows' intervals. A second column gives a line for each of its
    groups, for one `arm`: by default the first. Without outcomes in `data` there are no dots.
    """
    critical_value(alpha)
    fitted = model_of(model)
    names = list(feature) if isinstance(feature, list | tuple) else [feature]
    arms = fitted.arms.values
    if (position := 1 if arm is None else fitted.arms.position(arm)) == 0:
        raise ParameterError(f"{arm!r} is the control, which has no effect to draw.")
    curve = effect_curve(
        model, data, names, alpha, {"outcome": y, "treatment": treatment} | columns
    )
    labels = {(k, 0): str(arms[k]) for k in (range(1, len(arms)) if arm is None else [position])}
    if len(names) == 2:
        common = curve.predicted.groupby("line").n.sum().nlargest(_MOST_LINES).index
        words = [_without(names[1], str(label)) for label in curve.lines]
        labels = {(position, k): words[k] for k in sorted(common)}
    ax, places = axes(ax, 4.4), _Places(curve)
    for number, ((k, line), label) in enumerate(labels.items()):
        parts = [
            frame[(frame.arm == k) & (frame.line == line)]
            for frame in (curve.predicted, curve.measured)
        ]
        label = "predicted" if len(arms) == len(names) + 1 == 2 else literal(label)
        _draw_line(
            ax,
            places,
            parts,
            (number + 0.5) / len(labels) - 0.5,
            1 / len(labels),
            label,
            colour_of(number),
        )
    if len(curve.measured):
        ax.plot(
            [], [], "o", ms=4, color=GUIDE, label=f"measured, {confidence_text(alpha)} interval"
        )
    ax.axhline(0, color=GUIDE, lw=0.5)
    outcome = str(fitted.roles.outcome)
    whose = f" of {arms[position]}" * (len(names) == 2 < len(arms))
    ax.set_ylabel(literal(f"Effect{whose}" + f" on {outcome}" * (not is_attached(outcome))))
    places.label(ax, names[0])
    return with_legend(ax, literal(names[1]) if names[1:] else None)
