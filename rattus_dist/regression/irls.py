"""Iteratively reweighted least squares: a fit under a link, as a weighted regression of residuals.

Nelder and Wedderburn (1972), "Generalized linear models". Each refit is one damped Newton step.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from rattus_dist import tuning
from rattus_dist.inference import links
from rattus_dist.kernels.blocks import Block
from rattus_dist.kernels.compiled import Array
from rattus_dist.kernels.products import Products, sum_of_products
from rattus_dist.kernels.vectors import MOST_ROUNDED
from rattus_dist.regression.terms import Term, spans_of


@dataclass(frozen=True)
class WorkingResiduals:
    """What a linear predictor leaves of the outcome, with the working weights."""

    predictor: Products
    link: links.Link
    largest_weight: float
    n_rows: int
    sd: float = 1.0
    """Of the Pearson residuals."""
    usual: tuple[float, float] = (-np.inf, np.inf)
    """The range of the linear predictor in all but a few rows."""
    tail_weight: float = 0.0
    """From 0 for normal residuals, which have no outliers to be fitted, to 1 for heavy tails."""

    @property
    def bound(self) -> float:
        """In standard deviations, where residuals are winsorised."""
        return min(max(math.sqrt(self.n_rows) * tuning.MOST_PULL_OF_A_ROW, 8.0), 1024.0)

    @property
    def _largest_working_weight(self) -> float:
        top = {"identity": 1.0, "logit": 0.25, "log": math.exp(links.LIMITS["log"][1] / 2)}
        return self.largest_weight * top[self.link]

    @property
    def unit(self) -> float:
        """Of a coefficient that is fitted to the results of `by_row`."""
        return self.sd / math.sqrt(self._largest_working_weight)

    @property
    def grain(self) -> float:
        """What a column times a residual is multiplied by, so that its total fits an integer."""
        n_rows = max(self.n_rows, 2**62 / MOST_ROUNDED)
        return math.ldexp(1.0, 62 - math.frexp(n_rows * self.bound)[1])

    def scaled(self, sums: Array, dispersion: float) -> Array:
        """Scores and their information, from the integer pairs of a pass."""
        return sums / (self.grain * dispersion * self.unit ** np.array([1, 2]))

    def _pearson(self, block: Block, linear: Array) -> tuple[Array, Array]:
        """The square root of each row's working weight, and its Pearson residual."""
        mean, scale = links.inverse(self.link, linear), np.sqrt(block.weights)
        if self.link == "identity":
            return scale, scale * (block.outcome - mean)
        scale /= np.sqrt(links.variance(self.link, mean))
        return scale * links.derivative(self.link, mean), scale * (block.outcome - mean)

    def scaled_for(self, sample: Block, least_sd: float) -> "WorkingResiduals":
        linear = sum_of_products(self.predictor, sample.values)
        magnitudes = np.abs(self._pearson(sample, linear)[1])
        sd = np.sqrt(np.mean(magnitudes**2))
        tail_weight = np.interp(sd / max(magnitudes.mean(), 1e-300), tuning.HEAVY_TAILS, [0, 1])
        tail = tuning.UNUSUAL_SHARE
        low, high = np.quantile(linear[:: 1 + len(linear) // 20_000], [tail, 1 - tail]).tolist()
        return replace(
            self,
            sd=max(float(np.float32(sd)), least_sd, 1e-7),
            usual=(low, high),
            tail_weight=float(np.float32(tail_weight)),
        )

    def _winsorised(self, block: Block, linear: Array) -> tuple[Array, Array]:
        scale, residual = self._pearson(block, linear)
        winsorised = (residual / self.sd).clip(-self.bound, self.bound)
        return scale / math.sqrt(self._largest_working_weight), winsorised

    def by_row(self, block: Block) -> tuple[Array, Array]:
        """The roots of the working weights, up to 1, and the Pearson residuals, up to `bound`."""
        return self._winsorised(block, sum_of_products(self.predictor, block.values))

    def with_unusual(self, block: Block) -> tuple[Array, Array, Array, Array]:
        """`by_row`, the rows with an unusual prediction, and what it took from their residuals."""
        linear = sum_of_products(self.predictor, block.values)
        scale, residual = self._winsorised(block, linear)
        rows = np.flatnonzero((linear < self.usual[0]) | (linear > self.usual[1]))
        unfitted = self._winsorised(block.take(rows), linear[rows].clip(*self.usual))[1]
        return scale, residual, rows, self.tail_weight * (unfitted - residual[rows])


def damped(
    change: Array, terms: Sequence[Term], columns: Products, inputs: Array, information: Array
) -> Array:
    """A Newton step, cut short where it would move a term, or many of these rows, too far."""
    shares = np.ones(len(change))
    # No column is beyond 1, so most terms need no closer look.
    spans = spans_of(terms)
    bounds = np.add.reduceat(np.abs(change), [span.start for span in spans])
    for k in np.flatnonzero(bounds > tuning.MOST_MOVE).tolist():
        largest = np.abs(change[spans[k]] @ terms[k].bases[-1].tables).max()
        shares[spans[k]] /= max(largest / tuning.MOST_MOVE, 1)
    # Large moves may all but cancel. If cutting some is then worse than no step, all are cut alike.
    lost, whole = (
        np.float32(step @ information @ step) for step in ((1 - shares) * change, change)
    )
    change = change * (shares.min() if lost > whole + 1 else shares)
    moves = np.abs(sum_of_products(columns.collapsed(change), inputs))
    return change / max(np.quantile(moves, 0.99) / tuning.MOST_COMMON_MOVE, 1)
