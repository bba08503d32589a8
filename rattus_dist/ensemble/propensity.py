"""Estimating each row's chance of each arm, with the learner that finds the baseline."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from rattus_dist.ensemble.learner import learn
from rattus_dist.ensemble.problem import Effort, Problem, rounded
from rattus_dist.ensemble.shapes import CONSTANT
from rattus_dist.ensemble.terms import Term
from rattus_dist.ensemble.weights import OVERLAP, overlap_codes
from rattus_dist.errors import DataError, listing
from rattus_dist.inference import links
from rattus_dist.inference.balance import Groups
from rattus_dist.inference.totals import weights_of
from rattus_dist.kernels.blocks import Block
from rattus_dist.kernels.compiled import Array
from rattus_dist.kernels.draws import folds_of
from rattus_dist.models.nuisances import Propensity
from rattus_dist.models.parts import Linear
from rattus_dist.reading.binning import Binning
from rattus_dist.reading.rows import MOST_ESTIMATED_TRIM, are_extreme

_EFFORT = Effort(rounds_on_sample=5, rounds_on_all=1, least_gain=40)
# Times 2 / arms. No row's weight rests on a smaller chance, whatever the trim.
_LEAST_CHANCE = 0.01
# Before calibration, the slope of the true log odds on the fitted ones is within this of 1.
_DOUBT_IN_SLOPE = 0.25


def _against_control(arm: int, mean_weight: float, block: Block) -> Block:
    is_own = (block.arm == arm) | (block.arm == 0)
    outcome = (block.arm == arm).astype(np.uint8)
    return replace(block, outcome=outcome, weight=weights_of(block) * is_own / mean_weight)


def _calibrated(odds: Linear, sample: Block, seed: np.uint64) -> Linear:
    """A logistic regression on the held-out log odds undoes their shrinking."""
    held = odds.values(sample.values, folds_of(sample.key, seed))[0]
    line, fit = np.array([np.ones(len(held)), held]), np.array([0.0, 1.0])
    prior = np.diag([0.1, _DOUBT_IN_SLOPE**-2])
    for _ in range(5):
        chance = links.expected("logit", fit[0] + fit[1] * held)
        scores = line @ (sample.weight * (sample.outcome - chance)) - prior @ (fit - [0, 1])
        precision = (line * sample.weight * chance * (1 - chance)) @ line.T + prior
        fit += np.linalg.solve(precision, scores).clip(-0.5, 0.5)
    coefficients = odds.coefficients * fit[1]
    coefficients[:, 0] += fit[0]
    return replace(odds, coefficients=rounded(coefficients))


def _fit_odds(problem: Problem, arm: int) -> tuple[Linear, list[Term]]:
    mean_weight = float(np.float32(weights_of(problem.rows.sample).mean()))
    rows = problem.rows.mapped(partial(_against_control, arm, mean_weight))
    treated, control = (rows.sample.weight[rows.sample.arm == one].sum() + 0.5 for one in (arm, 0))
    level = Term((), (CONSTANT,), -np.inf, stays=True)
    level.coefficients[0] = np.float32(np.log(treated / control))
    problem = replace(
        problem,
        rows=rows,
        largest_weight=problem.largest_weight / mean_weight,
        least_spread=0.0 if rows.is_telling else 1.0,
    )
    fitted = learn(problem, [level], _EFFORT)
    odds = fitted.linear(lambda _: np.ones(1))[0]
    return _calibrated(odds, rows.sample, problem.seed), fitted.terms


@dataclass(frozen=True)
class Weighing:
    """An estimated propensity at work on its own training rows."""

    propensity: Propensity
    trim: float
    seed: np.uint64

    def chances(self, block: Block) -> Array:
        return self.propensity.chances(block.values, folds_of(block.key, self.seed))

    def _bounded(self, block: Block) -> tuple[Array, Array]:
        """All arms' chances, and that of each row's own."""
        chances = self.chances(block)
        chances = chances.clip(_LEAST_CHANCE * 2 / len(chances))
        return chances, chances[block.arm, np.arange(len(block))]

    def applied(self, block: Block) -> Block:
        """As if the propensity had been given, except that no row is trimmed."""
        (chances, own), values = self._bounded(block), block.values.copy()
        values[OVERLAP] = overlap_codes(chances)
        return replace(block, values=values, weight=weights_of(block) / own)

    def own_weights(self, block: Block) -> Array:
        """The user's, from a block that this was applied to."""
        return block.weight * self._bounded(block)[1]

    def overlapping(self, block: Block) -> Block:
        return block.take(np.flatnonzero(~are_extreme(self.chances(block), self.trim)))


def fit_propensity(
    problem: Problem, binning: Binning, n_arms: int, trim: float
) -> tuple[Weighing, list[Term]]:
    """Also gives its terms, which are hints for the baseline's."""
    odds, by_arm = zip(*(_fit_odds(problem, arm) for arm in range(1, n_arms)))
    terms, sample = [term for own in by_arm for term in own], problem.rows.sample
    weighing = Weighing(Propensity(odds), trim, problem.seed)
    chances = weighing.chances(sample)
    _require_overlap(are_extreme(chances, max(trim, _LEAST_CHANCE)).mean(), terms, binning, trim)
    if (is_trimmed := are_extreme(chances, trim)).any():
        groups = Groups.of(binning)
        sizes = np.array(
            [
                [np.bincount(table[codes], own, Groups.SIZE) for own in (~is_trimmed, is_trimmed)]
                for table, codes in zip(groups.tables, sample.values)
            ]
        )
        kept = next(iter(groups.conditions(sizes[:, 0], sizes[:, 1])), None)
        weighing = replace(weighing, propensity=Propensity(odds, kept))
    return weighing, terms


def _require_overlap(share: float, terms: Sequence[Term], binning: Binning, trim: float) -> None:
    if share <= MOST_ESTIMATED_TRIM:
        return
    real = sorted((one for one in terms if one.shapes[-1] is not CONSTANT), key=lambda x: -x.t2)
    strong = [one for one in real if one.is_real and one.t2 > real[0].t2 / 4]
    names = dict.fromkeys(binning.names[shape.input] for one in strong for shape in one.shapes)
    cause = f"all but decided by {listing(names, 3)}" if names else "all but the same for all"
    raise DataError(
        f"The treatment was {cause}: {share:.0%} of the rows had next to no chance of some arm, so "
        "they have no like rows to be compared with. Leave out a feature only if it was recorded "
        "after the choice of arm. Else use rows where chance had a say, or, if an arm is just "
        f"rare, lower propensity_trim (now {trim})."
    )
