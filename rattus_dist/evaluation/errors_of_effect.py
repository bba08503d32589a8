"""Which of some models is nearer the true effects: the R-loss, on the same rows."""

from functools import partial

import numpy as np

from rattus_dist.evaluation.half_samples import N_GROUPS, groups_of, replicates
from rattus_dist.evaluation.judged import Judged, Reader
from rattus_dist.inference.totals import Terms, Totals, summed
from rattus_dist.kernels.blocks import Block
from rattus_dist.kernels.compiled import Array


def _terms(read: Reader, averages: Array, block: Block) -> Terms:
    centred = ((block.arm == np.arange(read.n_arms)[:, None]) - read.chances(block))[1:]
    left, size = read.residuals(block) + sum(centred * read.predicted(block)), read.sizes(block)
    sums = [size * sum(centred**2)]
    for model, average in enumerate(averages):
        scores = read.scores(block, model)
        fitted = sum(centred * np.where(np.isnan(scores), average[:, None], scores))
        sums.append(size * fitted * (2 * left - fitted))
    yield groups_of(block.key), sums


def error_removed(rows: Judged) -> Array:
    """(models, replicates): how far each one's mean squared error is below that of predicting 0."""
    averages = np.vstack([one.contrasts.versus_control(one.average.effect) for one in rows.models])
    totals = Totals((N_GROUPS, 1 + len(averages)), partial(_terms, rows.read, averages))
    sums = replicates(summed(rows.blocks, [totals], "Comparing")[0])
    with np.errstate(all="ignore"):
        return (sums[:, 1:] / sums[:, :1]).T
