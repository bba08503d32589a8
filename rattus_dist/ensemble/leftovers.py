"""What the terms leave for the forests, in a form that keeps their histograms small."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from rattus_dist.ensemble.problem import Fitted, Problem
from rattus_dist.ensemble.rows import Rows
from rattus_dist.ensemble.shapes import Input, shares_of
from rattus_dist.ensemble.weights import BASELINE, Weights
from rattus_dist.kernels.blocks import Block
from rattus_dist.kernels.compiled import Array
from rattus_dist.kernels.draws import folds_of
from rattus_dist.kernels.trees import Trees
from rattus_dist.models.parts import Baseline, Terms

N_CODES = 64
_MOST_FEATURES = 30


@dataclass(frozen=True)
class Coarse:
    """The inputs that the forests read, in fewer bins, which keeps their histograms small."""

    numbers: Array
    tables: Array
    """(inputs, 256): the coarse code of each code."""
    is_categorical: Array

    @classmethod
    def of(cls, inputs: Sequence[Input]) -> "Coarse":
        tables = np.array([one.coarse(N_CODES) for one in inputs])
        return cls(
            np.array([one.number for one in inputs]),
            tables,
            np.array([one.values is None for one in inputs]),
        )

    def codes(self, inputs: Sequence[Array]) -> Array:
        return np.array([table.take(inputs[j]) for j, table in zip(self.numbers, self.tables)])

    def on_inputs(self, trees: Trees) -> Trees:
        """The same trees, reading the inputs themselves."""
        feature, left_codes = trees.feature.copy(), trees.left_codes.copy()
        for node in trees.splits:
            goes_left = trees.codes_going_left(node)[self.tables[feature[node]]]
            left_codes[node] = np.packbits(goes_left, bitorder="little").view("<u8")
        feature[trees.splits] = self.numbers[feature[trees.splits]]
        return replace(trees, feature=feature, left_codes=left_codes)


@dataclass(frozen=True)
class Leftovers:
    rows: Rows
    """The outcome is the residual over the noise's standard deviation. The values are the coarse
    inputs, the arm, the baseline's code, and a code for each effect of each stage so far."""
    coarse: Coarse
    contrasts: Array
    inverse_noise: Array
    """By the baseline's code, one over that standard deviation."""
    largest_weight: float
    least_spread: float
    fold_seed: np.uint64


def leftovers_of(
    problem: Problem, baseline: Baseline, terms: Terms, fitted: Fitted, weights: Weights
) -> Leftovers:
    """The forests read the most promising features, the baseline, and the terms' prediction."""
    sample, at = problem.rows.sample.values, len(problem.inputs)
    promise = np.array([fitted.promise.get(one.number, -np.inf) for one in problem.inputs])
    chosen = np.sort(np.argsort(-promise, kind="stable")[:_MOST_FEATURES])
    predicted = terms.codes(terms.deviations(terms.values(sample), None))
    made = zip([sample[BASELINE], *predicted], [baseline.grid, *terms.grids])
    coarse = Coarse.of(
        [problem.inputs[j] for j in chosen]
        + [Input(at + k, shares_of(codes), grid.values) for k, (codes, grid) in enumerate(made)]
    )
    how = (weights.contrasts, 1 / np.sqrt(baseline.noise))
    rows = problem.rows.mapped(partial(_less_terms, terms, coarse, *how, problem.seed))
    rows = rows.kept("Subtracting the terms")
    return Leftovers(rows, coarse, *how, weights.largest, problem.least_spread, problem.seed)


def _less_terms(
    terms: Terms,
    coarse: Coarse,
    contrasts: Array,
    inverse_noise: Array,
    seed: np.uint64,
    block: Block,
) -> Block:
    folds, baseline = folds_of(block.key, seed), block.values[BASELINE]
    effects = terms.values(block.values, folds)
    predicted = terms.codes(terms.deviations(effects, folds))
    left = block.outcome - sum(
        table.take(block.arm) * one for table, one in zip(contrasts, effects)
    )
    inputs = coarse.codes([*block.values[:BASELINE], baseline, *predicted])
    values = np.vstack([inputs, block.arm, baseline, predicted])
    return replace(block, values=values, outcome=left * inverse_noise.take(baseline))
