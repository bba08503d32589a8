"""Ranking metrics, from the sums of each run of equal scores, best first."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rattus_dist.kernels.compiled import Array


def _effect(weight: Array, total: Array) -> Array:
    with np.errstate(all="ignore"):
        return total[..., 1] / weight[..., 1] - total[..., 0] / weight[..., 0]


@dataclass(frozen=True)
class Runs:
    """Both are (..., runs, 2), control first. Leading axes are replicates."""

    weight: Array
    total: Array
    """Of the outcome less `centre`."""
    centre: float = 0.0

    @cached_property
    def _top(self) -> tuple[Array, Array]:
        """Sums over the first 0, 1, 2, ... runs."""
        widths = [(0, 0)] * (self.weight.ndim - 2) + [(1, 0), (0, 0)]
        return np.pad(self.weight.cumsum(-2), widths), np.pad(self.total.cumsum(-2), widths)

    @property
    def size(self) -> Array:
        return self._top[0].sum(axis=-1)

    @property
    def share(self) -> Array:
        return self.size / self.size[..., -1:]

    def merged(self, starts: Array) -> "Runs":
        weight, total = (np.add.reduceat(one, starts, axis=-2) for one in (self.weight, self.total))
        return Runs(weight, total, self.centre)

    def effects(self) -> Array:
        return _effect(self.weight, self.total)

    def average_effect(self) -> Array:
        return _effect(self._top[0][..., -1, :], self._top[1][..., -1, :])

    def qini_curve(self) -> Array:
        """Yt - Yc Nt / Nc, or Yt while Nc is 0."""
        weight, total = self._top
        with np.errstate(all="ignore"):
            expected = weight[..., 1] * np.where(
                weight[..., 0] > 0, total[..., 0] / weight[..., 0], -self.centre
            )
        return total[..., 1] - expected

    def gain_curve(self) -> Array:
        """The outcome gained per row of the table by treating the top."""
        return self.share * np.nan_to_num(_effect(*self._top))

    def qini_area(self) -> Array:
        size, curve = self.size, self.qini_curve()
        under = (np.diff(size) * (curve[..., 1:] + curve[..., :-1])).sum(axis=-1) / 2
        return under - size[..., -1] * curve[..., -1] / 2

    def qini(self, is_binary: bool) -> Array:
        """For 0/1 outcomes, the area over that of the score y(2w - 1); else the area over n^2."""
        if not is_binary:
            return self.qini_area() / self.size[..., -1] ** 2
        rows, ones = self._top[0][..., -1, :], self._top[1][..., -1, :]
        first, last = ones * [0, 1], ones * [1, 0]
        perfect = Runs(
            np.stack([first, rows - ones, last], -2), np.stack([first, 0 * ones, last], -2)
        )
        with np.errstate(all="ignore"):
            return self.qini_area() / perfect.qini_area()

    def autoc(self) -> Array:
        """The mean over k of the top k's effect less the overall one; 0 until both arms appear."""
        excess = np.nan_to_num(_effect(*self._top)[..., 1:] - self.average_effect()[..., None])
        return (np.diff(self.share) * excess).sum(axis=-1)

    def uplift_at(self, share: float) -> Array:
        """The effect in the top share. A run that it cuts through counts in proportion."""
        with np.errstate(all="ignore"):
            part = np.nan_to_num((share - self.share[..., :-1]) / np.diff(self.share)).clip(0, 1)
        return _effect(*((one * part[..., None]).sum(axis=-2) for one in (self.weight, self.total)))
