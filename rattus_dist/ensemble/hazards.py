"""The nuisances of a censored time: the hazards of the event, and of being censored.

Each is a response of the one learner, which gives a row's odds as a multiple of others'. The odds
by period are then sums over all rows. Each arm and each range of that multiple has its own, so they
need not be proportional. Every table gets its own hazards, as each was followed for its own time.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from rattus_dist import tuning
from rattus_dist.engines.threads import run_all
from rattus_dist.errors import DataError
from rattus_dist.inference import links
from rattus_dist.inference.censoring import (
    Odds,
    Periods,
    censored_scores,
    longest_horizon,
    require_reach,
    survival_curve,
)
from rattus_dist.inference.totals import Summands, Totals, summed
from rattus_dist.kernels.blocks import Block
from rattus_dist.kernels.compiled import Array
from rattus_dist.kernels.draws import folds_of
from rattus_dist.reading.arms import Arms
from rattus_dist.reading.roles import Horizon, Roles
from rattus_dist.regression.cross_fitting import CrossFitted
from rattus_dist.regression.inputs import Input, shares_of
from rattus_dist.regression.learner import Response, learn
from rattus_dist.regression.problem import Problem, rounded
from rattus_dist.regression.rows import Rows

_MOST_RANGES, _EXITS_PER_CELL, _LEAST_EXITS = 8, 10, 20
# A range's odds are shrunk towards its arm's, as if by so many exits.
_PRIOR_EXITS = 3.0
_MOST_ODDS = 1e9
# So that a horizon which one sample of a large table allows is allowed by another.
_MARGIN = 1.15


@dataclass(frozen=True)
class _Risk:
    log_odds: CrossFitted | None
    cuts: Array

    def of(self, inputs: Array, folds: Array, arms: Array) -> tuple[Array, Array]:
        """The ratios and the groups of `Odds`."""
        linear = (
            np.zeros(len(arms)) if self.log_odds is None else self.log_odds.values(inputs, folds)[0]
        )
        groups = arms.astype(np.int64) * _MOST_RANGES + np.searchsorted(self.cuts, linear)
        return links.inverse("log", linear), groups


@dataclass(frozen=True)
class Hazards:
    """Its blocks' values begin with the features' codes."""

    horizon: Horizon
    periods: Periods
    width: int
    fold_seed: np.uint64
    is_weighted: bool
    risks: tuple[_Risk, ...] = ()
    """Of the event, and of being censored."""
    by_period: tuple[Array, ...] = ()
    mean_times: Array | None = None

    def inputs(self, block: Block) -> Array:
        """A later wave is followed for less time, so the stratum is one too."""
        strata = (block.stratum + 2).clip(max=255) if len(block.stratum) else 0 * block.arm
        return np.vstack([block.values[: self.width], block.arm + 2, strata.astype(np.uint8)])

    def weights(self, block: Block) -> Array:
        return block.weights if self.is_weighted else np.ones(len(block))

    def _risks(self, block: Block) -> list[tuple[Array, Array]]:
        inputs, folds = self.inputs(block), folds_of(block.key, self.fold_seed)
        return [risk.of(inputs, folds, block.arm) for risk in self.risks]

    def _odds(self, block: Block) -> list[Odds]:
        return [Odds(*risk, odds) for risk, odds in zip(self._risks(block), self.by_period)]

    def summands(self, block: Block) -> Summands:
        """By kind of exit, group and period: the exits, and the odds' ratios that were at risk."""
        times, events, weights = block.responses[:, 0], block.responses[:, -1], self.weights(block)
        (periods, shares), n_cells = self.periods.of(times), len(self.periods) + 1
        # One who is censored was at risk of the event until then. In a tie, the event comes first.
        exits = [(events, (1 - events) * shares), (1 - events, 0.0)]
        for kind, ((ratios, groups), (left, part)) in enumerate(zip(self._risks(block), exits)):
            cells = (groups * n_cells + periods) * 2 + kind
            yield cells, weights * [left, left * times, ratios, ratios * part]

    def scores(self, block: Block) -> Array:
        assert self.mean_times is not None
        times, events = block.responses[:, 0], block.responses[:, -1]
        fitted = self.periods, self.mean_times, *self._odds(block)
        return censored_scores(times, events, self.horizon, *fitted)  # type: ignore[arg-type]

    def curves(self, sample: Block, n_arms: int) -> Array:
        """(arms, periods), from rows that are weighted by their propensity."""
        (periods, shares), odds = self.periods.of(sample.responses[:, 0]), self._odds(sample)[1]
        by_arm = (sample.weights * (sample.arm == arm) for arm in range(n_arms))
        events = sample.responses[:, -1]
        return np.array([survival_curve(periods, events, own, shares, odds) for own in by_arm])


def uncensored(block: Block, scores: Array) -> Block:
    """With those in the place of the time and the event."""
    return replace(block, responses=np.column_stack([scores, block.responses[:, 1:-1]]))


def _fit_risk(problem: Problem, hazards: Hazards, kind: int, n_ranges: float) -> _Risk:
    """A row's exit is one success, in as many trials as its time holds of an average period."""
    rows = problem.rows.thinned(tuning.ROWS_FOR_HAZARDS)
    sample, n_periods = rows.sample, len(hazards.periods)
    periods, weights = hazards.periods.of(sample.responses[:, 0])[0], hazards.weights(sample)
    exits = (sample.responses[:, -1] == kind) & (periods < n_periods)
    if exits.sum() < _LEAST_EXITS:
        return _Risk(None, np.empty(0))
    at_risk = np.bincount(periods, weights, n_periods + 1)[::-1].cumsum()[::-1]
    cumulative = np.cumsum(
        np.bincount(periods, weights * exits, n_periods + 1) / at_risk.clip(1e-300)
    )
    trials = rounded(cumulative / cumulative[-1] * n_periods).clip(1)[periods]
    weights = weights * trials / np.mean(weights * trials)
    sample = replace(sample, values=hazards.inputs(sample), outcome=exits / trials, weight=weights)
    added = [
        Input(j, shares_of(sample.values[j]), None) for j in (hazards.width, hazards.width + 1)
    ]
    problem = replace(
        problem,
        rows=Rows(sample, None, rows.threads),
        largest_weight=float(weights.max()),
        inputs=[*problem.inputs, *added],
    )
    log_odds = learn(problem, Response("the hazards", "logit", tuning.HAZARD_EFFORT)).predictor
    n_ranges = int(np.clip(n_ranges * exits.mean(), 1, _MOST_RANGES))
    cuts = np.quantile(log_odds.values(sample.values)[0], np.arange(1, n_ranges) / n_ranges)
    return _Risk(log_odds, rounded(cuts))


def _odds_by_period(sums: Array, mean_weight: float) -> Array:
    """From (arms, ranges, periods and the time after them, quantities)."""
    exits, _, ratios, in_part = np.moveaxis(sums / mean_weight, -1, 0)
    stayed = (ratios[..., ::-1].cumsum(axis=-1)[..., ::-1] - ratios + in_part)[..., :-1].clip(0)
    exits = exits[..., :-1]
    of_arm = exits.sum(axis=1, keepdims=True) / stayed.sum(axis=1, keepdims=True).clip(
        1 / _MOST_ODDS
    )
    odds = of_arm * (exits + _PRIOR_EXITS) / (of_arm * stayed + _PRIOR_EXITS)
    return odds.reshape(-1, odds.shape[-1])


def _require_followed(rows: Rows, horizon: Horizon, arms: Arms, strictness: float) -> None:
    by_arm = [rows.sample.responses[rows.sample.arm == arm].T for arm in range(len(arms))]
    longest, safe = (
        [longest_horizon(responses[0], responses[-1], factor) for responses in by_arm]
        for factor in (strictness, strictness * (_MARGIN if rows.rest else 1))
    )
    require_reach(horizon, min(longest), min(safe), arms.values[np.argmin(longest)])


def fit_hazards(
    problem: Problem, roles: Roles, arms: Arms, width: int, strictness: float = 1.0
) -> Hazards:
    """One pass. `strictness` is a factor on how many rows must reach the horizon."""
    rows, horizon = problem.rows, roles.horizon
    assert horizon is not None
    _require_followed(rows, horizon, arms, strictness)
    times, events = rows.sample.responses[:, [0, -1]].T
    periods = Periods.from_times(times, events, horizon.time)
    hazards = Hazards(horizon, periods, width, problem.fold_seed, roles.sample_weight is not None)
    n_ranges = rows.n_rows / len(arms) / len(periods) / _EXITS_PER_CELL
    fits = [partial(_fit_risk, problem, hazards, kind, n_ranges) for kind in (1, 0)]
    hazards = replace(hazards, risks=tuple(run_all(fits, rows.threads, "Fitting the hazards")))
    totals = Totals((len(arms), _MOST_RANGES, len(periods) + 1, 2, 4), hazards.summands)
    by_kind = np.moveaxis(summed(rows.everything, [totals], "Summing the hazards")[0], 3, 0)
    n_events, total_times = by_kind[0].sum(axis=(0, 1))[:-1, :2].T
    if strictness == 1 and not n_events.any():
        raise DataError(
            f"No row has a 1 in {roles.event!r} up to the horizon of {horizon.time:g}, so there is "
            "nothing to compare. Check its coding, or take a longer horizon."
        )
    mean_weight = float(hazards.weights(rows.sample).mean())
    return replace(
        hazards,
        by_period=tuple(_odds_by_period(sums, mean_weight) for sums in by_kind),
        mean_times=np.where(n_events > 0, total_times / n_events.clip(1e-300), periods.ends),
    )
