"""The doubly robust score of a censored time, whose mean is that of the time which was not seen.

Rubin and van der Laan (2007), "A doubly robust censoring unbiased transformation". Time is cut into
*periods*. A row starts from the outcome that its hazards predict, and each period adds how far
that prediction then moved, over the chance of being still followed. The mean is right if either
the event's hazards or the censoring's are. With no censoring, the sum is the outcome itself.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rattus_dist.errors import DataError
from rattus_dist.kernels.compiled import Array, in_place
from rattus_dist.reading.roles import Horizon

_MOST_PERIODS = 32
# Beyond this weight, a row that was all but sure to be censored leans on the event's hazards.
_MOST_WEIGHT = 30.0
# At the horizon, each arm needs this chance of being still followed, and so many such rows.
_LEAST_FOLLOWED, _LEAST_ROWS = 0.05, 10


@dataclass(frozen=True)
class Periods:
    ends: Array
    """Each period includes its own. The first is 0, and the last is the horizon."""

    @classmethod
    def from_times(cls, times: Array, events: Array, horizon: float) -> "Periods":
        """Few distinct times each end one, which makes the hazards exactly Kaplan and Meier's."""
        if len(ends := np.unique(times[times < horizon])) > _MOST_PERIODS:
            kinds = (times[(times < horizon) & (events == kind)] for kind in (0, 1))
            shares = np.linspace(0, 1, _MOST_PERIODS // 2)[1:-1]
            ends = np.concatenate(
                [np.quantile(some, shares, method="lower") for some in kinds if len(some)]
            )
        return cls(np.unique([0.0, *ends, horizon]))

    def __len__(self) -> int:
        return len(self.ends)

    def of(self, times: Array) -> tuple[Array, Array]:
        """Each one's period, or their number if it outlasts them; and the share of that it took."""
        periods = np.searchsorted(self.ends, times)
        starts, ends = np.append(-1.0, self.ends)[periods], np.append(self.ends, np.inf)[periods]
        return periods, (times - starts) / (ends - starts)


class Odds(NamedTuple):
    """A row's odds of leaving in a period are its ratio, times its group's of that period."""

    ratios: Array
    groups: Array
    by_period: Array
    """(groups, periods)."""


@in_place
def _add_moves(
    periods: Array,
    shares: Array,
    seen: Array,
    event: Odds,
    censoring: Odds,
    typical: Array,
    expected: Array,
    scores: Array,
) -> None:
    n_periods = len(typical)
    for i in range(len(scores)):
        for g in range(n_periods - 1, -1, -1):
            odds = event.ratios[i] * event.by_period[event.groups[i], g]
            expected[g] = typical[g] + (expected[g + 1] - typical[g]) * (1 / (1 + odds))
        score, weight = expected[0], 1.0
        for g in range(min(periods[i] + 1, n_periods)):
            move = expected[g + 1] - expected[g]
            if g == periods[i]:
                move = shares[i] * move if np.isnan(seen[i]) else seen[i] - expected[g]
            score += weight * move
            odds = censoring.ratios[i] * censoring.by_period[censoring.groups[i], g]
            weight = min(weight * (1 + odds), _MOST_WEIGHT)
        scores[i] = score


def censored_scores(
    times: Array,
    events: Array,
    horizon: Horizon,
    periods: Periods,
    mean_times: Array,
    event: Odds,
    censoring: Odds,
) -> Array:
    """`mean_times` are those of each period's events."""
    counts_time, scores = horizon.estimand == "time", np.empty(len(times))
    seen = np.where(events > 0, times * counts_time, np.nan)
    expected = np.full(len(periods) + 1, horizon.largest, float)
    _add_moves(
        *periods.of(times), seen, event, censoring, mean_times * counts_time, expected, scores
    )
    return scores


def survival_curve(
    periods: Array, events: Array, weights: Array, shares: Array, censoring: Odds
) -> Array:
    """At each period's end: Kaplan and Meier's, with rows weighted by their chance of censoring."""
    hazards, factors = [], np.ones(len(periods))
    for g, odds in enumerate(censoring.by_period.T):
        is_own = periods == g
        at_risk = (periods > g) + is_own * np.where(events > 0, 1, shares)
        hazards.append(
            (weights * factors) @ (is_own * events) / max((weights * factors) @ at_risk, 1e-300)
        )
        factors = (factors * (1 + censoring.ratios * odds[censoring.groups])).clip(max=_MOST_WEIGHT)
    return np.cumprod(1 - np.array(hazards))


def longest_horizon(times: Array, events: Array, strictness: float) -> float:
    """Of one arm: the first censoring after which too few rows are still followed."""
    distinct, which = np.unique(times, return_inverse=True)
    n_censored, n_left = np.bincount(which, 1 - events), len(times) - np.bincount(which).cumsum()
    followed = np.cumprod(n_left / (n_left + n_censored).clip(1))
    is_thin = (followed < strictness * _LEAST_FOLLOWED) | (n_left < strictness * _LEAST_ROWS)
    return float(distinct[is_thin & (n_censored > 0)].min(initial=np.inf))


def require_reach(horizon: Horizon, longest: float, safe: float, arm: object) -> None:
    """`safe` is to be named: it holds also for another sample of the rows."""
    if horizon.time > longest:
        unit = 10 ** (np.floor(np.log10(safe)) - 3) if safe else 1
        raise DataError(
            f"Too few rows of the arm {arm!r} were followed up to the horizon of {horizon.time:g}. "
            f"The longest that works is {np.floor(safe / unit + 1e-9) * unit:g}."
        )
