"""Stacking: the terms' weight is how much of their prediction is borne out by held-out rows.

Breiman (1996), "Stacked regressions". As there, it is not negative.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from rattus_dist import tuning
from rattus_dist.ensemble.encoding import BASELINE
from rattus_dist.ensemble.r_learner import RLearner
from rattus_dist.inference.treatment import Treatment
from rattus_dist.kernels.blocks import Block
from rattus_dist.kernels.compiled import Array
from rattus_dist.kernels.draws import folds_of
from rattus_dist.kernels.products import Products
from rattus_dist.models.stages import EffectTerms
from rattus_dist.regression.irls import WorkingResiduals
from rattus_dist.regression.normal_equations import Equations, normal_equations
from rattus_dist.regression.problem import rounded
from rattus_dist.regression.rows import Rows


class Stacking(NamedTuple):
    weight: float
    t2: float
    intercepts: Array
    """What each effect still lacks, in relative standard deviations."""


def stacked(learner: RLearner, terms: EffectTerms) -> Stacking:
    """One pass, which regresses what the terms left on the treatment times their prediction."""
    problem, nuisances, variance = learner.problem, learner.nuisances, learner.variance
    inverse_sd, width = 1 / np.sqrt(variance.of_link), len(learner.rows.sample.values)
    less_terms = partial(_less_terms, terms, nuisances.treatment, inverse_sd, problem.fold_seed)
    rows = learner.rows.mapped(variance.beyond_link).mapped(less_terms)
    largest_weight = nuisances.weights.largest * variance.most_beyond_link
    residuals = WorkingResiduals(Products.from_factors([]), "identity", largest_weight, rows.n_rows)

    # Each column must lie within 1 of 0.
    basis, noise = nuisances.treatment.centred_basis, inverse_sd / inverse_sd.max()
    heights = np.array([max(np.abs(table).max(), 1) for _, table in basis])
    sizes = np.array([np.abs(grid.values).max() for grid in terms.grids])
    intercepts = [[(width + at, table / height)] for (at, table), height in zip(basis, heights)]
    predictions = [
        [*intercepts[k], (width + BASELINE, noise), (width + k, grid.values / sizes[k])]
        for k, grid in enumerate(terms.grids)
    ]
    equations = normal_equations(
        rows.everything,
        Products.from_factors(intercepts + predictions),
        residuals.scaled_for(rows.sample, problem.least_sd),
        problem.fold_seed,
        "Weighing the terms",
    )
    stacking = solved(equations, sizes * heights * inverse_sd.max(), _doubtful_t2(rows))
    return stacking._replace(intercepts=rounded(stacking.intercepts / heights))


def solved(equations: Equations, scales: Array, doubtful_t2: float) -> Stacking:
    """The columns are the intercepts, then the predictions over their `scales`.

    The residuals lack the terms already, so the weight is 1 plus its fit.
    """
    information, scores = equations.whole
    free, rest = slice(len(scales)), slice(len(scales), None)
    inverse, shared = np.linalg.pinv(information[free, free]), information[free, rest] @ scales
    design_effect = max(equations.design_effects[rest].mean(), 1)
    held = (scales @ information[rest, rest] @ scales - shared @ inverse @ shared) / design_effect
    score = (scales @ scores[rest] - shared @ inverse @ scores[free]) / design_effect
    t2 = float(np.float32(max(score + held, 0) ** 2 / max(held, 1e-12)))
    weight = max(1 + score / (held + tuning.TERMS_WEIGHT_SD**-2), 0)
    weight = float(np.float32(weight * t2**2 / (t2**2 + doubtful_t2**2 + 1e-300)))
    return Stacking(weight, t2, inverse @ (scores[free] - (weight - 1) * shared))


def _doubtful_t2(residuals: Rows) -> float:
    """It is higher where an arm has few events: there one effect for all rows is hard to beat."""
    sample = residuals.sample
    squares = sample.outcome**2 * sample.weights
    second, fourth = (np.bincount(sample.arm, powers) for powers in (squares, squares**2))
    n_events = (second**2 / fourth.clip(1e-300)).min() * residuals.n_rows / len(sample)
    least, most = tuning.DOUBTFUL_T2
    return float(min(least + (tuning.FEW_EVENTS / max(n_events, 1)) ** 2, most))


def _less_terms(
    terms: EffectTerms, treatment: Treatment, inverse_sd: Array, fold_seed: np.uint64, block: Block
) -> Block:
    """The outcome is over its relative standard deviation. The predictions' codes come last."""
    folds = folds_of(block.key, fold_seed)
    effects = terms.values(block.values, folds)
    residual = block.outcome - treatment.contribution(effects, block.values)
    return replace(
        block,
        values=np.vstack([block.values, terms.codes(terms.deviations(effects, folds))]),
        outcome=residual * inverse_sd.take(block.values[BASELINE]),
    )
