"""The effect's terms, by the R-learner: the residuals regressed on the centred treatment.

Nie and Wager (2021), "Quasi-oracle estimation of heterogeneous treatment effects". Each function of
the treatment is a root, and the terms under it add up to its coefficient, the effect.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from rattus_dist import tuning
from rattus_dist.ensemble.baseline import FittedBaseline, of_treatment
from rattus_dist.ensemble.encoding import BASELINE
from rattus_dist.ensemble.variance_components import variance_components
from rattus_dist.inference import links
from rattus_dist.inference.treatment import Treatment
from rattus_dist.kernels.blocks import Block
from rattus_dist.kernels.compiled import Array
from rattus_dist.kernels.draws import N_FOLDS
from rattus_dist.models.stages import EffectTerms, Grid
from rattus_dist.regression.basis import CONSTANT, Basis, Place
from rattus_dist.regression.inputs import Input, shares_of
from rattus_dist.regression.mars import fit_terms
from rattus_dist.regression.problem import Fit, Problem
from rattus_dist.regression.terms import Root, Term


def fit_effect(
    problem: Problem, fitted: FittedBaseline, treatment: Treatment, average_variances: Array
) -> tuple[EffectTerms, Fit]:
    """The rows hold what the baseline left. The variances are those of the average effects."""
    sample, link, as_input = problem.rows.sample, fitted.baseline.link, fitted.as_input
    at = len(sample.values) + BASELINE
    bases = of_treatment(treatment.centred_basis, sample)
    intercepts = [Term((one,), (CONSTANT,), -np.inf, stays=True) for one in bases]
    bases += of_treatment(treatment.pooled_basis, sample)
    roots: list[Root] = [(one,) for one in bases]
    if link != "identity":
        # An effect that is constant in the linear predictor moves the mean by the derivative.
        means = links.inverse(link, as_input.grid.values)
        derivative = Basis.of(Place(at, "line"), links.derivative(link, means))
        multiplied: list[Root] = [(one, derivative) for one in bases]
        roots, penalty = roots + multiplied, tuning.PENALTY_FOR_MULTIPLYING
        intercepts += [Term(root, (CONSTANT,), penalty, stays=True) for root in multiplied]
        problem = replace(
            problem,
            rows=problem.rows.mapped(partial(_over_variance, as_input.relative_variance)),
            largest_weight=problem.largest_weight / as_input.relative_variance.min(),
        )
    inputs = [*problem.inputs, Input(at, shares_of(sample.values[at]), as_input.grid.values)]
    problem = replace(problem, link="identity", inputs=inputs, roots=roots)
    fit = fit_terms(problem, intercepts, tuning.EFFECT_EFFORT)

    solution = fit.solution(lambda root: treatment.loadings(root[0].tables[0].astype(float)))
    effects, folds = solution.predictor, range(-1, N_FOLDS)
    means = np.array([effects.without_fold(k, sample.values).mean(axis=1) for k in folds])
    grids = tuple(map(Grid.spanning, effects.values(sample.values) - means[0][:, None]))
    # The average's variance also holds the effects' own, which is no noise to the terms. Nor do
    # clusters hide all terms as they hide the intercept: some vary within them.
    units = average_variances * fit.unexplained / np.sqrt(intercepts[0].design_effect)
    components = variance_components(solution, fit.terms, problem.rows.few, units)
    return EffectTerms(effects, components, means, grids), fit


def _over_variance(variance: Array, block: Block) -> Block:
    return replace(block, weight=block.weights / variance.take(block.values[BASELINE]))
