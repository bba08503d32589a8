"""Everything that decides a fit, resolved from the parameters and the table's profile."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from rattus_dist.engines.layout import Work
from rattus_dist.growing.splitting import SplitRule
from rattus_dist.inference.contrasts import Contrasts
from rattus_dist.inference.resampling import Resampling
from rattus_dist.kernels.cells import Lanes
from rattus_dist.kernels.compiled import Array
from rattus_dist.kernels.draws import CLUSTER_GROUPS, NO_FOLD, Draws

Pruning = Literal["fixed", "refit"] | None
# Deeper nodes have few rows to save.
_MOST_SUBTRACTED_DEPTH = 8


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

    @property
    def subtracted_depth(self) -> int:
        """Down to which depth a node's histograms can give a child's. They must share features."""
        reads_all = self.rule.n_drawn == len(self.rule.is_categorical)
        return min(self.max_depth, _MOST_SUBTRACTED_DEPTH) if reads_all else 0

    @property
    def histograms_by_depth(self) -> Array:
        """The most nodes that one tree sums."""
        depths = np.arange(self.max_depth)
        return 2 ** (depths - ((depths > 0) & (depths < self.subtracted_depth)))

    def work(self, n_rows: int) -> Work:
        rule, n_trees = self.rule, self.resampling.n_trees * self.growers_per_tree
        share = self.resampling.fraction * self.train_frac
        most_nodes = 1 + int(n_rows * share) // (2 * rule.n_arms * rule.min_samples_leaf)
        n_nodes = int(self.histograms_by_depth.clip(max=most_nodes).sum())
        n_reads = (self.histograms_by_depth / 2 ** np.arange(self.max_depth)).sum()
        additions = n_trees * (1 + share * n_reads * rule.n_drawn)
        return Work(n_trees * n_nodes * rule.node_bytes, additions, n_trees)

    def draws(self, trees: range) -> Draws:
        numbers = np.repeat(np.asarray(trees), self.growers_per_tree)
        held_out = np.tile(np.arange(self.growers_per_tree) + NO_FOLD, len(trees))
        draws = self.resampling.draws(numbers, self.train_frac, self.n_folds)
        return draws._replace(held_out=held_out)
