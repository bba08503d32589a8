"""The last pass: cells by leaf, half and fold, which are enough to prune and to estimate."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise, starmap

import numpy as np

from rattus_dist.engines.summations import TreeSummation
from rattus_dist.growing.plan import Plan
from rattus_dist.growing.pruning import prune_fixed, prune_refit
from rattus_dist.inference.balance import imbalance
from rattus_dist.inference.estimation import Estimates, estimate
from rattus_dist.kernels.blocks import Block
from rattus_dist.kernels.cells import Lanes, fill_terms, summarise
from rattus_dist.kernels.compiled import CHUNK, Array, kernel
from rattus_dist.kernels.draws import Draws, draw_counts, draw_slots
from rattus_dist.kernels.hashing import U64
from rattus_dist.kernels.routing import Router, route, router_of
from rattus_dist.kernels.trees import LEAF, Trees
from rattus_dist.kernels.vectors import add_term, nonzero


class LeafCells(TreeSummation):
    """Sums (nodes, slots, arms, lanes), of which only the leaves get rows."""

    def __init__(
        self, trees: Trees, draws: Draws, slots: tuple[int, int], n_arms: int, units: Lanes
    ) -> None:
        self._router, self._draws, self._slots, self._units = router_of(trees), draws, slots, units
        self._trees = np.arange(len(trees))
        self.shape = (len(trees.feature), sum(slots), n_arms, len(units))

    def add(self, block: Block, total: Array) -> None:
        columns = (block.values, block.arm, block.outcome, block.weight, block.key)
        _add_block(
            columns, self._draws, self._router, self._trees, self._slots[0], self._units, total
        )


@kernel
def _add_block(
    block: tuple[Array, ...],
    draws: Draws,
    router: Router,
    trees: Array,
    n_training: int,
    units: Lanes,
    total: Array,
) -> None:
    codes, arm, outcome, weight, key = block
    _, n_slots, n_arms, n_lanes = total.shape
    counts, swept = np.empty(CHUNK, np.uint8), np.empty(CHUNK, np.uint8)
    positions, slots = np.empty(CHUNK, np.uint16), np.empty(CHUNK, np.uint32)
    leaves, terms = np.empty(CHUNK, np.uint32), np.empty(CHUNK * n_lanes, np.int64)
    for tree in trees:
        cells = total[router.starts[tree] :].reshape(-1)
        for first in range(0, len(key), CHUNK):
            part = slice(first, first + CHUNK)
            keys, arms = key[part], arm[part]
            draw_counts(keys, draws.count_seeds[tree], draws.count_cuts, counts)
            draw_slots(keys, draws, tree, n_training, n_slots - n_training, slots)
            for i in range(len(keys)):
                slots[i] = slots[i] * n_arms + arms[i]
            rows = nonzero(counts[: len(keys)], positions)
            route(router, tree, codes, first, rows, swept[: len(keys)], leaves)
            fill_terms(outcome[part], weight[part], rows, counts, units, terms)
            for j in range(len(rows)):
                cell = U64(leaves[j]) * U64(n_slots * n_arms) + slots[rows[j]]
                add_term(cells, (cell,), terms, j, units)


@dataclass(frozen=True, eq=False)
class HonestTrees:
    """Pruned trees with an estimate for every node."""

    trees: Trees
    estimates: Estimates
    imbalance: Array
    """(trees, 2): a chi-square for unequal shares of the arms across leaves, and its df."""

    @classmethod
    def joined(cls, parts: Sequence["HonestTrees"]) -> "HonestTrees":
        return cls(
            Trees.joined([part.trees for part in parts]),
            Estimates(*map(np.concatenate, zip(*(part.estimates for part in parts)))),
            np.concatenate([part.imbalance for part in parts]),
        )


class PruneAndEstimate(LeafCells):
    def __init__(self, grown: Trees, draws: Draws, plan: Plan) -> None:
        super().__init__(grown, draws, plan.slots, plan.rule.n_arms, plan.precise_units)
        self._grown, self._plan = grown, plan

    def cut_points(self) -> Array:
        return self._grown.starts[:: self._plan.growers_per_tree]

    def finish(self, first: int, total: Array) -> HonestTrees:
        plan, n_training, per_tree = self._plan, self._slots[0], self._plan.growers_per_tree
        grown = self._grown.select(
            *np.searchsorted(self._grown.starts, [first, first + len(total)])
        )
        cells = grown.sum_up(total.copy())
        estimation = summarise(cells[:, n_training:].sum(axis=1), self._units)
        by_fold = cells[:, :n_training].reshape(len(cells), plan.n_folds, -1, *cells.shape[2:])
        by_fold = by_fold.sum(axis=2)

        spans = list(starmap(slice, pairwise(grown.starts)))
        unequal = [
            imbalance(
                estimation.weight[span], estimation.effective_n[span], grown.feature[span] == LEAF
            )
            for span in spans[::per_tree]
        ]
        kept = self._kept(grown, by_fold, estimation.n[grown.starts[:-1]].sum(axis=1))
        if plan.cluster_robust:
            kept &= self._have_clusters(grown, cells[:, :n_training])
        pruned, nodes = grown.pruned(kept)
        if per_tree > 1:
            nodes = nodes[pruned.tree_of % per_tree == 0]
            pruned = Trees.joined(
                [pruned.select(t, t + 1) for t in range(0, len(pruned), per_tree)]
            )
        estimates = estimate(
            cells[nodes, n_training:], self._units, plan.contrasts, plan.min_samples_leaf_est
        )
        return HonestTrees(pruned, estimates, np.array(unequal))

    def _kept(self, grown: Trees, by_fold: Array, n_estimation: Array) -> Array:
        plan, per_tree = self._plan, self._plan.growers_per_tree
        if plan.pruning is None or not len(grown.splits):
            return np.ones(len(grown.splits), bool)
        if plan.pruning == "fixed":
            return prune_fixed(grown, by_fold, self._units, n_estimation, plan.contrasts)
        kept, cells = np.zeros(len(grown.splits), bool), np.split(by_fold, grown.starts[1:-1])
        for tree in np.flatnonzero(grown.sizes[::per_tree] > 1) * per_tree:
            family = [grown.select(grower, grower + 1) for grower in range(tree, tree + per_tree)]
            kept[grown.tree_of[grown.splits] == tree] = prune_refit(
                family,
                cells[tree : tree + per_tree],
                self._units,
                n_estimation[[tree]],
                plan.contrasts,
            )
        return kept

    def _have_clusters(self, trees: Trees, training: Array) -> Array:
        """The splits whose children can expect enough clusters for an estimate.

        It is judged on the training half, which keeps the tree honest; the factor 2 is a margin.
        """
        fewest = (summarise(training, self._units).n > 0).sum(axis=1).min(axis=1).astype(float)
        smaller = np.minimum(fewest[trees.left_children], fewest[trees.left_children + 1])
        return trees.least_on_path(smaller) >= 2 * self._plan.min_samples_leaf_est
