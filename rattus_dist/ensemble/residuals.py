"""What the terms leave for the forest, in a form that keeps their histograms small."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from rattus_dist import tuning
from rattus_dist.ensemble.encoding import BASELINE
from rattus_dist.ensemble.r_learner import RLearner
from rattus_dist.inference.treatment import Treatment
from rattus_dist.kernels.blocks import Block
from rattus_dist.kernels.compiled import Array
from rattus_dist.kernels.draws import folds_of
from rattus_dist.kernels.products import Factor, Products
from rattus_dist.kernels.quantiles import even_cuts
from rattus_dist.kernels.trees import Trees
from rattus_dist.models.stages import EffectTerms
from rattus_dist.reading.levels import FIRST_LEVEL, MISSING, OTHER
from rattus_dist.regression.inputs import Input, shares_of
from rattus_dist.regression.irls import WorkingResiduals
from rattus_dist.regression.problem import Fit
from rattus_dist.regression.rows import Rows

N_COARSE_CODES = 64


@dataclass(frozen=True)
class Coarse:
    """The inputs that the forest reads, in fewer bins."""

    numbers: Array
    tables: Array
    """(inputs, 256): the coarse code of each code."""
    is_categorical: Array

    @classmethod
    def of(cls, inputs: Sequence[Input]) -> "Coarse":
        return cls(
            np.array([one.number for one in inputs]),
            np.array([_coarse_codes(one, N_COARSE_CODES) for one in inputs]),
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


def _coarse_codes(input: Input, n_codes: int) -> Array:
    """For each code, one of fewer: neighbours are joined, or the rarer levels."""
    if input.values is None:
        table, by_share = (
            np.full(256, OTHER),
            np.argsort(-input.shares[FIRST_LEVEL:], kind="stable"),
        )
        frequent = FIRST_LEVEL + by_share[: n_codes - 2]
        table[frequent] = FIRST_LEVEL + np.arange(len(frequent))
    else:
        codes, cuts = 1 + np.flatnonzero(input.shares[1:]), np.empty(256, np.int64)
        cuts = cuts[: even_cuts(input.shares[codes], n_codes - 2, cuts)]
        table = 1 + np.searchsorted(codes[cuts], np.arange(256))
    table[MISSING] = MISSING
    return table.astype(np.uint8)


@dataclass(frozen=True)
class Residuals:
    rows: Rows
    """The outcome is the residual over its relative standard deviation. The values are the coarse
    inputs, the treatment, the baseline's code, and a code for each effect of each stage so far."""
    coarse: Coarse
    treatment: Treatment
    inverse_sd: Array
    """By the baseline's code, one over that standard deviation."""
    largest_weight: float
    least_sd: float
    fold_seed: np.uint64

    @cached_property
    def working(self) -> WorkingResiduals:
        whole = WorkingResiduals(Products.of([]), "identity", self.largest_weight, self.rows.n_rows)
        return whole.scaled_for(self.rows.sample, self.least_sd)

    @property
    def baseline_at(self) -> int:
        return len(self.coarse.numbers) + len(_inputs_of(self.treatment))

    def placed(self, functions: list[Factor]) -> list[Factor]:
        """Some of the treatment's, on these rows' values."""
        first, inputs = len(self.coarse.numbers), _inputs_of(self.treatment)
        return [(first + inputs.index(at), table) for at, table in functions]


def _inputs_of(treatment: Treatment) -> list[int]:
    return sorted({at for at, _ in treatment.centred_basis})


def residuals_of(learner: RLearner, terms: EffectTerms, fit: Fit) -> Residuals:
    """The forest reads the most relevant features, the baseline, and the terms' prediction."""
    problem, nuisances, variance = learner.problem, learner.nuisances, learner.variance
    sample, baseline = learner.rows.sample.values, nuisances.fitted.as_input
    *features, of_baseline = problem.inputs
    features.sort(key=lambda one: -fit.relevance.get(one.number, -np.inf))
    predicted = terms.codes(terms.deviations(terms.values(learner.rows.few), None))
    made = enumerate(zip(predicted, terms.grids), len(sample) + BASELINE + 1)
    coarse = Coarse.of(
        [*features[: tuning.FOREST_FEATURES], of_baseline]
        + [Input(at, shares_of(codes), grid.values) for at, (codes, grid) in made]
    )
    how = (coarse, nuisances.treatment, 1 / np.sqrt(baseline.relative_variance))
    rows = learner.rows.mapped(variance.beyond_link)
    rows = rows.mapped(partial(_less_terms, terms, *how, problem.fold_seed))
    largest_weight = nuisances.weights.largest * variance.most_beyond_link
    return Residuals(rows, *how, largest_weight, problem.least_sd, problem.fold_seed)


def _less_terms(
    terms: EffectTerms,
    coarse: Coarse,
    treatment: Treatment,
    inverse_sd: Array,
    fold_seed: np.uint64,
    block: Block,
) -> Block:
    folds, baseline = folds_of(block.key, fold_seed), block.values[BASELINE]
    effects = terms.values(block.values, folds)
    predicted = terms.codes(terms.deviations(effects, folds))
    residual = block.outcome - treatment.contribution(effects, block.values)
    inputs = coarse.codes([*block.values[:BASELINE], baseline, *predicted])
    values = np.vstack([inputs, block.values[_inputs_of(treatment)], baseline, predicted])
    return replace(block, values=values, outcome=residual * inverse_sd.take(baseline))
