"""The doubly robust average effect: the mean prediction, plus the arms' gap in what it missed."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from rattus_dist.engines.passes import Blocks
from rattus_dist.engines.summations import Summation
from rattus_dist.errors import DataError
from rattus_dist.inference.contrasts import Contrasts
from rattus_dist.inference.estimation import ArmCells, Estimates, estimate
from rattus_dist.inference.totals import Terms, Through, Totals, measured
from rattus_dist.kernels.blocks import Block
from rattus_dist.kernels.cells import Scale
from rattus_dist.kernels.compiled import Array
from rattus_dist.kernels.draws import CLUSTER_GROUPS, draw_groups


def own_effects(effects: Array, shares: Array, arm: Array) -> Array:
    """What each row's arm adds to a baseline that is the mean over arms with these `shares`."""
    return sum(((arm == k) - shares[k]) * one for k, one in enumerate(effects, 1))  # type: ignore[return-value]


@dataclass(frozen=True)
class Averaging:
    shares: Array
    """Of the arms in the baseline."""
    cluster: str | None
    seed: np.uint64
    size_of: Callable[[Block], Array]
    """Each row's weight in the population, which the propensity has no part in."""
    only: Callable[[Block], Block] | None
    """Gives the rows that count."""

    def average(
        self,
        blocks: Blocks,
        scale: Scale,
        contrasts: Contrasts,
        effects: Callable[[Block], Array] | None,
    ) -> Estimates:
        """The blocks hold what the baseline left. Without `effects`, the prediction is 0."""
        sums: list[Summation] = []
        if effects is not None:
            blocks = blocks.mapped(partial(self._less_effects, effects))
            scale = measured(blocks, scale)
            terms = partial(self._predicted, effects, contrasts)
            sums = [predicted := Totals((CLUSTER_GROUPS, contrasts.n_arms), terms)]
        units, n_groups = scale.units(precise=True), CLUSTER_GROUPS if self.cluster else 1
        sums.append(ArmCells(n_groups, self.seed, contrasts.n_arms, units))
        sums = sums if self.only is None else [Through(self.only, one) for one in sums]
        *of_effects, cells = map(np.concatenate, blocks.run(sums, "Averaging"))
        missed = estimate(cells[None], units, contrasts, least=1)
        if np.isnan(missed.se).any():
            unit = f"clusters of {self.cluster!r}" if self.cluster else "rows that overlap"
            raise DataError(f"This model needs several {unit} in each arm.")
        if not of_effects:
            return missed
        sizes, totals = np.split(predicted.floats(of_effects[0]), [1], axis=1)
        mean, n_filled = totals.sum(axis=0) / sizes.sum(), int(np.count_nonzero(sizes))
        variance = (((totals - sizes * mean) / sizes.sum()) ** 2).sum(axis=0)
        variance *= n_filled / max(n_filled - 1, 1)
        return missed._replace(effect=missed.effect + mean, se=np.sqrt(missed.se**2 + variance))

    def _less_effects(self, effects: Callable[[Block], Array], block: Block) -> Block:
        own = own_effects(effects(block), self.shares, block.arm)
        return replace(block, outcome=block.outcome - own)

    def _predicted(
        self, effects: Callable[[Block], Array], contrasts: Contrasts, block: Block
    ) -> Terms:
        means, size = np.pad(effects(block), ((1, 0), (0, 0))), self.size_of(block)
        groups = draw_groups(block.key, self.seed, CLUSTER_GROUPS)
        yield groups, [size, *(size * contrasts.effects(means.T).T)]
