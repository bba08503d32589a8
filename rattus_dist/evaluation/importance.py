"""Permutation importance: how much of the true variation a model finds through each feature.

Breiman (2001), "Random forests".

It is half the rise in the effect's mean squared error when the feature takes another row's value.
That is 0 for a useless feature, however much the model uses it.
"""

from functools import partial

import numpy as np
import pandas as pd

from rattus_dist.engines.summations import Summation
from rattus_dist.evaluation.fields import Fields
from rattus_dist.evaluation.half_samples import N_GROUPS, groups_of, replicates
from rattus_dist.evaluation.rows import EvaluationRows
from rattus_dist.inference.balance import some_rows
from rattus_dist.inference.totals import Summands, Through, Totals
from rattus_dist.kernels.blocks import Block
from rattus_dist.kernels.compiled import Array
from rattus_dist.kernels.hashing import U64, chained
from rattus_dist.models.base import Model
from rattus_dist.reading.binning import Binning


class _ValueCounts(Summation):
    """Of each feature's codes or level numbers, one feature after another."""

    def __init__(self, binning: Binning, fields: Fields) -> None:
        self._binning, self._fields = binning, fields
        self.ends = np.cumsum([one.n_values for one in binning.features])
        self.shape = (int(self.ends[-1]),)

    def add(self, block: Block, total: Array) -> None:
        codes = self._fields.codes(block)
        for j, own in enumerate(np.split(total, self.ends[:-1])):
            own += np.bincount(self._binning.values_of(codes, j), minlength=len(own))


def _summands(model: Model, fields: Fields, ends: list[Array], block: Block) -> Summands:
    """`ends` are each feature's counts, summed over its values."""
    codes, weight, groups = fields.codes(block), fields.sample_weights(block), groups_of(block.key)
    missed = fields.linearised(block) - (effects := model.effects_for_scores(codes))
    binning = model.binning
    for j, counts in enumerate(ends):
        # Two draws half the rows apart take much of the chance out.
        drawn, moves = (chained(block.key, j) % U64(counts[-1])).astype(np.int64), []
        own = binning.values_of(codes, j)
        for shift in (0, counts[-1] // 2):
            binning.set_values(
                codes, j, np.searchsorted(counts, (drawn + shift) % counts[-1], "right")
            )
            moves.append(effects - model.effects_for_scores(codes))
        binning.set_values(codes, j, own)
        move = (moves[0] + moves[1]) / 2
        rise = sum(move * missed + (moves[0] ** 2 + moves[1] ** 2) / 4)
        yield groups * len(ends) + j, [weight, weight * rise, *(weight * move), *(weight * missed)]


def importances(rows: EvaluationRows, alpha: float, share: float = 1.0) -> pd.DataFrame:
    """Largest first, from a `share` of the rows."""
    model, fields = rows.models[0], rows.fields
    counts = _ValueCounts(model.binning, fields)
    ends = list(map(np.cumsum, np.split(rows.blocks.total(counts, "Counting"), counts.ends[:-1])))
    shape = (N_GROUPS, len(ends), 2 * fields.n_arms)
    totals = Totals(shape, partial(_summands, model, fields, ends))
    total = rows.blocks.total(Through(partial(some_rows, share), totals), "Weighing the features")
    sums = replicates(totals.floats(total))
    with np.errstate(all="ignore"):
        rises, moves, missed = np.split(sums[..., 1:] / sums[..., :1], [1, fields.n_arms], axis=2)
    # An error in the average effect is no feature's doing.
    values = (rises[..., 0] - (moves * missed).sum(axis=2)) / model.n_contrasts
    index = pd.Index(model.binning.names, name="feature")
    frame = pd.DataFrame(rows.uncertainty(alpha).of(values), index)
    return frame.sort_values("value", ascending=False, kind="stable")
