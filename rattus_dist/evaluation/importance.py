"""How much of the real variation in the effect a model finds through each feature.

It is half the rise in the effect's mean squared error when the feature takes another row's value.
That is 0 for a useless feature, however much the model uses it.
"""

from functools import partial

import numpy as np
import pandas as pd

from rattus_dist.engines.summations import Summation
from rattus_dist.evaluation.half_samples import N_GROUPS, groups_of, replicates
from rattus_dist.evaluation.judged import Judged, Reader
from rattus_dist.inference.balance import some_rows
from rattus_dist.inference.totals import Terms, Through, Totals
from rattus_dist.kernels.blocks import Block
from rattus_dist.kernels.compiled import Array
from rattus_dist.kernels.hashing import U64, chained
from rattus_dist.models.base import Model


class _CodeCounts(Summation):
    def __init__(self, read: Reader) -> None:
        self._read, self.shape = read, (read.n_features, 256)

    def add(self, block: Block, total: Array) -> None:
        total += [np.bincount(codes, minlength=256) for codes in self._read.codes(block)]


def _terms(model: Model, read: Reader, ends: Array, block: Block) -> Terms:
    """`ends` are each feature's counts, summed over its codes."""
    codes, size, groups = read.codes(block), read.sizes(block), groups_of(block.key)
    missed = read.robust_scores(block) - (effects := model.effects_for_scores(codes))
    for j, own in enumerate(codes.copy()):
        # Two draws half the rows apart take much of the chance out.
        drawn, moves = (chained(block.key, j) % U64(ends[j, -1])).astype(np.int64), []
        for shift in (0, ends[j, -1] // 2):
            codes[j] = np.searchsorted(ends[j], (drawn + shift) % ends[j, -1], "right")
            moves.append(effects - model.effects_for_scores(codes))
        codes[j], move = own, (moves[0] + moves[1]) / 2
        rise = sum(move * missed + (moves[0] ** 2 + moves[1] ** 2) / 4)
        yield groups * len(codes) + j, [size, size * rise, *(size * move), *(size * missed)]


def importances(rows: Judged, alpha: float, share: float = 1.0) -> pd.DataFrame:
    """Largest first, from a `share` of the rows."""
    model, read = rows.models[0], rows.read
    ends = rows.blocks.total(_CodeCounts(read), "Counting").cumsum(axis=1)
    shape = (N_GROUPS, read.n_features, 2 * read.n_arms)
    totals = Totals(shape, partial(_terms, model, read, ends))
    total = rows.blocks.total(Through(partial(some_rows, share), totals), "Weighing the features")
    sums = replicates(totals.floats(total))
    with np.errstate(all="ignore"):
        rises, moves, missed = np.split(sums[..., 1:] / sums[..., :1], [1, read.n_arms], axis=2)
    # An error in the average effect is no feature's doing.
    values = (rises[..., 0] - (moves * missed).sum(axis=2)) / model.n_contrasts
    index = pd.Index(model.binning.names, name="feature")
    frame = pd.DataFrame(rows.uncertainty(alpha).of(values), index)
    return frame.sort_values("value", ascending=False, kind="stable")
