"""The second stage: the effect as a level and a sum of terms."""

from dataclasses import replace
from functools import partial

import numpy as np

from rattus_dist.ensemble.baseline import arm_shapes
from rattus_dist.ensemble.doubts import edge_weights, missed_t2
from rattus_dist.ensemble.learner import learn
from rattus_dist.ensemble.problem import Effort, Fitted, Problem
from rattus_dist.ensemble.shapes import CONSTANT, Input, Shape, shares_of
from rattus_dist.ensemble.terms import Root, Term
from rattus_dist.ensemble.weights import BASELINE, Weights
from rattus_dist.inference import links
from rattus_dist.kernels.blocks import Block
from rattus_dist.kernels.compiled import Array
from rattus_dist.kernels.draws import N_FOLDS
from rattus_dist.models.parts import Baseline, Doubts, Grid, Terms, fitted_variances

_EFFORT = Effort(rounds_on_sample=14, rounds_on_all=7, least_gain=6)
# Most treatments multiply a rate, so before the data that is more likely than not.
_COST_OF_SIZE = -0.7


def _over_noise(noise: Array, block: Block) -> Block:
    weight = block.weight if len(block.weight) else 1.0
    return replace(block, weight=weight / noise.take(block.values[BASELINE]))


def _loadings(n_arms: int, root: Root) -> Array:
    by_arm = root[0].tables[0].astype(float)
    return by_arm[1:n_arms] - by_arm[0]


def fit_effect(
    problem: Problem, baseline: Baseline, weights: Weights, units: Array
) -> tuple[Terms, Fitted]:
    """The rows hold what the baseline left. `units` are the average effects' variances."""
    sample, n_arms = problem.rows.sample.values, len(weights.shares)
    at = len(sample) + BASELINE
    arms = arm_shapes(weights, len(sample))
    level = [Term((one,), (CONSTANT,), -np.inf, stays=True) for one in arms]
    if n_arms > 2:  # What the treatments share is learnt from all their rows.
        arms.append(Shape.of(arms[0].input, "line", "any arm", weights.contrasts.sum(axis=0)))
    roots: list[Root] = [(one,) for one in arms]
    if baseline.link != "identity":
        mean = links.expected(baseline.link, baseline.grid.values)
        size = Shape.of(at, "line", "size", links.size(baseline.link, mean))
        roots += [(one, size) for one in arms]
        level += [Term((one, size), (CONSTANT,), _COST_OF_SIZE, stays=True) for one in arms]
        problem = replace(
            problem,
            rows=problem.rows.mapped(partial(_over_noise, baseline.noise)),
            largest_weight=problem.largest_weight / baseline.noise.min(),
        )
    inputs = [*problem.inputs, Input(at, shares_of(sample[at]), baseline.grid.values)]
    fitted = learn(replace(problem, link="identity", inputs=inputs, roots=roots), level, _EFFORT)

    effects, covariance = fitted.linear(partial(_loadings, n_arms))
    shapes = (shape for term in fitted.terms for shape in term.shapes)
    steps = {
        (one.input, one.tables.astype(float).tobytes()) for one in shapes if one.kind == "step"
    }
    tables = zip(effects.columns.inputs, effects.columns.tables)
    is_step = np.array([(input, table.tobytes()) in steps for input, table in tables])
    means = np.array([effects.without_fold(k, sample).mean(axis=1) for k in range(-1, N_FOLDS)])
    grids = tuple(map(Grid.spanning, effects.values(sample) - means[0][:, None]))
    # The average's variance also holds the effects' own, which is no noise to the terms. Nor do
    # clusters hide all terms as they hide the level: some vary within them.
    units = units * fitted.share_left / np.sqrt(level[0].inflation)
    edges = edge_weights(effects, is_step, problem.rows.few, units.mean())
    usual = fitted_variances(effects, covariance, problem.rows.few).mean(axis=1)
    missed = missed_t2(fitted.terms) * units
    doubts = Doubts(covariance, edges, is_step, missed, usual.clip(1e-300))
    return Terms(effects, doubts, means, grids), fitted
