"""The main loop: all trees advance a level per pass.

Where every node reads every feature, only the smaller child of a split is summed. The other is
its parent less that one, which is exact because the sums are integers.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from rattus_dist.engines.passes import Estate, Passes
from rattus_dist.growing.histograms import Histograms, Relatives
from rattus_dist.growing.plan import Plan
from rattus_dist.growing.splitting import Splits
from rattus_dist.kernels.compiled import Array
from rattus_dist.kernels.draws import Draws
from rattus_dist.kernels.hashing import chained
from rattus_dist.kernels.trees import LEAF, Trees


@dataclass(frozen=True)
class _Level:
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

    def batches(self, most_rows: int) -> Iterator["_Level"]:
        """Runs of whole trees, each within `most_rows` unless it is a single tree."""
        ends = np.searchsorted(self.nodes[:, 0], self.trees.starts)
        n_batches = -(-len(self.nodes) // most_rows)
        share = min(most_rows, -(-len(self.nodes) // n_batches) + np.diff(ends).max())
        first = 0
        while first < len(self.trees):
            stop = max(first + 1, int(np.searchsorted(ends, ends[first] + share, "right")) - 1)
            rows = slice(ends[first], ends[stop])
            yield _Level(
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
    level = _Level(0, Trees.roots(n_trees), draws, 0, roots, draws.feature_seeds[:, None], roots)
    widest = min(n_trees * plan.histograms_by_level[-1:].sum(), _rows_per_pass(passes, plan))
    return _grown(
        passes, plan, level, passes.first_estate(int(widest) * plan.rule.node_bytes), True
    )


def _rows_per_pass(passes: Passes, plan: Plan) -> int:
    return passes.n_teams * max(1, plan.histogram_bytes // plan.rule.node_bytes)


def _grown(passes: Passes, plan: Plan, level: _Level, estate: Estate, is_last: bool) -> Trees:
    """Depth first, so that few parents wait. The estate's last heir releases it."""
    most_rows = _rows_per_pass(passes, plan)
    leaves = level.depth + 1 < plan.subtracted_levels
    if leaves and len(level.nodes) > most_rows and len(level.trees) > 1:
        batches = list(level.batches(most_rows))
        return Trees.joined(
            [_grown(passes, plan, one, estate, is_last and one is batches[-1]) for one in batches]
        )

    leaves &= len(level.nodes) <= most_rows
    parts: list[Splits] = []
    left = Estate(estate.on_workers)
    for first in range(0, len(level.nodes) * (level.depth < plan.max_depth), most_rows):
        rows = np.arange(first, min(first + most_rows, len(level.nodes)))
        shares = np.array_split(rows, min(passes.n_teams, len(rows)))
        summations = [_histograms(level, share, plan, leaves) for share in shares]
        label = f"Growing level {level.depth + 1} of {plan.max_depth}"
        if leaves or level.nodes.shape[1] > 1:
            found, left = passes.relay(summations, label, estate, leaves)
        else:
            found = passes.run(summations, label)
        parts += (part for own in found for part in own)
    if is_last:
        estate.release()
    if not parts:
        return level.trees
    children = _split(level, Splits(*map(np.concatenate, zip(*parts))), plan, leaves)
    return _grown(passes, plan, children, left, True)


def _histograms(level: _Level, rows: Array, plan: Plan, leaves: bool) -> Histograms:
    has_siblings = level.nodes.shape[1] > 1
    relatives = Relatives(
        level.parents[rows].tolist() if has_siblings else [], level.labels[rows] if leaves else None
    )
    nodes, keys = level.nodes[rows, 0], level.keys[rows, 0]
    return Histograms(level.trees, level.draws, nodes, keys, plan.rule, relatives)


def _split(level: _Level, splits: Splits, plan: Plan, in_pairs: bool) -> _Level:
    """The next level. `splits` follow the nodes row by row."""
    made = np.flatnonzero((splits.feature != LEAF) & _are_significant(splits, plan.alpha))
    made = made[np.argsort(level.nodes.ravel()[made])]
    splits, sides = Splits(*(field[made] for field in splits)), np.arange(2)
    trees, left = level.trees.split(
        level.nodes.ravel()[made], splits.feature, splits.left_codes, splits.statistic
    )
    nodes, keys = left[:, None] + sides, chained(level.keys.ravel()[made, None], sides)
    is_open = splits.n_rows.min(axis=2) >= 2 * plan.rule.min_samples_leaf
    parents = np.repeat(level.labels.ravel()[made, None], 2, axis=1)
    if in_pairs:  # A closed sibling is searched in vain, which is cheaper than summing the other.
        smaller_first = np.argsort(splits.n_rows.sum(axis=2), axis=1, kind="stable")
        nodes, keys, parents = (
            np.take_along_axis(one, smaller_first, 1)[is_open.any(axis=1)]
            for one in (nodes, keys, parents)
        )
    else:
        nodes, keys, parents = (one[is_open][:, None] for one in (nodes, keys, parents))
    depth = level.depth + 1
    return replace(level, depth=depth, trees=trees, nodes=nodes, keys=keys, parents=parents[:, 0])


def _are_significant(splits: Splits, alpha: float) -> Array:
    if alpha >= 1:
        return np.ones(len(splits.statistic), bool)
    n_arms = splits.n_rows.shape[2]
    error_df = splits.n_rows.sum(axis=(1, 2)) - 2 * n_arms
    return special.fdtrc(n_arms - 1, error_df, splits.statistic) < alpha
