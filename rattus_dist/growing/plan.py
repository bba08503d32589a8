"""Everything that decides a fit, resolved from the parameters and the table's profile."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from rattus_dist.growing.splitting import SplitRule
from rattus_dist.inference.contrasts import Contrasts
from rattus_dist.inference.resampling import Resampling
from rattus_dist.kernels.cells import Lanes
from rattus_dist.kernels.draws import CLUSTER_GROUPS, NO_FOLD, Draws, Stream, seeds, train_cut

Pruning = Literal["fixed", "refit"] | None


@dataclass(frozen=True)
class Plan:
    resampling: Resampling
    rule: SplitRule
    contrasts: Contrasts
    max_depth: int
    alpha: float
    train_frac: float
    n_folds: int
    pruning: Pruning
    min_samples_leaf_est: int
    precise_units: Lanes
    cluster_robust: bool
    """Whether leaves get cluster-robust errors. A forest's intervals do not use its leaves'."""
    histogram_bytes: int

    @property
    def growers_per_tree(self) -> int:
        """ "refit" grows each tree, then the same again without each fold."""
        return 1 + self.n_folds if self.pruning == "refit" else 1

    @property
    def slots(self) -> tuple[int, int]:
        """Into how many parts each half of a leaf is summed. Runs of the first are the folds."""
        if self.cluster_robust:
            return self.n_folds * -(-CLUSTER_GROUPS // self.n_folds), CLUSTER_GROUPS
        return self.n_folds, 1

    def draws(self, trees: range) -> Draws:
        numbers = np.repeat(np.asarray(trees), self.growers_per_tree)
        held_out = np.tile(np.arange(self.growers_per_tree) + NO_FOLD, len(trees))
        seed = self.resampling.seed
        return Draws(
            self.resampling.count_seeds[numbers],
            seeds(seed, Stream.HALVES, numbers),
            seeds(seed, Stream.FEATURES, numbers),
            held_out,
            self.resampling.count_cuts,
            train_cut(self.train_frac),
            self.n_folds,
        )
