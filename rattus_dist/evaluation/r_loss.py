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
    fits = []
    for model, average in enumerate(averages):
        scores = fields.scores(block, model)
        fits.append(sum(centred * np.where(np.isnan(scores), average[:, None], scores)))
    shared = sum(centred * averages[0][:, None])
    removed = (fit * (2 * residual - fit) for fit in (*fits, shared))
    varying = fits[0] - shared
    sums = [1, sum(centred**2), varying * (residual - shared), varying**2, *removed]
    yield groups_of(block.key), [weight * summand for summand in sums]


class RLoss:
    """One pass. Each figure is by replicate."""

    def __init__(self, rows: EvaluationRows) -> None:
        averages = np.vstack(
            [model.contrasts.versus_control(model.average.effect) for model in rows.models]
        )
        totals = Totals((N_GROUPS, 5 + len(averages)), partial(_summands, rows.fields, averages))
        sums = replicates(summed(rows.blocks, [totals], "Comparing")[0]).T
        weight, spread, products, squares = sums[:4]
        with np.errstate(all="ignore"):
            removed = sums[4:] / (weight if rows.profile.roles.is_dose else spread)
            self.slope = products / np.where(squares > 1e-12 * np.abs(sums[4]), squares, np.nan)
        """Of the true effects on the first model's, each less the average's. Ideally it is 1."""
        self.error_removed, self.by_average = removed[:-1], removed[-1]
        """By model, and by the first one's average: how far the mean squared error is below that
        of predicting 0. It is of the effects, or for a dose of the outcome."""
