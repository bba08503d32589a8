"""The ensemble's two kinds of pass: the Gram matrix of some columns, and histograms for a search.

Both round each row's values to integers before they add, so the order of the rows cannot matter.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from rattus_dist.engines.passes import Blocks
from rattus_dist.engines.summations import Summation
from rattus_dist.ensemble.rows import by_group
from rattus_dist.inference import links
from rattus_dist.kernels.blocks import Block
from rattus_dist.kernels.compiled import CHUNK, Array, kernel
from rattus_dist.kernels.draws import FOLD_GROUPS, N_FOLDS, draw_groups
from rattus_dist.kernels.hashing import U64
from rattus_dist.kernels.products import (
    Factor,
    Products,
    add_by_runs,
    fill_products,
    sum_of_products,
)
from rattus_dist.kernels.vectors import add_term

# Products of such operands over so many rows stay under 2^53, where float64 is exact.
_OPERAND, _GRAM_ROWS = 2.0**21, 1024
_LOW_BITS = 26
_PAIR = (1.0, 1.0)


@dataclass(frozen=True)
class Residuals:
    """What a function leaves of the outcome, as a weighted least-squares problem."""

    function: Products
    link: links.Link
    largest_weight: float
    n_rows: int
    spread: float = 1.0
    """Of the weighted residuals."""

    @property
    def bound(self) -> float:
        """In spreads. One row so far out would move the average by half its standard error."""
        return min(max(math.sqrt(self.n_rows) / 2, 8.0), 1024.0)

    @property
    def _largest(self) -> float:
        top = {"identity": 1.0, "logit": 0.25, "log": math.exp(links.LIMITS["log"][1] / 2)}
        return self.largest_weight * top[self.link]

    @property
    def unit(self) -> float:
        """Of a coefficient that is fitted to the results of `of`."""
        return self.spread / math.sqrt(self._largest)

    def weighted(self, block: Block) -> tuple[Array, Array]:
        """The root of each row's weight, and its residual times that."""
        mean = links.expected(self.link, sum_of_products(self.function, block.values))
        root = np.sqrt(block.weight) if len(block.weight) else np.ones(len(block))
        if self.link == "identity":
            return root, root * (block.outcome - mean)
        root /= np.sqrt(links.noise(self.link, mean))
        return root * links.size(self.link, mean), root * (block.outcome - mean)

    def scaled_for(self, sample: Block, least: float) -> "Residuals":
        spread = np.sqrt(np.mean(self.weighted(sample)[1] ** 2))
        return replace(self, spread=max(float(np.float32(spread)), least, 1e-7))

    def of(self, block: Block) -> tuple[Array, Array]:
        """`weighted`, scaled to at most 1 and at most `bound`."""
        root, residual = self.weighted(block)
        return root / math.sqrt(self._largest), (residual / self.spread).clip(
            -self.bound, self.bound
        )

    @property
    def grain(self) -> float:
        """What a column times a residual is multiplied by, so that its total fits an integer."""
        return math.ldexp(1.0, 62 - math.frexp(self.n_rows * self.bound)[1])


@dataclass(frozen=True)
class Equations:
    """The normal equations of each fold, over the noise's variance."""

    precision: Array
    """(folds, columns, columns)."""
    scores: Array
    """(folds, columns)."""
    inflation: Array
    """For each column, how many times noisier its own rows are than the typical column's."""
    noise: float

    @property
    def whole(self) -> tuple[Array, Array]:
        return self.precision.sum(axis=0), self.scores.sum(axis=0)

    def without_folds(self) -> list[tuple[Array, Array]]:
        precision, scores = self.whole
        return [(precision - a, scores - b) for a, b in zip(self.precision, self.scores)]

    def around(self, coefficients: Array) -> "Equations":
        """For the coefficients themselves, given those whose residuals were summed."""
        return replace(self, scores=self.scores + self.precision @ coefficients)


class Gram(Summation):
    """Sums each column times the residual by group of keys, and the columns' products by fold.

    The products cost most, so they come from one key in `stride`. That only slows the solution a
    little, since every fit corrects the one before it.
    """

    def __init__(
        self, columns: Products, residuals: Residuals, seed: np.uint64, stride: int
    ) -> None:
        self._columns, self._residuals, self._seed, self._stride = columns, residuals, seed, stride
        self._width = len(columns.factors)
        self.shape = (self._width * (N_FOLDS * (self._width + 1) + FOLD_GROUPS),)

    def _split(self, total: Array) -> tuple[Array, Array]:
        scores, triangles = np.split(total, [self._width * FOLD_GROUPS])
        return triangles.reshape(N_FOLDS, 2, -1), scores.reshape(-1, FOLD_GROUPS)

    def add(self, block: Block, total: Array) -> None:
        (triangles, scores), block = self._split(total), by_group(self._seed, block)
        root, residual = self._residuals.of(block)
        groups, turn = np.divmod(
            draw_groups(block.key, self._seed, FOLD_GROUPS * self._stride), self._stride
        )
        ends = np.searchsorted(groups, np.arange(FOLD_GROUPS + 1))
        add_by_runs(
            self._columns, block.values, root * residual * self._residuals.grain, ends, scores
        )
        if self._stride > 1:
            rows = np.flatnonzero(turn == 0)
            block, root, ends = block.take(rows), root[rows], np.searchsorted(rows, ends)
        ends, memory = ends[:: FOLD_GROUPS // N_FOLDS], np.empty(self._width * _GRAM_ROWS)
        for triangle, begin, end in zip(triangles, ends, ends[1:]):
            for first in range(begin, end, _GRAM_ROWS):
                start = root[first : min(first + _GRAM_ROWS, end)] * _OPERAND
                matrix = memory[: self._width * len(start)].reshape(self._width, -1)
                fill_products(self._columns, block.values, first, start, matrix)
                np.rint(matrix, out=matrix)
                _add_triangle(matrix @ matrix.T, triangle)

    def sums(self, total: Array) -> tuple[Array, Array]:
        """(folds, columns, columns) and (columns, groups)."""
        triangles, scores = self._split(total)
        # The two words depend on where the batches were cut, until the low one has carried.
        carried, low = np.divmod(triangles[:, 1], 2**_LOW_BITS)
        entries = ((triangles[:, 0] + carried) * 2.0**_LOW_BITS + low) / _OPERAND**2
        gram, (i, j) = np.empty((N_FOLDS, self._width, self._width)), np.tril_indices(self._width)
        gram[:, i, j] = gram[:, j, i] = entries * self._stride
        # What rounding may have taken from a column of very small values.
        gram += np.eye(self._width) * self._residuals.n_rows / N_FOLDS / _OPERAND**2
        return gram, scores / self._residuals.grain


def normal_equations(
    blocks: Blocks,
    columns: Products,
    residuals: Residuals,
    seed: np.uint64,
    label: str,
    stride: int = 1,
    n_fitted: float = 0.0,
    is_broad: Array | bool = True,
) -> Equations:
    """The noise is measured between groups of keys, so it allows for weights and clusters.

    It is measured on the columns that `is_broad` marks, as others may lie where it is unusual.
    """
    summation = Gram(columns, residuals, seed, stride)
    gram, scores = summation.sums(blocks.total(summation, label))
    n_groups = max(int(scores.any(axis=0).sum()), 2)
    squares = (
        ((scores**2).sum(axis=1) - scores.sum(axis=1) ** 2 / n_groups) * n_groups / (n_groups - 1)
    )
    sizes = gram.sum(axis=0).diagonal().clip(1e-300)
    row = sizes.max() / residuals.n_rows
    own = (squares / sizes)[is_broad & (squares > 0) & (sizes >= min(30 * row, sizes.max()))]
    # Among clusters, the columns that are the same for a whole cluster are far noisier than others.
    typical = max(float(min(own.mean(), 1.5 * np.quantile(own, 0.3))) if len(own) else 0, 1e-6)
    if stride > 1:
        # The stride may miss a rare column's rows. It would then seem free to take any size.
        # So each gets a few rows more, and a rare one as many as its scores' spread suggests.
        few_rows = 2 * (stride - 1) * row
        missed = few_rows * (1 + (squares / typical - sizes).clip(0) / (few_rows + sizes))
        gram, sizes = gram + np.diag(missed / N_FOLDS), sizes + missed
    noise = typical / max(1 - n_fitted / residuals.n_rows, 0.5)
    by_fold = scores.reshape(len(scores), N_FOLDS, -1).sum(axis=2).T
    return Equations(
        gram / residuals.unit**2 / noise,
        by_fold / residuals.unit / noise,
        squares / sizes / typical,
        noise,
    )


@kernel
def _add_triangle(product: Array, triangle: Array) -> None:
    at = 0
    for i in range(len(product)):
        for j in range(i + 1):
            entry = np.int64(product[i, j])
            triangle[0, at + j] += entry >> _LOW_BITS
            triangle[1, at + j] += entry & (2**_LOW_BITS - 1)
        at += i + 1


class Scan(Summation):
    """For each parent and each of its inputs, by code: parent times residual, and parent squared.

    That is enough to test the parent times any function of the input.
    """

    def __init__(
        self,
        parents: Sequence[Sequence[Factor]],
        inputs: Sequence[Sequence[int]],
        residuals: Residuals,
    ) -> None:
        self._parents, self._residuals = Products.of(parents), residuals
        self._inputs = np.concatenate(inputs).astype(np.int64)
        self._starts = np.cumsum([0, *map(len, inputs)])
        self.shape = (len(self._inputs), 256, 2)

    def add(self, block: Block, total: Array) -> None:
        root, residual = self._residuals.of(block)
        where = (self._parents, self._starts, self._inputs)
        _scan(*where, block.values, root, residual, self._residuals.grain, total.reshape(-1))

    def histograms(self, total: Array, noise: float) -> list[Array]:
        """For each parent, (2, inputs, 256), over the noise's variance."""
        units = self._residuals.grain * noise * self._residuals.unit ** np.array([1, 2])
        parts = np.split(total / units, self._starts[1:-1])
        return [np.ascontiguousarray(part.transpose(2, 0, 1)) for part in parts]


@kernel
def _scan(
    parents: Products,
    starts: Array,
    inputs: Array,
    codes: Array,
    root: Array,
    residual: Array,
    grain: float,
    cells: Array,
) -> None:
    values, terms, rows = (
        np.empty((1, CHUNK)),
        np.empty(2 * CHUNK, np.int64),
        np.empty(CHUNK, np.uint16),
    )
    for first in range(0, len(root), CHUNK):
        start, left = root[first : first + CHUNK], residual[first : first + CHUNK]
        for parent in range(len(starts) - 1):
            own = Products(parents.inputs, parents.tables, parents.factors[parent : parent + 1])
            fill_products(own, codes, first, start, values)
            n_rows = U64(0)
            for i in range(len(start)):
                value = values[0, i]
                terms[U64(2) * n_rows] = np.int64(value * grain * left[i])
                terms[U64(2) * n_rows + U64(1)] = np.int64(value * grain * value)
                rows[n_rows] = i
                n_rows += U64(value != 0)
            _add_to_inputs(
                codes,
                first,
                rows[:n_rows],
                inputs,
                starts[parent],
                starts[parent + 1],
                terms,
                cells,
            )


@kernel
def _add_to_inputs(
    codes: Array,
    first: int,
    rows: Array,
    inputs: Array,
    begin: int,
    end: int,
    terms: Array,
    cells: Array,
) -> None:
    # Several inputs at a time share the loads, and hide the wait for a cell that repeats.
    whole = end - (end - begin) % 4
    for k in range(begin, whole, 4):
        a, b = codes[inputs[k], first:], codes[inputs[k + 1], first:]
        c, d = codes[inputs[k + 2], first:], codes[inputs[k + 3], first:]
        own = cells[512 * k :]
        for j in range(len(rows)):
            row = rows[j]
            places = (U64(a[row]), U64(256) + b[row], U64(512) + c[row], U64(768) + d[row])
            add_term(own, places, terms, j, _PAIR)
    for k in range(whole, end):
        a, own = codes[inputs[k], first:], cells[512 * k :]
        for j in range(len(rows)):
            add_term(own, (U64(a[rows[j]]),), terms, j, _PAIR)
