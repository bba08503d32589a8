"""The main loop: all trees advance a level per pass."""

from math import prod

import numpy as np
from scipy import special

from rattus_dist.engines.passes import Passes
from rattus_dist.growing.histograms import Histograms
from rattus_dist.growing.plan import Plan
from rattus_dist.growing.splitting import Splits
from rattus_dist.kernels.compiled import Array
from rattus_dist.kernels.draws import Draws
from rattus_dist.kernels.hashing import chained
from rattus_dist.kernels.trees import LEAF, Trees


def grow(passes: Passes, plan: Plan, draws: Draws) -> Trees:
    trees = Trees.roots(len(draws.held_out))
    # A node's key is a hash of its path, so it does not depend on what else has been split.
    nodes, keys = np.arange(len(trees)), draws.feature_seeds
    for depth in range(plan.max_depth):
        splits = _best_splits(passes, plan, draws, trees, nodes, keys, depth)
        made = (splits.feature != LEAF) & _are_significant(splits, plan.alpha)
        splits = Splits(*(field[made] for field in splits))
        trees, left = trees.split(nodes[made], splits.feature, splits.left_codes, splits.statistic)
        can_split = splits.n_rows.min(axis=2) >= 2 * plan.rule.min_samples_leaf
        sides = np.arange(2)
        nodes = (left[:, None] + sides)[can_split]
        keys = chained(keys[made][:, None], sides)[can_split]
        if not len(nodes):
            break
    return trees


def _best_splits(
    passes: Passes, plan: Plan, draws: Draws, trees: Trees, nodes: Array, keys: Array, depth: int
) -> Splits:
    """One pass, or as many as it takes to keep the histograms within the budget."""
    per_pass = max(1, plan.histogram_bytes // (8 * prod(plan.rule.node_shape)))
    parts: list[Splits] = []
    for first in range(0, len(nodes), per_pass):
        group = slice(first, first + per_pass)
        histograms = Histograms(trees, draws, nodes[group], keys[group], plan.rule)
        parts += passes.run([histograms], f"Growing level {depth + 1} of {plan.max_depth}")[0]
    return Splits(*map(np.concatenate, zip(*parts)))


def _are_significant(splits: Splits, alpha: float) -> Array:
    if alpha >= 1:
        return np.ones(len(splits.statistic), bool)
    n_arms = splits.n_rows.shape[2]
    error_df = splits.n_rows.sum(axis=(1, 2)) - 2 * n_arms
    return special.fdtrc(n_arms - 1, error_df, splits.statistic) < alpha
