"""The outcome's link, origin and unit. They follow its bulk, so a few odd rows change nothing."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from rattus_dist import tuning
from rattus_dist.errors import DataError
from rattus_dist.inference.links import Link
from rattus_dist.kernels.blocks import Block
from rattus_dist.kernels.cells import Moments
from rattus_dist.kernels.compiled import Array
from rattus_dist.reading.profile import Profile
from rattus_dist.regression.rows import Rows

# The share of the rows that may break a rule, as refunds do among amounts.
_FEW = 0.05
_COMMON_VALUE, _TAIL = 0.1, 0.005


@dataclass(frozen=True)
class Outcome:
    """The stages work on the outcome less `origin`, over `unit`, which may be negative."""

    link: Link
    origin: float
    unit: float
    mean: float
    sd: float
    """These two are after scaling."""

    def scaled(self, block: Block) -> Block:
        if (self.origin, self.unit) == (0, 1):
            return block
        return replace(block, outcome=(block.outcome - self.origin) / self.unit)


def choose_outcome(
    asked: str,
    moments: Moments,
    rows: Rows,
    profile: Profile,
    errors_of: Callable[[Outcome], Array],
) -> Outcome:
    """`errors_of` gives some rows' held-out errors under a link, in the user's units."""
    mean, sd = float(moments.mean), float(np.sqrt(moments.squared_error / moments.n))
    sample, zero = rows.sample.outcome.astype(float), -profile.outcome.centre

    def outcome(link: Link, origin: float, unit: float) -> Outcome:
        return Outcome(link, origin, unit, (mean - origin) / unit, sd / abs(unit))

    identity = outcome("identity", mean, sd or 1.0)
    if asked == "identity" or not sd:
        return identity
    ends = (0.0, 1.0) if profile.outcome.is_binary else _two_values(sample, mean, sd)
    if asked == "logit" and ends is None:
        is_share = np.mean((sample < zero) | (sample > zero + 1)) < _FEW
        is_share &= _could_lie_within(zero, zero + 1, mean, sd)
        _require(is_share, asked, "has two values, or lies from 0 to 1", profile)
        ends = (zero, zero + 1)
    if ends is not None and asked != "log":
        return outcome("logit", ends[0], ends[1] - ends[0])
    floor, leaning = _floor(sample, mean, zero)
    if asked == "log":
        is_one_sided = mean != zero and np.mean((sample - zero) * (mean - zero) < 0) < 4 * _FEW
        _require(is_one_sided, asked, "seldom crosses 0", profile)
        return outcome("log", zero, mean - zero)
    if leaning < -tuning.LINK_EVIDENCE or floor == mean:
        return identity
    log = outcome("log", floor, mean - floor)
    if not rows.is_telling:
        return log
    gains = errors_of(identity) ** 2 - errors_of(log) ** 2
    z = gains.sum() / np.linalg.norm(gains).clip(1e-300)
    return log if z + min(leaning, tuning.LINK_EVIDENCE) > 0 else identity


def _require(holds: bool | np.bool_, link: str, rule: str, profile: Profile) -> None:
    if not holds:
        less = " less its baseline" * bool(profile.roles.baseline)
        raise DataError(
            f"link={link!r} needs an outcome that {rule}, and {profile.roles.outcome!r}{less} is "
            'not one. Use link="auto".'
        )


def _two_values(sample: Array, mean: float, sd: float) -> tuple[float, float] | None:
    """The lower and the higher, if the outcome is a 0/1 outcome in another coding."""
    values, counts = np.unique(sample, return_counts=True)
    commonest = np.argsort(-counts, kind="stable")[:2]
    if len(values) < 2 or counts.sum() - counts[commonest].sum() > _FEW * counts[commonest[1]]:
        return None
    low, high = np.sort(values[commonest]).tolist()
    return (low, high) if _could_lie_within(low, high, mean, sd) else None


def _could_lie_within(low: float, high: float, mean: float, sd: float) -> bool:
    """Stray values, even those that the sample lacks, must not make up much of the variance."""
    return sd**2 < 1.1 * (mean - low) * (high - mean)


def _floor(sample: Array, mean: float, zero: float) -> tuple[float, float]:
    """The value that amounts start from, and a z for the log link before any fit."""
    values, counts = np.unique(sample, return_counts=True)
    mode, (low, high) = float(values[counts.argmax()]), np.quantile(sample, [_TAIL, 1 - _TAIL])
    if low == high:
        return mode, np.inf
    bulk = sample.clip(low, high)
    skewness = float(np.mean(((bulk - bulk.mean()) / bulk.std()) ** 3))
    leaning = tuning.LINK_EVIDENCE * (abs(skewness) - 1) / (1 - tuning.LEAST_SKEWNESS)
    if (
        counts.max() > _COMMON_VALUE * len(sample)
        and np.mean((sample - mode) * (mean - mode) < 0) < _FEW
    ):
        return mode, leaning + tuning.LINK_EVIDENCE
    end = float(low if skewness > 0 else high)
    is_from_zero = (mean - zero) * skewness > 0 and np.mean((sample - zero) * skewness < 0) < _FEW
    return (zero if is_from_zero and (end - zero) / (mean - zero) < 0.5 else end), leaning
