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
from rattus_dist.inference.treatment import DiscreteTreatment
from rattus_dist.kernels.blocks import Block, OfBlock
from rattus_dist.kernels.cells import Lanes, Scale
from rattus_dist.kernels.compiled import Array
from rattus_dist.kernels.draws import CLUSTER_GROUPS, draw_groups
from rattus_dist.reading.trimming import Trimming


@dataclass(frozen=True)
class AverageEffect:
    treatment: DiscreteTreatment
    clusters: str
    """In words, or empty if the rows are independent."""
    seed: np.uint64
    weights_of: Callable[[Block], tuple[Array, Array]]
    """Gives the user's weights, and any chances that the rows are still to be trimmed by."""
    trimming: Trimming

    def estimate(
        self,
        blocks: Blocks,
        scale: Scale,
        contrasts: Contrasts,
        effects: OfBlock,
        largest: float | None = None,
        by_arm: bool = False,
    ) -> Estimates:
        """The blocks hold what the baseline left. With `by_arm`, each arm is trimmed apart.

        The scores' residuals go into cells, which give their errors as they give a leaf's. A bound
        on the effects, `largest`, saves a pass.
        """
        blocks, n_arms = blocks.mapped(partial(self._scored, effects)), contrasts.n_arms
        scale = measured(blocks, scale) if largest is None else scale.widened(3 * largest)
        units, views = scale.units(precise=True), [partial(self._together, n_arms)]
        if by_arm:
            views = [partial(self._pair, n_arms, arm) for arm in range(1, n_arms)]
            contrasts = Contrasts(2)
        predictions = Totals(
            (CLUSTER_GROUPS, contrasts.n_arms), partial(self._predicted, contrasts)
        )
        cells = ArmCells(
            CLUSTER_GROUPS if self.clusters else 1, self.seed, contrasts.n_arms + 1, units
        )
        sums: list[Summation] = [
            Through(view, summation) for view in views for summation in (predictions, cells)
        ]
        totals = list(map(np.concatenate, blocks.run(sums, "Averaging")))
        parts = [
            self._estimates(predictions.floats(predicted), arm_cells[:, :-1], units, contrasts)
            for predicted, arm_cells in zip(totals[::2], totals[1::2])
        ]
        return _side_by_side(parts) if by_arm else parts[0]

    def _estimates(
        self, predicted: Array, cells: Array, units: Lanes, contrasts: Contrasts
    ) -> Estimates:
        gaps = estimate(cells[None], units, contrasts, least=1)
        if np.isnan(gaps.se).any():
            unit = self.clusters or "rows that overlap"
            raise DataError(f"This model needs several {unit} in each arm.")
        weights, totals = np.split(predicted, [1], axis=1)
        mean, n_filled = totals.sum(axis=0) / weights.sum(), int(np.count_nonzero(weights))
        variance = (((totals - weights * mean) / weights.sum()) ** 2).sum(axis=0)
        variance *= n_filled / max(n_filled - 1, 1)
        return gaps._replace(effect=gaps.effect + mean, se=np.sqrt(gaps.se**2 + variance))

    def _scored(self, effects: OfBlock, block: Block) -> Block:
        """Its values are the user's weight, the predicted effects, and any chances."""
        sample_weight, chances = self.weights_of(block)
        scores = self.treatment.scores(block, sample_weight, effects(block))
        values = np.vstack([sample_weight, scores.predicted, *chances])
        return replace(block, values=values, outcome=scores.residual)

    def _together(self, n_arms: int, block: Block) -> Block:
        if len(block.values) == n_arms:
            return block
        return block.take(np.flatnonzero(~self.trimming.are_extreme(block.values[n_arms:])))

    def _pair(self, n_arms: int, arm: int, block: Block) -> Block:
        """As if there were one treated arm. The others' rows, as arm 2, give only predictions."""
        (sample_weight,), predicted, chances = np.split(block.values, [1, n_arms])
        scores = AipwScores(block.arm, sample_weight, block.weight, block.outcome, predicted)
        scores = scores.towards(arm, chances, self.trimming)
        pair = replace(
            block,
            values=np.vstack([scores.sample_weight, scores.predicted[arm - 1]]),
            arm=np.select([block.arm == 0, block.arm == arm], [0, 1], 2).astype(np.uint8),
            outcome=scores.residual,
            weight=scores.ipw,
        )
        return pair.take(np.flatnonzero(self.trimming.comparable(chances)[arm - 1]))

    def _predicted(self, contrasts: Contrasts, block: Block) -> Summands:
        weight, predicted = block.values[0], block.values[1 : contrasts.n_arms]
        predicted = contrasts.effects(np.pad(predicted, ((1, 0), (0, 0))).T).T
        yield draw_groups(block.key, self.seed, CLUSTER_GROUPS), [weight, *(weight * predicted)]


def _side_by_side(pairs: list[Estimates]) -> Estimates:
    """The control's own figures are those of the pair that has most of it."""
    fullest = max(pairs, key=lambda pair: pair.n[0, 0])
    n, variances, *of_contrasts = (np.hstack(field) for field in zip(*pairs))
    return Estimates(
        np.column_stack([fullest.n[:, 0], n[:, 1::2]]),
        np.column_stack([fullest.arm_variance[:, 0], variances[:, 1::2]]),
        *of_contrasts,
    )
