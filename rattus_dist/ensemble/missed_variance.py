"""The variance of the effect that the terms missed, measured without finding it.

Rows that share a leaf of a random tree share part of what was missed, so the products of their
residuals tell its variance. Geneticists measure heritability so: Haseman and Elston (1972), "The
investigation of linkage between a quantitative trait and a marker locus". Only rows of different
folds are paired, which allows for clusters.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from rattus_dist import tuning
from rattus_dist.engines.summations import Summation
from rattus_dist.ensemble.residuals import Coarse, Residuals
from rattus_dist.kernels.blocks import Block
from rattus_dist.kernels.compiled import CHUNK, Array, in_place
from rattus_dist.kernels.draws import N_FOLDS, Stream, folds_of, small_seed
from rattus_dist.regression.inputs import Input, shares_of
from rattus_dist.regression.soft_forest import draw_probabilities
from rattus_dist.regression.target_encoding import cross_fold_products
from rattus_dist.regression.terms import Term, selected


class RandomLeafSums(Summation):
    """By tree, leaf and fold: a contrast times the residual, and the contrast squared.

    A tree is oblivious: all nodes of a depth have the same split. The trees take turns at the
    treatment's contrasts.
    """

    def __init__(self, residuals: Residuals, inputs: Array, sides: Array) -> None:
        """`inputs` is (trees, depth), and `sides` has each split's side for each code."""
        self._inputs, self._sides, self._working = inputs, sides, residuals.working
        ats, tables = zip(*residuals.placed(residuals.treatment.orthogonal_basis))
        self._ats, self._fold_seed = np.resize(ats, len(inputs)), residuals.fold_seed
        within_one = [one / max(np.abs(one).max(), 1) for one in tables]
        self._contrasts = np.resize(within_one, (len(inputs), 256))
        self.shape = (len(inputs), 2 ** inputs.shape[1], N_FOLDS, 2)

    def add(self, block: Block, total: Array) -> None:
        scale, residual = self._working.of(block)
        rows = block.values, self._ats, folds_of(block.key, self._fold_seed), scale, residual
        trees, leaves = (self._inputs, self._sides, self._contrasts), np.empty(CHUNK, np.uint16)
        _add_rows(*trees, *rows, self._working.grain, leaves, total)

    def t2(self, total: Array) -> float:
        """Of the variance between leaves. The terms saw these rows, so it may be under 0."""
        scores, information = np.moveaxis(self._working.scaled(total, 1.0), 3, 0)
        products, expected = cross_fold_products(scores), cross_fold_products(information)
        by_leaf = information.sum(axis=2)
        weights = 1 / (by_leaf + by_leaf.mean(axis=1, keepdims=True)).clip(1e-300)
        variances = (weights * products).sum(axis=1) / (weights * expected).sum(axis=1).clip(1e-300)
        return float(np.float32(np.mean(variances * by_leaf.sum(axis=1))))


Split = tuple[int, Array]
"""A coarse input, and the side of each of its codes."""


def _splits_of_terms(
    coarse: Coarse, inputs: Mapping[int, Input], terms: Sequence[Term]
) -> list[Split]:
    """Where each factor of a selected term is above its mean. What was missed lies near those."""
    found, places = {}, {j: k for k, j in enumerate(coarse.numbers[: len(inputs)])}
    for basis in (one for term in selected(terms) for one in term.fitted_bases):
        if (k := places.get(basis.input)) is not None:
            shares, table = inputs[basis.input].shares, basis.tables[0]
            above = np.bincount(coarse.tables[k], shares * (table - shares @ table), 256) > 0
            found[k, (above ^ above[1]).tobytes()] = k, above
    return list(found.values())


def _random_split(residuals: Residuals, at: int, random: np.random.RandomState) -> Split:
    order = random.permutation(256) if residuals.coarse.is_categorical[at] else np.arange(256)
    below = np.cumsum(shares_of(residuals.rows.few[at])[order])
    gaps = np.abs(below - random.uniform(0.2, 0.8)) + ((below == 0) | (below > 1 - 1e-9))
    return at, np.argsort(order) > gaps.argmin()


def random_trees(
    residuals: Residuals, inputs: Sequence[Input], terms: Sequence[Term], seed: int
) -> RandomLeafSums:
    coarse, random = residuals.coarse, np.random.RandomState(small_seed(seed, Stream.RANDOM_TREES))
    by_number, n_effects = (
        {one.number: one for one in inputs},
        len(residuals.treatment.centred_basis),
    )
    own = {j: by_number[j] for j in coarse.numbers[:-n_effects]}
    of_terms = _splits_of_terms(coarse, own, terms)
    weights = draw_probabilities(list(own.values()), terms) * [one.varies for one in own.values()]
    varies = np.arange(n_effects) < len(residuals.treatment.orthogonal_basis)
    weights = np.append(weights, varies * (tuning.DRAWN_PREDICTION / varies.sum()))
    splits: list[Split] = []
    for _ in range(tuning.RANDOM_TREES):
        known = [of_terms[k] for k in random.permutation(len(of_terms))[: tuning.RANDOM_DEPTH // 2]]
        drawn = random.choice(
            len(weights), tuning.RANDOM_DEPTH - len(known), p=weights / weights.sum()
        )
        splits += known + [_random_split(residuals, at, random) for at in drawn]
    ats, sides = map(np.array, zip(*splits))
    shape = (tuning.RANDOM_TREES, tuning.RANDOM_DEPTH)
    return RandomLeafSums(
        residuals, ats.reshape(shape), sides.reshape(*shape, 256).astype(np.uint16)
    )


@in_place
def _add_rows(
    inputs: Array,
    sides: Array,
    contrasts: Array,
    codes: Array,
    contrast_ats: Array,
    folds: Array,
    scale: Array,
    residual: Array,
    grain: float,
    leaves: Array,
    total: Array,
) -> None:
    for tree in range(len(inputs)):
        cells, contrast, treatment = total[tree], contrasts[tree], codes[contrast_ats[tree]]
        for first in range(0, len(scale), CHUNK):
            n_rows = min(CHUNK, len(scale) - first)
            leaves[:] = 0
            for depth in range(inputs.shape[1]):
                side, own = sides[tree, depth], codes[inputs[tree, depth], first:]
                for i in range(n_rows):
                    leaves[i] = 2 * leaves[i] + side[own[i]]
            for i in range(n_rows):
                row = first + i
                column = scale[row] * contrast[treatment[row]]
                cells[leaves[i], folds[row], 0] += np.int64(column * grain * residual[row])
                cells[leaves[i], folds[row], 1] += np.int64(column * grain * column)
