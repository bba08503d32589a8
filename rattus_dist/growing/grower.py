"""The main loop: all trees grow one deeper in each pass.

Where every node reads every feature, only the smaller child of a split is summed. The other is
its parent less that one, which is exact because the sums are integers.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from rattus_dist.engines.passes import Cache, Passes
from rattus_dist.growing.histograms import Histograms, Relatives
from rattus_dist.growing.plan import Plan
from rattus_dist.growing.splitting import Splits
from rattus_dist.kernels.compiled import Array
from rattus_dist.kernels.draws import Draws
from rattus_dist.kernels.hashing import chained
from rattus_dist.kernels.trees import LEAF, Trees


@dataclass(frozen=True)
class _Frontier:
    """Some trees and their open leaves. The arrays have a row for each histogram to be summed."""

    depth: int
    trees: Trees
    draws: Draws
    first_tree: int
    nodes: Array
    """(rows, 1), or (rows, 2): the node that is summed, and the sibling that follows from it."""
    keys: Array
    """Like `nodes`. A key is a hash of its node's path, so it ignores what else has been split."""
    parents: Array
    """Their labels."""

    @property
    def labels(self) -> Array:
        """For `nodes`, numbers that stay the same as the trees grow and are taken apart."""
        trees, nodes = self.trees, self.nodes
        return (self.first_tree + trees.tree_of[nodes] << 32) + nodes - trees.root_of[nodes]

    def batches(self, most_rows: int) -> Iterator["_Frontier"]:
        """Runs of whole trees, each within `most_rows` unless it is a single tree."""
        ends = np.searchsorted(self.nodes[:, 0], self.trees.starts)
        n_batches = -(-len(self.nodes) // most_rows)
        share = min(most_rows, -(-len(self.nodes) // n_batches) + np.diff(ends).max())
        first = 0
        while first < len(self.trees):
            stop = max(first + 1, int(np.searchsorted(ends, ends[first] + share, "right")) - 1)
            rows = slice(ends[first], ends[stop])
            yield _Frontier(
                self.depth,
                self.trees.select(first, stop),
                self.draws.select(slice(first, stop)),
                self.first_tree + first,
                self.nodes[rows] - self.trees.starts[first],
                self.keys[rows],
                self.parents[rows],
            )
            first = stop


def grow(passes: Passes, plan: Plan, draws: Draws) -> Trees:
    n_trees = len(draws.held_out)
    roots = np.arange(n_trees)[:, None]
    frontier = _Frontier(
        0, Trees.roots(n_trees), draws, 0, roots, draws.feature_seeds[:, None], roots
    )
    widest = min(n_trees * plan.histograms_by_depth[-1:].sum(), _rows_per_pass(passes, plan))
    return _grown(
        passes, plan, frontier, passes.empty_cache(int(widest) * plan.rule.node_bytes), True
    )


def _rows_per_pass(passes: Passes, plan: Plan) -> int:
    return passes.n_replicas * max(1, plan.histogram_bytes // plan.rule.node_bytes)


def _grown(passes: Passes, plan: Plan, frontier: _Frontier, cache: Cache, is_last: bool) -> Trees:
    """Depth first, so that few parents wait. The cache's last reader releases it."""
    most_rows = _rows_per_pass(passes, plan)
    caches = frontier.depth + 1 < plan.subtracted_depth and cache.may_be_relayed
    if caches and len(frontier.nodes) > most_rows and len(frontier.trees) > 1:
        batches = list(frontier.batches(most_rows))
        return Trees.joined(
            [
                _grown(passes, plan, batch, cache, is_last and batch is batches[-1])
                for batch in batches
            ]
        )

    caches &= len(frontier.nodes) <= most_rows
    parts: list[Splits] = []
    own_cache = Cache(cache.on_workers)
    for first in range(0, len(frontier.nodes) * (frontier.depth < plan.max_depth), most_rows):
        rows = np.arange(first, min(first + most_rows, len(frontier.nodes)))
        shares = np.array_split(rows, min(passes.n_replicas, len(rows)))
        summations = [_histograms(frontier, share, plan, caches) for share in shares]
        label = f"Growing depth {frontier.depth + 1} of {plan.max_depth}"
        if caches or frontier.nodes.shape[1] > 1:
            by_share, own_cache = passes.relay(summations, label, cache, caches)
        else:
            by_share = passes.run(summations, label)
        parts += (part for of_share in by_share for part in of_share)
    if is_last:
        cache.release()
    if not parts:
        return frontier.trees
    children = _split(frontier, Splits(*map(np.concatenate, zip(*parts))), plan, caches)
    return _grown(passes, plan, children, own_cache, True)


def _histograms(frontier: _Frontier, rows: Array, plan: Plan, caches: bool) -> Histograms:
    has_siblings = frontier.nodes.shape[1] > 1
    relatives = Relatives(
        frontier.parents[rows].tolist() if has_siblings else [],
        frontier.labels[rows] if caches else None,
    )
    nodes, keys = frontier.nodes[rows, 0], frontier.keys[rows, 0]
    return Histograms(frontier.trees, frontier.draws, nodes, keys, plan.rule, relatives)


def _split(frontier: _Frontier, splits: Splits, plan: Plan, in_pairs: bool) -> _Frontier:
    """The next frontier. `splits` follow the nodes row by row."""
    made = np.flatnonzero((splits.feature != LEAF) & _are_significant(splits, plan.alpha))
    made = made[np.argsort(frontier.nodes.ravel()[made])]
    splits, sides = Splits(*(field[made] for field in splits)), np.arange(2)
    trees, left = frontier.trees.split(
        frontier.nodes.ravel()[made], splits.feature, splits.left_codes, splits.statistic
    )
    nodes, keys = left[:, None] + sides, chained(frontier.keys.ravel()[made, None], sides)
    is_open = splits.n_rows.min(axis=2) >= 2 * plan.rule.min_samples_leaf
    parents = np.repeat(frontier.labels.ravel()[made, None], 2, axis=1)
    if in_pairs:  # A closed sibling is searched in vain, which is cheaper than summing the other.
        smaller_first = np.argsort(splits.n_rows.sum(axis=2), axis=1, kind="stable")
        nodes, keys, parents = (
            np.take_along_axis(pairs, smaller_first, 1)[is_open.any(axis=1)]
            for pairs in (nodes, keys, parents)
        )
    else:
        nodes, keys, parents = (pairs[is_open][:, None] for pairs in (nodes, keys, parents))
    depth = frontier.depth + 1
    return replace(
        frontier, depth=depth, trees=trees, nodes=nodes, keys=keys, parents=parents[:, 0]
    )


def _are_significant(splits: Splits, alpha: float) -> Array:
    if alpha >= 1:
        return np.ones(len(splits.statistic), bool)
    n_arms = splits.n_rows.shape[2]
    error_df = splits.n_rows.sum(axis=(1, 2)) - 2 * n_arms
    return special.fdtrc(n_arms - 1, error_df, splits.statistic) < alpha
