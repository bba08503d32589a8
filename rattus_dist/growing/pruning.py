"""Cost-complexity pruning from cells by node and fold.

Athey and Imbens (2016), "Recursive partitioning for heterogeneous causal effects".

The `prune_` functions give the splits to keep. `n_estimation` has an entry per pruned tree.
"""

from collections.abc import Sequence
from itertools import pairwise, starmap

import numpy as np

from rattus_dist.inference.contrasts import Contrasts
from rattus_dist.kernels.cells import Lanes, Moments, summarise
from rattus_dist.kernels.compiled import Array, kernel
from rattus_dist.kernels.trees import Trees


def _variance_terms(cells: Moments, whole: Moments, contrasts: Contrasts) -> Array:
    """V: each arm's s^2 over its share of `whole`, summed over the contrasts."""
    shares = whole.n / whole.n.sum(axis=-1, keepdims=True)
    return (cells.variance * cells.n / shares * contrasts.arm_weights).sum(axis=-1)


def emse_terms(
    cells: Moments, whole: Moments, n_estimation: Array | float, contrasts: Contrasts
) -> Array:
    """What each node, as a leaf, adds to the honest -EMSE of the rows `whole`; arms come last.

    A leaf with under two rows in an arm has no variance and adds nothing.
    """
    with np.errstate(all="ignore"):
        share = cells.weight.sum(axis=-1) / whole.weight.sum(axis=-1)
        scaling = 1 / whole.n.sum(axis=-1) + 1 / np.maximum(n_estimation, 1)
        terms = share * contrasts.product(cells.mean, cells.mean)
        terms -= scaling * _variance_terms(cells, whole, contrasts)
    return np.where(np.isfinite(terms), terms, 0.0)


def _gains(trees: Trees, cells: Moments, n_estimation: Array, contrasts: Contrasts) -> Array:
    """What each split adds to -EMSE, from the (nodes, arms) cells that the trees grew on."""
    parent, left, right = trees.splits, trees.left_children, trees.left_children + 1
    root, n_own = trees.root_of[parent], n_estimation[trees.tree_of[parent]]
    with np.errstate(all="ignore"):
        weight = cells.weight.sum(axis=1)
        variance = _variance_terms(cells, cells.select(trees.root_of), contrasts)
        difference = cells.mean[right] - cells.mean[left]
        share = weight[left] / weight[parent] * weight[right] / weight[root]
        scaling = 1 / cells.n[root].sum(axis=1) + 1 / np.maximum(n_own, 1)
        cost = scaling * (variance[left] + variance[right] - variance[parent])
        gain = share * contrasts.product(difference, difference) - cost
    return np.where(np.isnan(gain), -np.inf, gain)


def _penalty_grid(gain: Array) -> Array:
    return np.concatenate([[0.0], np.unique(gain[gain > 0]), [np.inf]])


def _last_best(scores: Array) -> int:
    return int(np.flatnonzero(scores >= scores.max() - 1e-10 * np.abs(scores).max())[-1])


def prune_fixed(
    trees: Trees, by_fold: Array, units: Lanes, n_estimation: Array, contrasts: Contrasts
) -> Array:
    """The paper's: score each tree's prunings on each fold. `by_fold` is (nodes, folds, ...)."""
    gain = _gains(trees, summarise(by_fold.sum(axis=1), units), n_estimation, contrasts)
    folds = summarise(by_fold, units)
    whole, n_own = folds.select(trees.root_of), n_estimation[trees.tree_of, None]
    as_leaf = emse_terms(folds, whole, n_own, contrasts).sum(axis=1)
    left = trees.left_children
    change = as_leaf[left] + as_leaf[left + 1] - as_leaf[trees.splits]

    # A split survives the penalties up to the least gain on its path.
    survives = trees.least_on_path(gain)
    spans = starmap(slice, pairwise(np.searchsorted(trees.splits, trees.starts)))
    penalties = [_best_penalty(gain[span], survives[span], change[span]) for span in spans]
    return survives >= np.array(penalties)[trees.tree_of[trees.splits]]


def _best_penalty(gain: Array, survives: Array, change: Array) -> float:
    grid, order = _penalty_grid(gain), np.argsort(-survives, kind="stable")
    running = np.concatenate([[0.0], np.cumsum(change[order])])
    return grid[_last_best(running[np.searchsorted(-survives[order], -grid, "right")])]


def prune_refit(
    trees: Sequence[Trees],
    by_fold: Sequence[Array],
    units: Lanes,
    n_estimation: Array,
    contrasts: Contrasts,
) -> Array:
    """Choose the first tree's penalty on the others, each grown without the fold that scores it."""
    gain = _gains(trees[0], summarise(by_fold[0].sum(axis=1), units), n_estimation, contrasts)
    grid = _penalty_grid(gain)
    penalties = np.concatenate([[0.0], np.sqrt(grid[1:-1]) * np.sqrt(grid[2:]), [np.inf]])
    scores = np.zeros(len(penalties))
    for fold, (tree, cells) in enumerate(zip(trees[1:], by_fold[1:])):
        held = summarise(cells[:, fold], units)
        grown = summarise(cells.sum(axis=1) - cells[:, fold], units)
        with np.errstate(all="ignore"):
            a = grown.mean - grown.mean[0]
            # Where the held-out rows lack an arm they are no evidence for the leaf.
            agreement = np.nan_to_num(contrasts.product(a, held.mean - held.mean[0]))
            share = held.weight.sum(axis=1) / held.weight[0].sum()
            as_leaf = np.nan_to_num(share * (2 * agreement - contrasts.product(a, a)))
        left, fold_gain = tree.left_children, _gains(tree, grown, n_estimation, contrasts)
        change = as_leaf[left] + as_leaf[left + 1] - as_leaf[tree.splits]
        scores += [change[_bottom_up(tree, fold_gain, penalty)].sum() for penalty in penalties]
    return _bottom_up(trees[0], gain, penalties[_last_best(scores)])


def _bottom_up(tree: Trees, gain: Array, penalty: float) -> Array:
    """Keep a subtree when its summed gain exceeds the penalty times its splits."""
    worth = _net_worth(tree.splits, tree.left_children, gain - penalty, len(tree.feature))
    return tree.least_on_path(worth) > 0


@kernel
def _net_worth(splits: Array, children: Array, net_gain: Array, n_nodes: int) -> Array:
    below, worth = np.zeros(n_nodes), np.empty(len(splits))
    for i in range(len(splits) - 1, -1, -1):
        worth[i] = net_gain[i] + below[children[i]] + below[children[i] + 1]
        below[splits[i]] = max(worth[i], 0.0)
    return worth
