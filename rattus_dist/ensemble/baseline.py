"""The first stage: the expected outcome. It removes noise, and is an input of the later stages."""

from dataclasses import dataclass, replace

import numpy as np

from rattus_dist.ensemble.learner import learn
from rattus_dist.ensemble.problem import Effort, Problem
from rattus_dist.ensemble.rows import by_group
from rattus_dist.ensemble.shapes import CONSTANT, Shape, shares_of
from rattus_dist.ensemble.terms import Term
from rattus_dist.ensemble.weights import ARM, BASELINE, Weights
from rattus_dist.inference import links
from rattus_dist.kernels.blocks import Block
from rattus_dist.kernels.cells import Moments
from rattus_dist.kernels.compiled import Array
from rattus_dist.kernels.draws import folds_of
from rattus_dist.models.parts import Baseline, Grid, fitted_variances

_EFFORT = Effort(rounds_on_sample=6, rounds_on_all=1, least_gain=40)
SECOND_EFFORT = Effort(rounds_on_sample=10, rounds_on_all=1, least_gain=15)
# Added to the noise, over its average, so that no row's weight rests on a very small prediction.
_NOISE_FLOOR = 0.05
_MANY_ZEROS = 0.1


@dataclass(frozen=True)
class Outcome:
    """The stages work on the outcome less `centre`, over `unit`."""

    link: links.Link
    centre: float
    unit: float
    mean: float
    spread: float
    """These two are after scaling."""

    @classmethod
    def of(cls, moments: Moments, sample: Array, is_binary: bool, is_centred: bool) -> "Outcome":
        mean, spread = float(moments.mean), float(np.sqrt(moments.squared_error / moments.n))
        if is_binary and spread:
            return cls("logit", 0.0, 1.0, mean, spread)
        if spread and mean > 0 and sample.min() >= 0 and not is_centred:
            skew = np.mean(((sample - mean) / spread) ** 3)
            if skew > 1 or np.mean(sample == 0) > _MANY_ZEROS:
                return cls("log", 0.0, mean, 1.0, spread / mean)
        return cls("identity", mean, spread or 1.0, 0.0, 1.0 if spread else 0.0)

    def scaled(self, block: Block) -> Block:
        if self.link == "logit":
            return block
        return replace(block, outcome=(block.outcome - self.centre) / self.unit)


def arm_shapes(weights: Weights, n_columns: int) -> list[Shape]:
    tables = enumerate(weights.contrasts)
    return [Shape.of(n_columns + ARM, "line", f"arm {k}", table) for k, table in tables]


def fit_baseline(
    problem: Problem, outcome: Outcome, weights: Weights, effort: Effort = _EFFORT
) -> tuple[Baseline, list[Term]]:
    sample, level = problem.rows.sample.values, Term((), (CONSTANT,), -np.inf, stays=True)
    if outcome.link == "logit":
        level.coefficients[0] = np.float32(np.log(outcome.mean / (1 - outcome.mean)))
    arms = [Term((one,), (CONSTANT,), stays=True) for one in arm_shapes(weights, len(sample))]
    # The arms' levels remove noise from the fit. Under a link, they would move it off the mean.
    fitted = learn(problem, [level, *arms] if outcome.link == "identity" else [level], effort)
    linked, covariance = fitted.linear(lambda root: np.array([not root], float))
    values = linked.values(sample)[0]
    grid = Grid.spanning(values)
    noise = links.noise(outcome.link, links.expected(outcome.link, grid.values))
    noise = noise / (shares_of(grid.codes(values)) @ noise) + _NOISE_FLOOR
    doubt = np.sqrt(fitted_variances(linked, covariance, problem.rows.few).mean())
    return Baseline(outcome.link, linked, grid, float(doubt), noise), fitted.terms


def less_baseline(baseline: Baseline, seed: np.uint64, block: Block) -> Block:
    """Each row less the fit that lacked its fold, which also becomes one of its inputs."""
    block = by_group(seed, block)
    linked = baseline.linked.values(block.values, folds_of(block.key, seed))[0]
    if baseline.link == "log":
        linked = linked.clip(max=baseline.most)
    values = block.values.copy()
    values[BASELINE] = baseline.grid.codes(linked)
    return replace(
        block, values=values, outcome=block.outcome - links.expected(baseline.link, linked)
    )
