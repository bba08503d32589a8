"""The treatment's nuisance: each row's probability of each arm, and the weights that it gives.

Rosenbaum and Rubin (1983), "The central role of the propensity score in observational studies".
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from rattus_dist import tuning
from rattus_dist.ensemble.encoding import OVERLAP, overlap_codes, with_codes
from rattus_dist.errors import DataError, listing
from rattus_dist.inference.balance import Groups
from rattus_dist.kernels.blocks import Block
from rattus_dist.kernels.compiled import Array
from rattus_dist.kernels.draws import folds_of
from rattus_dist.models.nuisances import Propensity
from rattus_dist.reading.binning import Binning
from rattus_dist.reading.rows import MOST_ESTIMATED_TRIM, are_extreme
from rattus_dist.regression.basis import CONSTANT
from rattus_dist.regression.calibration import calibrated
from rattus_dist.regression.cross_fitting import CrossFitted
from rattus_dist.regression.mars import fit_terms
from rattus_dist.regression.problem import Problem
from rattus_dist.regression.terms import Term, strongest_first

# Times 2 / arms. No row's weight rests on a smaller propensity, whatever the trim.
_LEAST_PROPENSITY = 0.01


def _against_control(arm: int, mean_weight: float, block: Block) -> Block:
    is_own = (block.arm == arm) | (block.arm == 0)
    outcome = (block.arm == arm).astype(np.uint8)
    return replace(block, outcome=outcome, weight=block.weights * is_own / mean_weight)


def _fit_log_odds(problem: Problem, arm: int) -> tuple[CrossFitted, list[Term]]:
    mean_weight = float(np.float32(problem.rows.sample.weights.mean()))
    rows = problem.rows.mapped(partial(_against_control, arm, mean_weight))
    treated, control = (rows.sample.weight[rows.sample.arm == one].sum() + 0.5 for one in (arm, 0))
    intercept = Term((), (CONSTANT,), -np.inf, stays=True)
    intercept.coefficients[0] = np.float32(np.log(treated / control))
    problem = replace(
        problem,
        rows=rows,
        largest_weight=problem.largest_weight / mean_weight,
        least_sd=0.0 if rows.is_telling else 1.0,
    )
    fit = fit_terms(problem, [intercept], tuning.PROPENSITY_EFFORT)
    log_odds = fit.solution(lambda _: np.ones(1)).predictor
    return calibrated(log_odds, rows.sample, problem.fold_seed), fit.terms


@dataclass(frozen=True)
class InverseWeighting:
    """An estimated propensity at work on its own training rows."""

    propensity: Propensity
    trim: float
    fold_seed: np.uint64

    def held_out(self, block: Block) -> Array:
        return self.propensity.by_arm(block.values, folds_of(block.key, self.fold_seed))

    def _bounded(self, block: Block) -> tuple[Array, Array]:
        """All arms' propensities, and that of each row's own."""
        by_arm = self.held_out(block)
        by_arm = by_arm.clip(_LEAST_PROPENSITY * 2 / len(by_arm))
        return by_arm, by_arm[block.arm, np.arange(len(block))]

    def applied(self, block: Block) -> Block:
        """As if the propensity had been given, except that no row is trimmed."""
        by_arm, own = self._bounded(block)
        block = with_codes(block, OVERLAP, overlap_codes(by_arm))
        return replace(block, weight=block.weights / own)

    def sample_weights(self, block: Block) -> Array:
        """The user's, from a block that this was applied to."""
        return block.weight * self._bounded(block)[1]

    def overlapping(self, block: Block) -> Block:
        return block.take(np.flatnonzero(~are_extreme(self.held_out(block), self.trim)))


def fit_propensity(
    problem: Problem, binning: Binning, n_arms: int, trim: float
) -> tuple[InverseWeighting, list[Term]]:
    """Also gives its terms, which are hints for the baseline's."""
    log_odds, by_arm = zip(*(_fit_log_odds(problem, arm) for arm in range(1, n_arms)))
    terms, sample = [term for own in by_arm for term in own], problem.rows.sample
    weighting = InverseWeighting(Propensity(log_odds), trim, problem.fold_seed)
    held_out = weighting.held_out(sample)
    extreme_share = are_extreme(held_out, max(trim, _LEAST_PROPENSITY)).mean()
    _require_overlap(extreme_share, terms, binning, trim)
    if (is_trimmed := are_extreme(held_out, trim)).any():
        groups = Groups.of(binning)
        counts = np.array(
            [
                [np.bincount(table[codes], own, Groups.COUNT) for own in (~is_trimmed, is_trimmed)]
                for table, codes in zip(groups.tables, sample.values)
            ]
        )
        kept = next(iter(groups.conditions(counts[:, 0], counts[:, 1])), None)
        weighting = replace(weighting, propensity=Propensity(log_odds, kept))
    return weighting, terms


def _require_overlap(share: float, terms: Sequence[Term], binning: Binning, trim: float) -> None:
    if share <= MOST_ESTIMATED_TRIM:
        return
    terms = strongest_first([one for one in terms if not one.is_intercept])
    strong = [one for one in terms if one.is_selected and one.t2 > terms[0].t2 / 4]
    names = dict.fromkeys(binning.names[basis.input] for one in strong for basis in one.bases)
    cause = f"all but decided by {listing(names, 3)}" if names else "all but the same for all"
    raise DataError(
        f"The treatment was {cause}: {share:.0%} of the rows had next to no chance of some arm, so "
        "they have no like rows to be compared with. Leave out a feature only if it was recorded "
        "after the choice of arm. Else use rows where chance had a say, or, if an arm is just "
        f"rare, lower propensity_trim (now {trim})."
    )
