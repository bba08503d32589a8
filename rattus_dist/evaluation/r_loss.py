"""Which of some models is nearer the true effects: the R-loss, on the same rows."""

from functools import partial

import numpy as np

from rattus_dist.evaluation.fields import Fields
from rattus_dist.evaluation.half_samples import N_GROUPS, groups_of, replicates
from rattus_dist.evaluation.rows import EvaluationRows
from rattus_dist.inference.totals import Summands, Totals, summed
from rattus_dist.kernels.blocks import Block
from rattus_dist.kernels.compiled import Array


def _summands(fields: Fields, averages: Array, block: Block) -> Summands:
    centred = ((block.arm == np.arange(fields.n_arms)[:, None]) - fields.propensities(block))[1:]
    aipw = fields.aipw(block)
    residual, weight = aipw.residual + sum(centred * aipw.predicted), aipw.sample_weight
    sums = [weight * sum(centred**2)]
    for model, average in enumerate(averages):
        scores = fields.scores(block, model)
        fitted = sum(centred * np.where(np.isnan(scores), average[:, None], scores))
        sums.append(weight * fitted * (2 * residual - fitted))
    yield groups_of(block.key), sums


def error_removed(rows: EvaluationRows) -> Array:
    """(models, replicates): how far each one's mean squared error is below that of predicting 0."""
    averages = np.vstack([one.contrasts.versus_control(one.average.effect) for one in rows.models])
    totals = Totals((N_GROUPS, 1 + len(averages)), partial(_summands, rows.fields, averages))
    sums = replicates(summed(rows.blocks, [totals], "Comparing")[0])
    with np.errstate(all="ignore"):
        return (sums[:, 1:] / sums[:, :1]).T
