"""The Qini curve and AUTOC, from the sums of each run of equal scores, best first.

Radcliffe (2007), "Using control groups to target on predicted lift". Yadlowsky et al. (2025),
"Evaluating treatment prioritization rules via rank-weighted average treatment effects".
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rattus_dist.inference.aipw import CONTROL, PREDICTED, TREATED, effect_of
from rattus_dist.kernels.compiled import Array


def _means(weight: Array, total: Array) -> Array:
    with np.errstate(all="ignore"):
        return total / weight


@dataclass(frozen=True)
class Runs:
    """Both are (..., runs, parts) of the AIPW scores. Leading axes are replicates."""

    weight: Array
    total: Array
    centres: Array
    """For control and the arm: what turns the mean residual into the mean outcome."""

    @cached_property
    def _top(self) -> tuple[Array, Array]:
        """Sums over the first 0, 1, 2, ... runs."""
        widths = [(0, 0)] * (self.weight.ndim - 2) + [(1, 0), (0, 0)]
        return np.pad(self.weight.cumsum(-2), widths), np.pad(self.total.cumsum(-2), widths)

    @property
    def run_weights(self) -> Array:
        """Of the two arms together."""
        return self.weight[..., :PREDICTED].sum(axis=-1)

    @property
    def top_weights(self) -> Array:
        return self._top[0][..., :PREDICTED].sum(axis=-1)

    @property
    def top_treated(self) -> Array:
        return self._top[0][..., TREATED]

    @property
    def share(self) -> Array:
        return self.top_weights / self.top_weights[..., -1:]

    def merged(self, starts: Array) -> "Runs":
        weight, total = (
            np.add.reduceat(sums, starts, axis=-2) for sums in (self.weight, self.total)
        )
        return Runs(weight, total, self.centres)

    def as_benefit(self, lower_is_better: bool) -> "Runs":
        """Of 1 less the outcome, if less of it is better."""
        return Runs(self.weight, -self.total, 1 - self.centres) if lower_is_better else self

    def effects(self) -> Array:
        return effect_of(_means(self.weight, self.total))

    def _top_effects(self) -> Array:
        return effect_of(_means(*self._top))

    def average_effect(self) -> Array:
        return effect_of(_means(*(cumulative[..., -1, :] for cumulative in self._top)))

    def qini_curve(self) -> Array:
        """Yt - Yc Nt / Nc, which is Nt times the effect; or Yt while Nc is 0."""
        weight, total = self._top
        treated = weight[..., TREATED]
        alone = total[..., TREATED] + treated * self.centres[TREATED]
        has_both = (weight[..., CONTROL] > 0) & (treated > 0)
        return np.where(has_both, treated * self._top_effects(), alone)

    def gain_curve(self) -> Array:
        """The outcome gained per row of the table by treating the top."""
        return self.share * np.nan_to_num(self._top_effects())

    def qini_area(self) -> Array:
        along, curve = self.top_weights, self.qini_curve()
        under = (np.diff(along) * (curve[..., 1:] + curve[..., :-1])).sum(axis=-1) / 2
        return under - along[..., -1] * curve[..., -1] / 2

    def qini(self, is_binary: bool) -> Array:
        """For 0/1 outcomes, the area over that of the score y(2w - 1); else the area over n^2."""
        if not is_binary:
            return self.qini_area() / self.top_weights[..., -1] ** 2
        rows, residuals = (cumulative[..., -1, :PREDICTED] for cumulative in self._top)
        ones = residuals + rows * self.centres
        first, last = ones * [0, 1], ones * [1, 0]
        weight, total = [first, rows - ones, last], [first, 0 * ones, last]
        perfect = Runs(np.stack(weight, -2), np.stack(total, -2), np.zeros(2))
        with np.errstate(all="ignore"):
            return self.qini_area() / perfect.qini_area()

    def autoc(self) -> Array:
        """The mean over k of the top k's effect less the overall one; 0 until both arms appear."""
        excess = np.nan_to_num(self._top_effects()[..., 1:] - self.average_effect()[..., None])
        return (np.diff(self.share) * excess).sum(axis=-1)

    def uplift_at(self, share: float) -> Array:
        """The effect in the top share. A run that it cuts through counts in proportion."""
        with np.errstate(all="ignore"):
            part = np.nan_to_num((share - self.share[..., :-1]) / np.diff(self.share)).clip(0, 1)
        sums = ((by_run * part[..., None]).sum(axis=-2) for by_run in (self.weight, self.total))
        return effect_of(_means(*sums))
