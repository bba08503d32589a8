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
from rattus_dist.regression.basis import Basis, Place
from rattus_dist.regression.inputs import shares_of
from rattus_dist.regression.learner import Response, learn
from rattus_dist.regression.problem import Problem
from rattus_dist.regression.rows import Rows, by_group
from rattus_dist.regression.terms import Term, degrees_of_freedom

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
    return [
        Basis.from_tables(Place(len(sample.values) + at, "line"), table) for at, table in functions
    ]


def fit_baseline(
    problem: Problem, outcome: Outcome, treatment: Treatment, effort: tuning.Effort
) -> FittedBaseline:
    # Constant effects remove noise from the fit. Under a link, they would move it off the mean.
    sample, is_additive = problem.rows.sample, outcome.link == "identity"
    controls = [(basis,) for basis in of_treatment(treatment.centred_basis, sample) if is_additive]
    fit = learn(problem, Response("the baseline", outcome.link, effort, controls=controls))
    predictor = fit.predictor
    linear = predictor.values(sample.values)[0]
    grid = Grid.spanning(linear)
    variance = links.variance(outcome.link, links.inverse(outcome.link, grid.values))
    variance = variance / (shares_of(grid.codes(linear)) @ variance) + _VARIANCE_FLOOR
    se = np.sqrt(degrees_of_freedom(fit.terms) / fit.information[0, 0])
    as_input = BaselineInput(grid, float(se), variance)
    baseline = Baseline(outcome.link, predictor, outcome.unit, as_input.ceiling)
    return FittedBaseline(baseline, as_input, fit.terms)


def rough_errors(problem: Problem, treatment: Treatment, outcome: Outcome) -> Array:
    """Of a quick fit to a few of the sample, on its other rows. They are in the user's units."""
    rows = problem.rows.mapped(outcome.scaled)
    is_fitted = np.arange(len(rows.sample)) % max(len(rows.sample) // tuning.ROWS_FOR_LINK, 2) == 0
    few, others = (rows.sample.take(np.flatnonzero(mask)) for mask in (is_fitted, ~is_fitted))
    problem = replace(problem, rows=Rows(few, None, 1), long_categories=(), n_crossed=0)
    baseline = fit_baseline(problem, outcome, treatment, tuning.LINK_EFFORT).baseline
    errors = others.outcome * outcome.unit - baseline.values(others.values)
    return (errors - np.average(errors, weights=others.weights)) * np.sqrt(others.weights)
