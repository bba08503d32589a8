"""A fit's average effect: the AIPW scores of all rows, with errors by row or by cluster."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from rattus_dist.engines.passes import Blocks
from rattus_dist.engines.summations import Summation
from rattus_dist.errors import DataError
from rattus_dist.inference.aipw import AipwScores
from rattus_dist.inference.contrasts import Contrasts
from rattus_dist.inference.estimation import ArmCells, Estimates, estimate
from rattus_dist.inference.totals import Summands, Through, Totals, measured
from rattus_dist.inference.treatment import Treatment
from rattus_dist.kernels.blocks import Block, OfBlock
from rattus_dist.kernels.cells import Scale
from rattus_dist.kernels.draws import CLUSTER_GROUPS, draw_groups


@dataclass(frozen=True)
class AverageEffect:
    treatment: Treatment
    cluster: str | None
    seed: np.uint64
    sample_weight_of: OfBlock
    only: Callable[[Block], Block] | None
    """Gives the rows that count."""

    def of(
        self,
        blocks: Blocks,
        scale: Scale,
        contrasts: Contrasts,
        effects: OfBlock | None,
        largest: float | None = None,
    ) -> Estimates:
        """The blocks hold what the baseline left. Without `effects`, the prediction is 0.

        The scores' residuals go into cells, which give their errors as they give a leaf's. A bound
        on the effects, `largest`, saves a pass.
        """
        sums: list[Summation] = []
        if effects is not None:
            blocks = blocks.mapped(partial(self._with_residuals, effects))
            scale = measured(blocks, scale) if largest is None else scale.widened(2 * largest)
            summands = partial(self._predictions, effects, contrasts)
            sums = [predictions := Totals((CLUSTER_GROUPS, contrasts.n_arms), summands)]
        units, n_groups = scale.units(precise=True), CLUSTER_GROUPS if self.cluster else 1
        sums.append(ArmCells(n_groups, self.seed, contrasts.n_arms, units))
        sums = sums if self.only is None else [Through(self.only, one) for one in sums]
        *predicted, cells = map(np.concatenate, blocks.run(sums, "Averaging"))
        gaps = estimate(cells[None], units, contrasts, least=1)
        if np.isnan(gaps.se).any():
            unit = f"clusters of {self.cluster!r}" if self.cluster else "rows that overlap"
            raise DataError(f"This model needs several {unit} in each arm.")
        if not predicted:
            return gaps
        weights, totals = np.split(predictions.floats(predicted[0]), [1], axis=1)
        mean, n_filled = totals.sum(axis=0) / weights.sum(), int(np.count_nonzero(weights))
        variance = (((totals - weights * mean) / weights.sum()) ** 2).sum(axis=0)
        variance *= n_filled / max(n_filled - 1, 1)
        return gaps._replace(effect=gaps.effect + mean, se=np.sqrt(gaps.se**2 + variance))

    def _scores(self, effects: OfBlock, block: Block) -> AipwScores:
        return self.treatment.scores(block, self.sample_weight_of(block), effects(block))

    def _with_residuals(self, effects: OfBlock, block: Block) -> Block:
        return replace(block, outcome=self._scores(effects, block).residual)

    def _predictions(self, effects: OfBlock, contrasts: Contrasts, block: Block) -> Summands:
        scores = self._scores(effects, block)
        predicted = contrasts.effects(np.pad(scores.predicted, ((1, 0), (0, 0))).T).T
        groups = draw_groups(block.key, self.seed, CLUSTER_GROUPS)
        yield groups, [scores.sample_weight, *(scores.sample_weight * predicted)]
