"""The treatment's nuisance: each row's probability of each arm.

Rosenbaum and Rubin (1983), "The central role of the propensity score in observational studies".
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from rattus_dist import tuning
from rattus_dist.ensemble.stratum_rules import StratumCalibration, require_one_rule
from rattus_dist.ensemble.weighting import InverseWeighting
from rattus_dist.inference.balance import Groups
from rattus_dist.kernels.blocks import Block
from rattus_dist.kernels.compiled import Array
from rattus_dist.kernels.draws import folds_of
from rattus_dist.models.nuisances import Propensity
from rattus_dist.reading.arms import Arms
from rattus_dist.reading.assignment import Assignment
from rattus_dist.reading.binning import Binning
from rattus_dist.reading.trimming import USUAL_TRIM, Trimming
from rattus_dist.regression.calibration import calibrated
from rattus_dist.regression.cross_fitting import CrossFitted
from rattus_dist.regression.learner import Response, learn
from rattus_dist.regression.problem import Problem
from rattus_dist.regression.terms import Term

_FEW_CLOSED = 0.01


def _against_control(arm: int, mean_weight: float, block: Block) -> Block:
    is_own = (block.arm == arm) | (block.arm == 0)
    outcome = (block.arm == arm).astype(np.uint8)
    return replace(block, outcome=outcome, weight=block.weights * is_own / mean_weight)


def _fit_log_odds(problem: Problem, arm: int) -> tuple[CrossFitted, list[Term]]:
    mean_weight = float(np.float32(problem.rows.sample.weights.mean()))
    rows = problem.rows.mapped(partial(_against_control, arm, mean_weight))
    problem = replace(problem, rows=rows, largest_weight=problem.largest_weight / mean_weight)
    fit = learn(problem, Response("the propensity", "logit", tuning.UNBIASING_EFFORT))
    return calibrated(fit.predictor, rows.sample, problem.fold_seed), fit.terms


def _log_odds(problem: Problem, n_arms: int) -> tuple[Propensity, list[Term]]:
    log_odds, by_arm = zip(*(_fit_log_odds(problem, arm) for arm in range(1, n_arms)))
    return Propensity(log_odds), [term for terms in by_arm for term in terms]


def _over_chances(block: Block) -> Block:
    """Weighted so that each stratum with several arms has as much of each."""
    own_chance = block.chances[np.arange(len(block)), block.arm]
    return replace(
        block,
        weight=block.weights
        * block.chances.clip(max=0.5).prod(axis=1) ** (1 / len(block.chances.T))
        / own_chance,
    )


def tilted(chances: Array, tilts: Array) -> Array:
    """Both are (arms, rows): the strata's shares, and the chances once those are evened out."""
    product = chances * tilts.clip(USUAL_TRIM / len(tilts))
    return np.asarray(product / sum(product))


def _with_tilt(
    tilt: Propensity, by_stratum: StratumCalibration, fold_seed: np.uint64, block: Block
) -> Block:
    tilts = tilt.by_arm(block.values, folds_of(block.key, fold_seed))
    tilts = by_stratum.applied(tilts, block.stratum)
    return replace(block, chances=np.ascontiguousarray(tilted(block.chances.T, tilts).T))


def fit_within_strata(
    problem: Problem, binning: Binning, arms: Arms
) -> tuple[InverseWeighting, list[Term]]:
    """What the features add to the chances that the blocks carry."""
    rows = problem.rows.mapped(_over_chances)
    least = rows.sample.chances[rows.sample.chances > 0].min()
    evened = replace(
        problem, rows=rows, largest_weight=problem.largest_weight / min(least, 1e-3) ** 0.75
    )
    return fit_propensity(evened, binning, arms, Trimming(USUAL_TRIM))


def fit_chances(
    problem: Problem, assignment: Assignment, binning: Binning, arms: Arms
) -> tuple[Problem, InverseWeighting | None, Propensity | None, list[Term]]:
    """The rows' weighting, unless they have it already; what the model keeps; and hints."""
    roles, hints = assignment.profile.roles, list[Term]()
    if not roles.trims_by_arm:
        if not assignment.is_estimated:
            return problem, None, None, hints
        weighting, hints = fit_propensity(problem, binning, arms, roles.trimming)
        return problem, weighting, weighting.propensity, hints
    if assignment.is_estimated and assignment.imbalance is not None:
        within, hints = fit_within_strata(problem, binning, arms)
        tilt = within.propensity
        assert tilt is not None
        by_stratum = StratumCalibration.fit(
            problem.rows.sample, within.chances(problem.rows.sample)
        )
        rows = problem.rows.mapped(partial(_with_tilt, tilt, by_stratum, problem.fold_seed))
        problem = replace(problem, rows=rows)
        require_one_rule(rows.sample, assignment.profile)
    sample = problem.rows.sample
    weighting = InverseWeighting.from_sample(sample, roles.trimming, None, problem.fold_seed)
    weighting.require_overlap(sample, arms)
    # New rows bring no chances, so only their features can say where an arm was closed.
    has_closed = (sample.chances[:, 1:] == 0).mean(axis=0).max() > _FEW_CLOSED
    kept = _log_odds(problem, len(arms))[0] if has_closed or assignment.is_estimated else None
    return problem, weighting, kept, hints


def fit_propensity(
    problem: Problem, binning: Binning, arms: Arms, trimming: Trimming
) -> tuple[InverseWeighting, list[Term]]:
    """Also gives its terms, which are hints for the baseline's."""
    (propensity, terms), sample = _log_odds(problem, len(arms)), problem.rows.sample
    weighting = InverseWeighting.from_sample(sample, trimming, propensity, problem.fold_seed)
    deciding = partial(deciding_features, propensity.log_odds, binning, problem.rows.fewer)
    weighting.require_overlap(sample, arms, deciding)
    is_trimmed = ~weighting.trimming.comparable(weighting.chances(sample)).all(axis=0)
    if is_trimmed.any() and trimming.target == "all":
        groups = Groups.from_binning(binning)
        counts = np.array(
            [
                [
                    np.bincount(table[codes], mask, Groups.COUNT)
                    for mask in (~is_trimmed, is_trimmed)
                ]
                for table, codes in zip(groups.tables, sample.values)
            ]
        )
        kept = next(iter(groups.conditions(counts[:, 0], counts[:, 1])), None)
        weighting = replace(weighting, propensity=replace(propensity, kept=kept))
    return weighting, terms


def deciding_features(
    predictors: Sequence[CrossFitted], binning: Binning, codes: Array
) -> list[str]:
    """The features that had most say in the treatment: swapping each between rows moves it most."""
    unswapped, moves = np.vstack([predictor.values(codes) for predictor in predictors]), []
    for j in range(len(binning.features)):
        swapped, values = codes.copy(), binning.values_of(codes, j)
        binning.set_values(swapped, j, np.roll(values, len(values) // 2))
        moved = np.vstack([predictor.values(swapped) for predictor in predictors])
        moves.append(np.mean((moved - unswapped) ** 2))
    order = np.argsort(np.negative(moves), kind="stable")
    return [binning.names[j] for j in order if moves[j] > max(moves) / 4]
