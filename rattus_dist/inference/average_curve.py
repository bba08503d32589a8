"""The mean of all rows' curves: that of the held-out predictions, corrected by their residuals.

The correction regresses the residuals on the centred functions of the dose, as in Robinson (1988),
"Root-N-consistent semiparametric regression". Nothing in it is shrunk or winsorised.

Where doses were chosen, each part of a curve is seen on other rows. So what the model missed may
also follow some *modifiers*, which have a mean of 0 over all rows.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from rattus_dist import tuning
from rattus_dist.engines.passes import Blocks
from rattus_dist.errors import DataError
from rattus_dist.inference.dose_basis import mixed
from rattus_dist.inference.totals import Summands, Totals, summed
from rattus_dist.kernels.blocks import Block, OfBlock
from rattus_dist.kernels.compiled import Array
from rattus_dist.kernels.draws import CLUSTER_GROUPS, draw_groups
from rattus_dist.kernels.products import Factor

_LEAST_CLUSTERS = 10


class AverageCurve(NamedTuple):
    """On some functions of the dose."""

    coefficients: Array
    covariance: Array
    df: float

    def along(self, contrasts: Array) -> tuple[Array, Array]:
        """For (any, functions): the effects and their standard errors."""
        variances = (mixed(contrasts, self.covariance) * contrasts).sum(axis=1)
        return mixed(contrasts, self.coefficients), np.sqrt(variances.clip(0))

    def widened(self, error: Array) -> "AverageCurve":
        """By one more source of error, which moves each coefficient so far."""
        return self._replace(covariance=self.covariance + np.outer(error, error))


def _regressors(centred: Array, modifiers: list[Factor], block: Block) -> Array:
    modified = (centred * table.take(block.values[at]) for at, table in modifiers)
    return np.vstack([centred, *modified, np.ones(len(block))])


def _summands(
    centred_of: OfBlock, effects_of: OfBlock, modifiers: list[Factor], seed: np.uint64, block: Block
) -> Summands:
    centred, effects = centred_of(block), effects_of(block)
    scores = _regressors(centred, modifiers, block) * (block.outcome - sum(centred * effects))
    groups = draw_groups(block.key, seed, CLUSTER_GROUPS)
    yield groups, block.weights * np.vstack([np.ones(len(block)), effects, scores])


def average_curve(
    blocks: Blocks,
    sample: Block,
    centred_of: OfBlock,
    effects_of: OfBlock,
    modifiers: list[Factor],
    rotation: Array,
    seed: np.uint64,
) -> AverageCurve:
    """One pass over what the baseline left.

    `rotation` made these functions from ones that bend ever more. The correction stops a little
    beyond the last of those that the rows show, so a straight curve gets no wiggles.
    """
    size, regressors = len(rotation), _regressors(centred_of(sample), modifiers, sample)
    summands = partial(_summands, centred_of, effects_of, modifiers, seed)
    totals = Totals((CLUSTER_GROUPS, 1 + size + len(regressors)), summands)
    (sums,) = summed(blocks, [totals], "Averaging")
    if len(sums := sums[sums[:, 0] > 0] / sums[:, 0].sum()) < _LEAST_CLUSTERS:
        raise DataError(f"This model needs {_LEAST_CLUSTERS} clusters; there are {len(sums)}.")
    shares, predicted, scores = np.split(sums, [1, 1 + size], axis=1)
    back = block_diag(*[rotation] * (1 + len(modifiers)), 1)
    regressors, scores = back.T @ regressors, scores @ back
    information = (regressors * sample.weights) @ regressors.T / sample.weights.sum()

    # Where a modifier's rows saw only some doses, they get the correction that all rows share.
    is_modified = (np.arange(len(regressors)) >= size) & (
        np.arange(len(regressors)) < len(regressors) - 1
    )
    information += np.diag(
        is_modified * tuning.MODIFIER_RIDGE * information.diagonal()[:size].max()
    )

    def corrected(n_kept: int) -> tuple[Array, Array]:
        is_kept = np.arange(len(regressors)) % size < n_kept
        inverse = np.linalg.pinv(information * np.outer(is_kept, is_kept), 1e-8)
        by_group = predicted @ rotation + scores @ inverse[:, :size]
        # As among few clusters elsewhere (CR2).
        pulls = (by_group - shares * by_group.sum(axis=0)) / np.sqrt(1 - shares)
        return by_group.sum(axis=0), pulls.T @ pulls

    means, covariance = corrected(size)
    shown = np.flatnonzero(means**2 > tuning.T2_OF_A_BEND * covariance.diagonal())
    means, covariance = corrected(shown.max(initial=0) + 1 + tuning.BENDS_BEYOND)
    covariance *= tuning.BAND_IF_CHOSEN**2 if modifiers else 1
    unrounded = rotation @ means, rotation @ covariance @ rotation.T, 1 / (shares**2).sum() - 1
    means, covariance, df = (np.asarray(field, np.float32).astype(float) for field in unrounded)
    return AverageCurve(means, covariance, float(df.clip(1)))
