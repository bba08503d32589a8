"""The mean of all rows' curves: that of the held-out predictions, corrected by their residuals.

The correction regresses the residuals on the centred functions of the dose, as in Robinson (1988),
"Root-N-consistent semiparametric regression". Nothing in it is shrunk or winsorised.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from rattus_dist import tuning
from rattus_dist.engines.passes import Blocks
from rattus_dist.errors import DataError
from rattus_dist.inference.dose_basis import mixed
from rattus_dist.inference.totals import Summands, Totals, summed
from rattus_dist.kernels.blocks import Block, OfBlock
from rattus_dist.kernels.compiled import Array
from rattus_dist.kernels.draws import CLUSTER_GROUPS, draw_groups


class AverageCurve(NamedTuple):
    """On some functions of the dose."""

    coefficients: Array
    covariance: Array
    df: float

    def along(self, contrasts: Array) -> tuple[Array, Array]:
        """For (any, functions): the effects and their standard errors."""
        variances = (mixed(contrasts, self.covariance) * contrasts).sum(axis=1)
        return mixed(contrasts, self.coefficients), np.sqrt(variances.clip(0))


def _summands(centred_of: OfBlock, effects_of: OfBlock, seed: np.uint64, block: Block) -> Summands:
    centred, effects, weight = centred_of(block), effects_of(block), block.weights
    residual = block.outcome - sum(centred * effects)
    groups = draw_groups(block.key, seed, CLUSTER_GROUPS)
    yield (
        groups,
        [weight, weight * residual, *weight * np.vstack([effects, centred, centred * residual])],
    )


def average_curve(
    blocks: Blocks,
    sample: Block,
    centred_of: Callable[[Block], Array],
    effects_of: OfBlock,
    rotation: Array,
    seed: np.uint64,
) -> AverageCurve:
    """One pass over what the baseline left.

    `rotation` made these functions from ones that bend ever more. The correction stops a little
    beyond the last of those that the rows show, so a straight curve gets no wiggles.
    """
    size, centred = len(rotation), rotation.T @ centred_of(sample)
    totals = Totals(
        (CLUSTER_GROUPS, 2 + 3 * size), partial(_summands, centred_of, effects_of, seed)
    )
    (sums,) = summed(blocks, [totals], "Averaging")
    weights, left, *parts = np.split(sums[sums[:, 0] > 0], [1, 2, 2 + size, 2 + 2 * size], axis=1)
    if len(weights) <= 2 * size:
        raise DataError(f"This model needs over {2 * size} clusters; there are {len(weights)}.")
    predicted, of_centred, scores = (one @ rotation for one in parts)
    scores = scores - of_centred * left.sum() / weights.sum()
    information = np.atleast_2d(np.cov(centred, aweights=sample.weights, bias=True))
    shares = weights / weights.sum()

    def corrected(n_kept: int) -> tuple[Array, Array]:
        by_group = predicted / weights.sum()
        inverse = np.linalg.pinv(information[:n_kept, :n_kept], 1e-8)
        by_group[:, :n_kept] += scores[:, :n_kept] @ inverse / weights.sum()
        # As among few clusters elsewhere (CR2).
        pulls = (by_group - shares * by_group.sum(axis=0)) / np.sqrt(1 - shares)
        return by_group.sum(axis=0), pulls.T @ pulls

    means, covariance = corrected(size)
    shown = np.flatnonzero(means**2 > tuning.T2_OF_A_BEND * covariance.diagonal())
    means, covariance = corrected(shown.max(initial=0) + 1 + tuning.BENDS_BEYOND)
    found = rotation @ means, rotation @ covariance @ rotation.T, 1 / (shares**2).sum() - 1
    means, covariance, df = (np.asarray(one, np.float32).astype(float) for one in found)
    return AverageCurve(means, covariance, float(df.clip(1)))
