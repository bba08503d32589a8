"""The outcome's nuisance: its expected value. It removes noise, and is an input of later stages."""

from dataclasses import dataclass, replace

import numpy as np

from rattus_dist import tuning
from rattus_dist.ensemble.encoding import BASELINE, TREATMENT, with_codes
from rattus_dist.inference import links
from rattus_dist.inference.treatment import Treatment
from rattus_dist.kernels.blocks import Block
from rattus_dist.kernels.cells import Moments
from rattus_dist.kernels.compiled import Array
from rattus_dist.kernels.draws import folds_of
from rattus_dist.models.nuisances import Baseline
from rattus_dist.models.stages import BaselineInput, Grid
from rattus_dist.regression.basis import CONSTANT, Basis, Place
from rattus_dist.regression.inputs import shares_of
from rattus_dist.regression.mars import fit_terms
from rattus_dist.regression.problem import Problem
from rattus_dist.regression.rows import by_group
from rattus_dist.regression.terms import Term


@dataclass(frozen=True)
class Outcome:
    """The stages work on the outcome less `centre`, over `unit`."""

    link: links.Link
    centre: float
    unit: float
    mean: float
    sd: float
    """These two are after scaling."""

    @classmethod
    def of(cls, moments: Moments, sample: Array, is_binary: bool, is_centred: bool) -> "Outcome":
        mean, sd = float(moments.mean), float(np.sqrt(moments.squared_error / moments.n))
        if is_binary and sd:
            return cls("logit", 0.0, 1.0, mean, sd)
        if sd and mean > 0 and sample.min() >= 0 and not is_centred:
            skewness = np.mean(((sample - mean) / sd) ** 3)
            if skewness > tuning.SKEWED_OUTCOME or np.mean(sample == 0) > tuning.MANY_ZEROS:
                return cls("log", 0.0, mean, 1.0, sd / mean)
        return cls("identity", mean, sd or 1.0, 0.0, 1.0 if sd else 0.0)

    def scaled(self, block: Block) -> Block:
        if self.link == "logit":
            return block
        return replace(block, outcome=(block.outcome - self.centre) / self.unit)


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


def of_treatment(functions: Array, sample: Block) -> list[Basis]:
    """Functions of the treatment's code, as bases of the input that holds it."""
    return [Basis.of(Place(len(sample.values) + TREATMENT, "line"), one) for one in functions]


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
    variance = variance / (shares_of(grid.codes(linear)) @ variance) + tuning.VARIANCE_FLOOR
    se = np.sqrt(predictor.variances(covariance, problem.rows.few).mean())
    as_input = BaselineInput(grid, float(se), variance)
    baseline = Baseline(outcome.link, predictor, outcome.unit, as_input.ceiling)
    return FittedBaseline(baseline, as_input, fit.terms)
