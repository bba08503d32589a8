"""Picking one of several noisy gains, and what may then be claimed for it.

Andrews, Kitagawa and McCloskey (2024), "Inference on winners".
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import optimize, special

from rattus_dist.inference.estimation import critical_value
from rattus_dist.kernels.compiled import Array

# The options' places. The simple ones that treat someone follow.
NO_ONE, MODEL = range(2)
# Luck alone gets a simple option past its bar once in five. `decisions.deciding` benchmarks that.
SIMPLE_CONFIDENCE = 0.8
# Of alpha: what the hybrid interval spends on bounding the others' luck, as its authors advise.
_BOUNDING_SHARE = 0.1
_GRID_POINTS = 2001


@dataclass(frozen=True)
class Contest:
    gains: Array
    """By option. One that could not be measured has NaN."""
    noise: Array
    """(draws, options): errors such as those of the gains."""
    widening: float
    """Student's critical value over the normal one."""
    head_starts: Array | float = 0.0
    """By option: what the model expects of it, if it is the model's choice. That counts as much as
    what it was measured at.

    A few rows of a rare arm can swamp a measure, and the model has weighed them by their noise.
    """

    @classmethod
    def from_replicates(
        cls, replicated: Array, n_groups: int, alpha: float, head_starts: Array | float = 0.0
    ) -> "Contest":
        """From (1 + half-samples, options)."""
        is_known = np.isfinite(deviations := replicated[1:] - replicated[0])
        deviations = np.where(is_known, deviations, 0) / np.sqrt(is_known.mean(axis=0).clip(1e-9))
        widening = critical_value(alpha, max(n_groups - 1, 1)) / critical_value(alpha)
        return cls(
            replicated[0],
            np.vstack([deviations, -deviations]),
            float(widening),
            head_starts,
        )

    @cached_property
    def se(self) -> Array:
        return self.widening * self.noise.std(axis=0)

    @cached_property
    def _se_against_model(self) -> Array:
        return self.widening * (self.noise - self.noise[:, [MODEL]]).std(axis=0)

    @cached_property
    def _simple_bar(self) -> float:
        """In standard errors: what the luckiest of the simple options seldom reaches by chance."""
        luck = self.noise[:, MODEL + 1 :] / self.noise[:, MODEL + 1 :].std(axis=0).clip(1e-300)
        return float(np.quantile(luck.max(axis=1), SIMPLE_CONFIDENCE))

    def picks(self, gains: Array) -> Array:
        """The rule, for each row of (cases, options)."""
        gains = np.nan_to_num(gains, nan=-np.inf)
        model, best = gains[:, MODEL], MODEL + 1 + gains[:, MODEL + 1 :].argmax(axis=1)
        simple = gains[np.arange(len(gains)), best]
        head_starts = np.broadcast_to(self.head_starts, self.gains.shape)
        model_pays = model + head_starts[MODEL] > 0
        simple_pays = simple + head_starts[best] > self._simple_bar * self.se[best]
        simple_leads = simple > model + self._simple_bar * self._se_against_model[best]
        is_simple = simple_pays & (simple_leads | ~model_pays)
        return np.where(is_simple, best, np.where(model_pays, MODEL, NO_ONE))

    @cached_property
    def winner(self) -> int:
        return int(self.picks(self.gains[None])[0])

    @property
    def luck(self) -> float:
        """By how much the rule's picks flatter themselves, if the gains are as measured."""
        picks = self.picks(self.gains + self.noise)
        mean_noise = self.noise[np.arange(len(picks)), picks].mean()
        return float(np.clip(mean_noise, 0, max(self.gains[self.winner], 0)))

    def lower_bound(self, alpha: float) -> float:
        """For the winner's gain, given that it won."""
        winner_noise, se = self.noise[:, self.winner], self.se[self.winner]
        if not se:
            return float(self.gains[self.winner])
        bounding = _BOUNDING_SHARE * alpha
        reach = -special.ndtri(bounding / 2 / max(int(np.count_nonzero(self.se)), 1))
        # The others move with the winner's gain, as far as they are correlated with it.
        steps = np.linspace(-2 * reach, 2 * reach, _GRID_POINTS)
        slopes = (self.noise * winner_noise[:, None]).mean(axis=0) / winner_noise.var()
        wins = self.picks(self.gains + np.outer(steps * se, slopes)) == self.winner
        wins[middle := _GRID_POINTS // 2] = True
        tail = (alpha - bounding) / (1 - bounding) / 2

        def excess(mean: float) -> float:
            density = np.exp(-((steps - mean) ** 2) / 2) * wins * (np.abs(steps - mean) <= reach)
            return (density[middle:].sum() - density[middle] / 2) / density.sum() - tail

        least = -reach * (1 - 1e-9)
        step = least if excess(least) >= 0 else optimize.brentq(excess, least, -least, xtol=1e-6)
        return float(self.gains[self.winner] + step * se)
