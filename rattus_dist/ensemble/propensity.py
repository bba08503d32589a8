"""The treatment's nuisance: each row's probability of each arm.

Rosenbaum and Rubin (1983), "The central role of the propensity score in observational studies".
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from rattus_dist import tuning
from rattus_dist.ensemble.weighting import InverseWeighting
from rattus_dist.inference.balance import Groups
from rattus_dist.kernels.blocks import Block
from rattus_dist.models.nuisances import Propensity
from rattus_dist.reading.arms import Arms
from rattus_dist.reading.binning import Binning
from rattus_dist.reading.trimming import Trimming
from rattus_dist.regression.calibration import calibrated
from rattus_dist.regression.cross_fitting import CrossFitted
from rattus_dist.regression.learner import Response, learn
from rattus_dist.regression.problem import Problem
from rattus_dist.regression.terms import Term, selected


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


def fit_propensity(
    problem: Problem, binning: Binning, arms: Arms, trimming: Trimming
) -> tuple[InverseWeighting, list[Term]]:
    """Also gives its terms, which are hints for the baseline's."""
    log_odds, by_arm = zip(*(_fit_log_odds(problem, arm) for arm in range(1, len(arms))))
    terms, sample = [term for own in by_arm for term in own], problem.rows.sample
    weighting = InverseWeighting.of(sample, trimming, Propensity(log_odds), problem.fold_seed)
    weighting.require_overlap(sample, arms, deciding_features(log_odds, by_arm, binning))
    is_trimmed = ~weighting.trimming.comparable(weighting.chances(sample)).all(axis=0)
    if is_trimmed.any() and trimming.target == "all":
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


def deciding_features(
    log_odds: Sequence[CrossFitted], by_arm: Sequence[Sequence[Term]], binning: Binning
) -> list[str]:
    """The features that had most say in the treatment."""
    evidence: dict[int, float] = {}
    for linear, terms in zip(log_odds, by_arm):
        encoded = (one.category.feature for one in linear.encodings)
        feature_of = dict(enumerate(encoded, linear.first_derived))
        for term in selected(terms):
            for j in (feature_of.get(one.input, one.input) for one in term.bases):
                evidence[j] = max(evidence.get(j, 0), term.t2)
    ordered = sorted(evidence, key=lambda j: -evidence[j])
    return [binning.names[j] for j in ordered if evidence[j] > evidence[ordered[0]] / 4]
