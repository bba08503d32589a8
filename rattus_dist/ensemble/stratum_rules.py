"""Strata that followed the features to different degrees, as a random wave beside a listed one."""

from typing import NamedTuple

import numpy as np
from scipy import special

from rattus_dist.errors import DataError, listing
from rattus_dist.inference import links
from rattus_dist.kernels.blocks import Block
from rattus_dist.kernels.compiled import Array
from rattus_dist.reading.profile import Profile
from rattus_dist.regression.problem import rounded

# In the sample. A smaller stratum's own fit would follow its rows' arms.
_LEAST_ROWS, _MOST_STRATA = 200, 64
_NEWTON_STEPS = 8
# Between strata, in how far an arm's share moves with a feature's standard deviation.
_LEAST_SPREAD, _FALSE_ALARM_RATE = 0.04, 1e-6


def _large_strata(sample: Block) -> list[int]:
    counts = np.bincount(sample.stratum)
    largest = np.argsort(-counts, kind="stable")[:_MOST_STRATA]
    return [int(stratum) for stratum in largest if counts[stratum] >= _LEAST_ROWS]


def _log_odds(chances: Array) -> Array:
    """Rounded, since a logarithm's last digits differ between processors."""
    return np.log(chances.clip(1e-6) / chances[0].clip(1e-6)).astype(np.float32).astype(float)


class StratumCalibration(NamedTuple):
    """For each large stratum, (2, arms): the intercept and the slope of each arm's log odds."""

    lines: dict[int, Array]

    @classmethod
    def fit(cls, sample: Block, tilts: Array) -> "StratumCalibration":
        """`tilts` are (arms, rows): the held-out chances if all strata had even shares."""
        offsets, log_odds, lines = _log_odds(sample.chances.T), _log_odds(tilts), {}
        for stratum in _large_strata(sample):
            line = np.array([[0.0], [1.0]]).repeat(len(tilts), axis=1)
            for arm in range(1, len(tilts)):
                rows = (sample.stratum == stratum) & np.isin(sample.arm, (0, arm))
                design = np.array([np.ones(rows.sum()), log_odds[arm, rows]])
                for _ in range(_NEWTON_STEPS):
                    mean = special.expit(offsets[arm, rows] + line[:, arm] @ design)
                    scores = design @ ((sample.arm[rows] == arm) - mean) - line[:, arm] + [0, 1]
                    information = (design * mean * (1 - mean)) @ design.T + np.eye(2)
                    line[:, arm] += np.linalg.solve(information, scores).clip(-0.5, 0.5)
            lines[stratum] = rounded(line)
        return cls(lines)

    def applied(self, tilts: Array, strata: Array) -> Array:
        tilts = tilts.copy()
        for stratum, (intercepts, slopes) in self.lines.items():
            rows = strata == stratum
            log_odds = intercepts[:, None] + slopes[:, None] * _log_odds(tilts[:, rows])
            odds = links.inverse("log", log_odds.ravel()).reshape(log_odds.shape)
            tilts[:, rows] = odds / sum(odds)
        return tilts


def require_one_rule(sample: Block, profile: Profile) -> None:
    """The sample has its final chances. What they miss must be the same in all strata."""
    roles, strata = profile.roles, _large_strata(sample)
    if len(strata) < 2 or set(roles.strata or ()) <= set(roles.features):
        return
    left, slopes, variances = (sample.arm == 0) - sample.chances[:, 0], [], []
    for stratum in strata:
        rows = sample.stratum == stratum
        codes = sample.values[: len(roles.features), rows].astype(np.float32)
        codes -= codes.mean(axis=1, keepdims=True)
        slopes.append(codes @ left[rows] / rows.sum() / codes.std(axis=1).clip(1e-6))
        variances.append(max(left[rows].var(), 1e-3) * profile.rows_per_key / rows.sum())
    weights = 1 / np.array(variances)
    chi_square = weights @ (slopes - np.average(slopes, axis=0, weights=weights)) ** 2
    worst = int(chi_square.argmax())
    is_clear = special.chdtrc(len(strata) - 1, chi_square[worst]) < _FALSE_ALARM_RATE
    if is_clear and chi_square[worst] / weights.sum() > _LEAST_SPREAD**2:
        raise DataError(
            f"The arms follow {roles.features[worst]!r} in different ways in different strata. "
            f"List {listing(roles.strata or ())} among the features too, or pass the propensity."
        )
