"""From codes to leaves, and from leaves to a forest's prediction."""

import numpy as np

from rattus_dist.kernels.compiled import CHUNK, Array, kernel
from rattus_dist.kernels.draws import draw_counts
from rattus_dist.kernels.routing import Router, route
from rattus_dist.kernels.vectors import nonzero


@kernel
def leaf_values(router: Router, codes: Array, values: Array) -> Array:
    """(trees, rows, columns): the row of `values`, (nodes, columns), for each leaf reached."""
    n_trees, n_rows = len(router.depth), codes.shape[1]
    by_tree = np.empty((n_trees, n_rows, values.shape[1]))
    size = min(CHUNK, n_rows)
    positions, swept = np.arange(size).astype(np.uint16), np.empty(size, np.uint8)
    nodes = np.empty(size, np.uint32)
    for first in range(0, n_rows, CHUNK):
        width = min(CHUNK, n_rows - first)
        for tree in range(n_trees):
            route(router, tree, codes, first, positions[:width], swept[:width], nodes)
            tree_values, target = values[router.starts[tree] :], by_tree[tree, first:]
            for column in range(values.shape[1]):
                for i in range(width):
                    target[i, column] = tree_values[nodes[i], column]
    return by_tree


@kernel
def mean_of_trees(router: Router, codes: Array, effects: Array) -> Array:
    """(rows, contrasts): the mean of `effects`, (nodes, contrasts), over trees that have one."""
    n_rows, n_contrasts = codes.shape[1], effects.shape[1]
    means = np.empty((n_rows, n_contrasts))
    size = min(CHUNK, n_rows)
    positions, swept = np.arange(size).astype(np.uint16), np.empty(size, np.uint8)
    nodes = np.empty(size, np.uint32)
    totals, n_known = np.empty((n_contrasts, size)), np.empty((n_contrasts, size))
    for first in range(0, n_rows, CHUNK):
        width = min(CHUNK, n_rows - first)
        totals[:], n_known[:] = 0.0, 0.0
        for tree in range(len(router.depth)):
            route(router, tree, codes, first, positions[:width], swept[:width], nodes)
            root = router.starts[tree]
            for k in range(n_contrasts):
                for i in range(width):
                    effect = effects[np.uint64(root + nodes[i]), k]
                    totals[k, i] += effect if effect == effect else 0.0
                    n_known[k, i] += 1.0 if effect == effect else 0.0
        for k in range(n_contrasts):
            for i in range(width):
                means[first + i, k] = totals[k, i] / n_known[k, i]
    return means


@kernel
def mean_out_of_bag(
    router: Router,
    codes: Array,
    effects: Array,
    keys: Array,
    seeds: Array,
    cuts: tuple[np.int32, ...],
) -> Array:
    """(contrasts, rows): the mean of `effects` over the trees that drew no copy of a row, or 0."""
    totals, n_trees = np.zeros((effects.shape[1], len(keys))), np.zeros(len(keys))
    positions, swept = np.empty(CHUNK, np.uint16), np.empty(CHUNK, np.uint8)
    nodes, counts = np.empty(CHUNK, np.uint32), np.empty(CHUNK, np.uint8)
    for first in range(0, len(keys), CHUNK):
        part = keys[first : first + CHUNK]
        for tree in range(len(seeds)):
            draw_counts(part, seeds[tree], cuts, counts)
            for i in range(len(part)):
                counts[i] = counts[i] == 0
                n_trees[first + i] += counts[i]
            rows = nonzero(counts[: len(part)], positions)
            route(router, tree, codes, first, rows, swept[: len(part)], nodes)
            tree_effects = effects[router.starts[tree] :]
            for k in range(len(totals)):
                total = totals[k, first:]
                for j in range(len(rows)):
                    total[rows[j]] += tree_effects[nodes[j], k]
    for total in totals:
        for i in range(len(keys)):
            total[i] /= max(n_trees[i], 1.0)
    return totals
