"""A weighted sum of features as one more input: an index, a ratio, or a direction of curvature.

Friedman and Stuetzle (1981), "Projection pursuit regression". The last kind is from Li (1992), "On
principal Hessian directions for data visualization and dimension reduction".
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from rattus_dist import tuning
from rattus_dist.engines.summations import Summation
from rattus_dist.kernels.blocks import Block
from rattus_dist.kernels.compiled import Array
from rattus_dist.kernels.products import Products, sum_of_products
from rattus_dist.regression.derived import CODES_PER_SD, Projection
from rattus_dist.regression.inputs import Input
from rattus_dist.regression.irls import WorkingResiduals
from rattus_dist.regression.problem import Problem, rounded
from rattus_dist.regression.soft_forest import draw_probabilities
from rattus_dist.regression.terms import Parent, Term, selected

_FEWEST_CODES = 8
# Of the axes' correlations. Along a difference of near twins there is only noise.
_LEAST_EIGENVALUE = 0.1
# Products of three such operands over so many rows stay under 2^53, where float64 is exact.
_OPERAND, _WEIGHT_OPERAND, _ROWS = 2.0**7, 2.0**14, 2048


def _is_positive(input: Input) -> bool:
    return input.values is not None and input.values[1:][input.shares[1:] > 0].min() > 0


def _logs(input: Input) -> Array:
    """Centred, and 0 where missing. A code that the sample lacks has its neighbours' value."""
    assert input.values is not None
    codes = 1 + np.flatnonzero(input.shares[1:])
    logs = np.log(input.values[codes])
    logs -= np.average(logs, weights=input.shares[codes])
    return np.append(0, np.interp(np.arange(1, 256), codes, logs))


def _axis(input: Input) -> Array:
    """Standardised: the values or, if they are skewed, their normal scores."""
    lines = [line for line in input.lines if line.place.axis != "missing"]
    return np.asarray(lines[-1].scaled[0]).clip(-tuning.MOST_DEVIATIONS, tuning.MOST_DEVIATIONS)


class Curvature(Summation):
    """The root times the residual, times each product of two axes."""

    def __init__(self, axes: Products, root: Products, residuals: WorkingResiduals) -> None:
        self._axes = axes._replace(tables=np.rint(axes.tables * _OPERAND))
        self._root, self._residuals = root, residuals
        self.shape = (len(axes.factors),) * 2
        self._grain = min(_WEIGHT_OPERAND, residuals.grain / (_OPERAND * 8) ** 2)

    def add(self, block: Block, total: Array) -> None:
        weights = np.rint(self.weights(block) * self._grain)
        for first in range(0, len(block), _ROWS):
            rows = slice(first, first + _ROWS)
            axes = self._axes.columns(np.ascontiguousarray(block.values[:, rows]))
            total += ((axes * weights[rows]) @ axes.T).astype(np.int64)

    def weights(self, block: Block) -> Array:
        scale, residual = self._residuals.by_row(block)
        return scale * sum_of_products(self._root, block.values) * residual

    def floats(self, total: Array) -> Array:
        return np.asarray(total / (self._grain * _OPERAND**2))


@dataclass
class _Pursuit:
    problem: Problem
    terms: Sequence[Term]
    inputs: Sequence[Input]
    """The most important first."""

    def __post_init__(self) -> None:
        self._sample = sample = self.problem.rows.sample
        self._root = Products.from_factors([Parent(self.problem.level_roots[0]).factors])
        self._axes = Products.from_factors(
            [[(input.number, _axis(input))] for input in self.inputs]
        )
        self._working = self.problem.residuals(self.terms, self.problem.rows.sampled)
        self._scale, self._residual = self._working.by_row(sample)
        self._column = self._scale * sum_of_products(self._root, sample.values)
        self._matrix = self._axes.columns(sample.values).astype(np.float32)
        weighted = self._matrix * self._column.astype(np.float32)
        self._gram = (weighted @ weighted.T).astype(float) / (self._column @ self._column)

    def _projection(self, inputs: Sequence[Input], tables: Array) -> Projection:
        numbers = np.array([input.number for input in inputs])
        sums = Projection(numbers, tables).sums(self.problem.rows.few)
        scaled = tables / max(sums.std(), 1e-300) * CODES_PER_SD
        return Projection(numbers, rounded(scaled))

    def _along(self, weights: Array) -> Projection:
        used = np.flatnonzero(np.abs(weights) > 0.02 * np.abs(weights).max())
        tables = self._axes.tables[used] * weights[used, None]
        return self._projection([self.inputs[j] for j in used.tolist()], tables)

    def _lack_of_fit(self, projection: Projection) -> float:
        """The z of the residuals' chi-square along it, in fine or coarse bins."""
        codes, scores = projection.codes_of(self._sample.values), self._column * self._residual
        sums = np.array([np.bincount(codes, summands, 256) for summands in (scores, scores**2)])
        z_scores = []
        for width in (4, 16):
            total, variance = sums.reshape(2, -1, width).sum(axis=2)
            chi2 = total[variance > 0] ** 2 / variance[variance > 0]
            z_scores.append((chi2 - 1).sum() / np.sqrt(2 * max(len(chi2), 1)))
        return float(max(z_scores))

    def _by_slopes(self, n_used: int) -> Iterator[Projection]:
        fitted = self._scale * sum_of_products(self._working.predictor, self._sample.values)
        fitted -= self._column * (self._column @ fitted) / (self._column @ self._column)
        moments = self._matrix @ (self._column * fitted).astype(np.float32)
        slopes = np.linalg.solve(self._gram + 0.01 * np.eye(len(moments)), moments)
        if not slopes.any():
            return
        yield self._along(slopes)
        for i, j in combinations(range(min(n_used, tuning.MOST_PAIRED)), 2):
            a, b = self.inputs[i], self.inputs[j]
            if _is_positive(a) and _is_positive(b) and slopes[i] * slopes[j] < 0:
                yield self._projection([a, b], np.array([_logs(a), -_logs(b)]))
            else:
                yield self._along(slopes * np.isin(np.arange(len(slopes)), (i, j)))

    def of_slopes(self, n_used: int, least_z: float) -> list[Projection]:
        """The index of all, and pairs that share no feature, if the terms fit badly along them."""
        tested = [
            (self._lack_of_fit(projection), projection) for projection in self._by_slopes(n_used)
        ]
        kept: list[Projection] = []
        for z, projection in sorted(tested, key=lambda pair: -pair[0]):
            paired = {j for other in kept if len(other.inputs) == 2 for j in other.inputs}
            is_new = len(projection.inputs) > 2 or not paired & set(projection.inputs)
            if z > least_z and len(projection.inputs) > 1 and is_new:
                kept.append(projection)
        return kept[: tuning.MOST_PROJECTIONS]

    def of_curvature(self) -> list[Projection]:
        """Directions in which the terms left more curvature than chance would. It takes a pass."""
        problem, blocks = self.problem, self.problem.rows.everything
        additive = [term for term in self.terms if len(term.bases) == 1]
        residuals = problem.residuals(additive, blocks)
        sums = Curvature(self._axes, self._root, residuals)
        total = sums.floats(blocks.total(sums, f"Projecting {problem.label}"))
        variances, rotation = np.linalg.eigh(self._gram)
        whitening = (rotation / np.sqrt(variances.clip(_LEAST_EIGENVALUE))).T
        values, vectors = np.linalg.eigh(whitening @ total @ whitening.T)
        row_weights, times = sums.weights(self._sample), problem.rows.n_rows / len(self._sample)
        of_products = row_weights - self._column * self._residual * self._working.sd / residuals.sd
        projections = []
        for k in np.argsort(-np.abs(values))[: tuning.MOST_PROJECTIONS]:
            weights = vectors[:, k] @ whitening
            squares = (weights.astype(np.float32) @ self._matrix) ** 2
            # Where the eigenvalues of noise end, by Wigner's semicircle law.
            edge = 2 * np.sqrt(len(values) * times * np.sum((row_weights * squares) ** 2) / 3)
            whole = abs(values[k])
            left = np.sign(values[k]) * (values[k] - times * of_products @ squares)
            if whole > tuning.LEAST_CURVATURE * edge and left > tuning.LEAST_CURVATURE_LEFT * edge:
                projections.append(self._along(weights))
        return projections


def _numeric(problem: Problem) -> list[Input]:
    numbers = (input for input in problem.projected if input.values is not None)
    return [number for number in numbers if np.count_nonzero(number.shares) >= _FEWEST_CODES]


def _n_used(problem: Problem, terms: Sequence[Term]) -> int:
    used = {basis.input for term in selected(terms) for basis in term.bases}
    return sum(input.number in used for input in _numeric(problem))


def shows_features(problem: Problem, terms: Sequence[Term]) -> bool:
    return _n_used(problem, terms) > 1


def pursued(problem: Problem, terms: Sequence[Term]) -> list[Projection]:
    guide, least_z = terms, tuning.LEAST_Z_OF_A_PROJECTION
    if not shows_features(problem, terms):
        # An earlier fit's prediction may mimic a pair of its features, and hide any lack of fit.
        used = {basis.input for term in selected(terms) for basis in term.bases}
        is_mimicked = used and used.isdisjoint(input.number for input in problem.projected)
        if not is_mimicked or _n_used(problem, problem.hints) != 2:
            return []
        guide, least_z = problem.hints, -np.inf
    order = np.argsort(-draw_probabilities(inputs := _numeric(problem), guide), kind="stable")
    pursuit = _Pursuit(problem, terms, [inputs[j] for j in order[: tuning.MOST_PROJECTED]])
    return [*pursuit.of_slopes(_n_used(problem, guide), least_z), *pursuit.of_curvature()]
