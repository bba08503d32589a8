"""The outcome's nuisance: its expected value. It removes noise, and is an input of later stages."""

from dataclasses import dataclass, replace

import numpy as np

from rattus_dist import tuning
from rattus_dist.ensemble.encoding import BASELINE, with_codes
from rattus_dist.ensemble.outcome import Outcome
from rattus_dist.inference import links
from rattus_dist.inference.treatment import Treatment
from rattus_dist.kernels.blocks import Block
from rattus_dist.kernels.compiled import Array
from rattus_dist.kernels.draws import folds_of
from rattus_dist.kernels.products import Factor
from rattus_dist.models.nuisances import Baseline
from rattus_dist.models.stages import BaselineInput, Grid
from rattus_dist.regression.basis import CONSTANT, Basis, Place
from rattus_dist.regression.inputs import shares_of
from rattus_dist.regression.mars import fit_terms
from rattus_dist.regression.problem import Problem
from rattus_dist.regression.rows import by_group
from rattus_dist.regression.terms import Term

# So that no row's weight rests on a very small prediction.
_VARIANCE_FLOOR = 0.05


@dataclass(frozen=True)
class FittedBaseline:
    baseline: Baseline
    as_input: BaselineInput
    terms: list[Term]

    def subtracted(self, fold_seed: np.uint64, block: Block) -> Block:
        """Each row less the fit that lacked its fold, which also becomes one of its inputs."""
        block = by_group(fold_seed, block)
        linear = self.baseline.linear(block.values, folds_of(block.key, fold_seed))
        block = with_codes(block, BASELINE, self.as_input.grid.codes(linear))
        return replace(block, outcome=block.outcome - links.inverse(self.baseline.link, linear))


def of_treatment(functions: list[Factor], sample: Block) -> list[Basis]:
    """As bases of the inputs that hold them."""
    return [Basis.of(Place(len(sample.values) + at, "line"), one) for at, one in functions]


def fit_baseline(
    problem: Problem, outcome: Outcome, treatment: Treatment, effort: tuning.Effort
) -> FittedBaseline:
    sample, intercepts = problem.rows.sample, [Term((), (CONSTANT,), -np.inf, stays=True)]
    if outcome.link == "logit":
        intercepts[0].coefficients[0] = np.float32(np.log(outcome.mean / (1 - outcome.mean)))
    # Constant effects remove noise from the fit. Under a link, they would move it off the mean.
    if outcome.link == "identity":
        bases = of_treatment(treatment.centred_basis, sample)
        intercepts += [Term((one,), (CONSTANT,), stays=True) for one in bases]
    fit = fit_terms(problem, intercepts, effort)
    predictor, covariance, _ = fit.solution(lambda root: np.array([not root], float))
    linear = predictor.values(sample.values)[0]
    grid = Grid.spanning(linear)
    variance = links.variance(outcome.link, links.inverse(outcome.link, grid.values))
    variance = variance / (shares_of(grid.codes(linear)) @ variance) + _VARIANCE_FLOOR
    se = np.sqrt(predictor.variances(covariance, problem.rows.few).mean())
    as_input = BaselineInput(grid, float(se), variance)
    baseline = Baseline(outcome.link, predictor, outcome.unit, as_input.ceiling)
    return FittedBaseline(baseline, as_input, fit.terms)


def rough_errors(problem: Problem, treatment: Treatment, outcome: Outcome) -> Array:
    """Of a quick fit to part of the sample, held out. Its rows are in the user's units."""
    rows = problem.rows.thinned(tuning.ROWS_FOR_LINK).mapped(outcome.scaled)
    problem = replace(problem, rows=rows, link=outcome.link, long_categories=(), n_crossed=0)
    baseline, sample = (
        fit_baseline(problem, outcome, treatment, tuning.LINK_EFFORT).baseline,
        rows.sample,
    )
    fitted = baseline.values(sample.values, folds_of(sample.key, problem.fold_seed))
    errors = sample.outcome * outcome.unit - fitted
    return (errors - np.average(errors, weights=sample.weights)) * np.sqrt(sample.weights)
