"""Sending rows down a tree.

A small tree is *swept*: for each node in turn, one vector comparison moves all the rows that are
in it. That does more work than following each row's path, but on 32 or 64 rows per instruction.
A large tree, or a handful of rows, *walks* a depth at a time without branching.
"""

from typing import NamedTuple

import numpy as np

from rattus_dist.kernels.compiled import Array, inlined, inner, kernel, pasted
from rattus_dist.kernels.hashing import U64
from rattus_dist.kernels.trees import LEAF, Trees

U8 = np.uint8
_MOST_MOVES = 255


class Router(NamedTuple):
    starts: Array
    feature: Array
    left: Array
    left_codes: Array
    depth: Array
    """Per tree."""
    move_starts: Array
    """Per tree. A tree with splits but no moves is too large to sweep."""
    moves: Array
    """(moves, 6): rows in `node` whose `feature` is within `width` above `low` go to `hit`, and
    the node's others to `miss`."""


def router_of(trees: Trees) -> Router:
    nodes = (
        trees.starts,
        np.array(trees.feature),
        np.array(trees.left),
        np.array(trees.left_codes),
    )
    depth = np.maximum.reduceat(trees.depth, trees.starts[:-1])
    return Router(*nodes, depth, *_plan_sweeps(*nodes))


@inlined
def _goes_left(left_codes: Array, node: int, code: int) -> np.uint64:
    return (left_codes[node, U64(code) >> U64(6)] >> (U64(code) & U64(63))) & U64(1)


@kernel
def _plan_sweeps(
    starts: Array, feature: Array, left: Array, left_codes: Array
) -> tuple[Array, Array]:
    """A move for each run of codes that goes left."""
    move_starts = np.zeros(len(starts), np.int64)
    moves = np.empty(((len(starts) - 1) * _MOST_MOVES + 128, 6), np.uint16)
    n_moves = 0
    for tree in range(len(starts) - 1):
        root, first = starts[tree], n_moves
        for node in range(root, starts[tree + 1] if starts[tree + 1] - root <= 256 else root):
            if feature[node] == LEAF:
                continue
            low = -1
            for code in range(257):
                goes_left = code < 256 and _goes_left(left_codes, node, code) == 1
                if goes_left and low < 0:
                    low = code
                elif low >= 0 and not goes_left:
                    move = (node - root, np.int64(feature[node]), low, code - 1 - low)
                    for field in range(4):
                        moves[n_moves, field] = move[field]
                    moves[n_moves, 4], moves[n_moves, 5] = left[node], node - root
                    n_moves, low = n_moves + 1, -1
            moves[n_moves - 1, 5] = left[node] + 1
            if n_moves - first > _MOST_MOVES:
                n_moves = first
                break
        move_starts[tree + 1] = n_moves
    return move_starts, moves[:n_moves].copy()


@inner
def route(
    router: Router, tree: int, codes: Array, first: int, rows: Array, swept: Array, nodes: Array
) -> None:
    """Write to `nodes` the leaf, counted from the root, of each row `first + rows[j]`.

    `swept` is scratch, with a byte for every row of the chunk that starts at `first`.
    """
    n_moves = router.move_starts[tree + 1] - router.move_starts[tree]
    if n_moves == 0 or n_moves * (len(swept) + 256) > 48 * router.depth[tree] * len(rows):
        _walk(router, tree, codes, first, rows, nodes)
        return
    swept[:] = 0
    moves = router.moves
    for at in range(router.move_starts[tree], router.move_starts[tree + 1]):
        node, low, width = U8(moves[at, 0]), U8(moves[at, 2]), U8(moves[at, 3])
        hit, miss, feature = U8(moves[at, 4]), U8(moves[at, 5]), moves[at, 1]
        for i in range(len(swept)):
            child = hit if U8(codes[feature, U64(first + i)] - low) <= width else miss
            swept[i] = child if swept[i] == node else swept[i]
    for j in range(len(rows)):
        nodes[j] = swept[rows[j]]


@pasted
def _walk(router: Router, tree: int, codes: Array, first: int, rows: Array, nodes: Array) -> None:
    root = router.starts[tree]
    feature, left, left_codes = router.feature, router.left, router.left_codes
    nodes[: len(rows)] = 0
    for _ in range(router.depth[tree]):
        for j in range(len(rows)):
            node = U64(root + nodes[j])
            code = codes[U64(max(feature[node], 0)), U64(first + rows[j])]
            nodes[j] = U64(left[node] + 1) - _goes_left(left_codes, node, code)
