"""Shapley contributions of trees and terms, as (effects, 1 + inputs, rows): the average first."""

from dataclasses import dataclass

import numpy as np

from rattus_dist.kernels.compiled import Array
from rattus_dist.kernels.products import MAX_FACTORS, NO_FACTOR, Products, sum_of_products
from rattus_dist.kernels.shapley import Paths, explain_leaves, explain_products, new_game
from rattus_dist.kernels.trees import LEAF, Trees
from rattus_dist.regression.cross_fitting import CrossFitted
from rattus_dist.regression.derived import CODES_PER_SD, Projection

_ALL_CODES = ~np.zeros(4, np.uint64)
_LEAVES_AT_ONCE = 4096


def parents_of(trees: Trees) -> Array:
    """A root is its own."""
    parents = np.arange(len(trees.feature))
    parents[trees.left_children] = parents[trees.left_children + 1] = trees.splits
    return parents


def _edges(trees: Trees, also: int) -> tuple[Array, Array, Array, Array]:
    """Each edge from a root to a leaf: the leaf's number, the player, its codes, and the child.

    The player `also`, if any, gets an edge on each path, which all codes pass.
    """
    nodes, parents = np.flatnonzero(trees.feature == LEAF), parents_of(trees)
    leaves, n_extra = np.arange(len(nodes)), len(nodes) * (also >= 0)
    everyone = np.tile(_ALL_CODES, (n_extra, 1))
    edges = [(leaves[:n_extra], np.full(n_extra, also), everyone, trees.root_of[nodes[:n_extra]])]
    while (has_parent := parents[nodes] != nodes).any():
        leaves, nodes = leaves[has_parent], nodes[has_parent]
        above = parents[nodes]
        is_left = (nodes - trees.root_of[nodes] == trees.left[above])[:, None]
        words = np.where(is_left, trees.left_codes[above], ~trees.left_codes[above])
        edges.append((leaves, trees.feature[above], words, nodes))
        nodes = above
    leaves, players, words, nodes = map(np.concatenate, zip(*edges))
    order = np.lexsort([players, leaves])
    return leaves[order], players[order], words[order], nodes[order]


def _paths(trees: Trees, values: Array, shares: Array, scaled: int, scales: Array) -> Paths:
    """`shares` is each node's share of its parent's rows. A player's edges become one."""
    leaves, players, words, nodes = _edges(trees, scaled)
    firsts = np.flatnonzero(np.diff(leaves, prepend=-1) | np.diff(players, prepend=-1))
    is_leaf = trees.feature == LEAF
    return Paths(
        np.searchsorted(leaves[firsts], np.arange(is_leaf.sum() + 1)),
        trees.tree_of[is_leaf],
        values[is_leaf],
        players[firsts].astype(np.int64),
        np.bitwise_and.reduceat(words, firsts) if len(firsts) else words,
        np.multiply.reduceat(shares[nodes], firsts) if len(firsts) else np.empty(0),
        scaled,
        scales,
    )


def paths_by_rows(trees: Trees, effects: Array, n_rows: Array) -> Paths:
    """An absent feature goes both ways, in the shares of the rows that went there."""
    parents, values = parents_of(trees), effects.copy()
    for _ in range(trees.depth.max()):  # A leaf without an estimate has its nearest ancestor's.
        values = np.where(np.isnan(values), values[parents], values)
    shares = np.where(n_rows[parents] > 0, n_rows / n_rows[parents].clip(1), 0.5)
    return _paths(trees, np.nan_to_num(values), shares, -1, np.ones(256))


def paths_by_codes(
    trees: Trees, effects: Array, code_shares: Array, scaled: int, scales: Array
) -> Paths:
    """An absent input takes each code with its share, whatever the other inputs are."""
    paths = _paths(trees, effects, np.ones(len(effects)), scaled, scales)
    weights = code_shares * np.where(np.arange(len(code_shares))[:, None] == scaled, scales, 1)
    for first in range(0, len(paths.players), _LEAVES_AT_ONCE):
        chunk = slice(first, first + _LEAVES_AT_ONCE)
        words = paths.allowed[chunk].astype("<u8").view(np.uint8)
        is_allowed = np.unpackbits(words, axis=1, bitorder="little")
        paths.absent[chunk] = (is_allowed * weights[paths.players[chunk]]).sum(axis=1)
    return paths


def of_leaves(paths: Paths, inputs: Array, shares: Array) -> Array:
    """`shares` is (trees, effects, rows): each tree's weight in each row's prediction."""
    contributions = np.zeros((shares.shape[1], 1 + len(inputs), inputs.shape[1]))
    explain_leaves(paths, inputs, shares, new_game(), contributions)
    return contributions


def by_feature(linear: CrossFitted, at: int, widened: Array, contributions: Array) -> Array:
    """(effects, features, rows): the contributions of the projection `at`, among its features.

    Each gets its part of the sum times the terms' slope, and the rest by that part's magnitude.
    """
    projection, moved, ends = linear.derived[at - linear.first_derived], widened.copy(), []
    assert isinstance(projection, Projection)
    for code in (128 - CODES_PER_SD, 128 + CODES_PER_SD):
        moved[at] = code
        ends.append(np.array([sum_of_products(products, moved) for products in linear.sums[0]]))
    parts = projection.products.columns(widened)
    by_slope = parts * ((ends[1] - ends[0]) / (2 * CODES_PER_SD))[:, None]
    magnitudes = np.abs(parts) + 1e-9
    rest = (contributions - sum(by_slope.swapaxes(0, 1))) / sum(magnitudes)
    return np.asarray(by_slope + magnitudes * rest[:, None])


@dataclass(frozen=True)
class MergedProducts:
    """With one factor for each input, and that factor's mean."""

    players: Array
    tables: Array
    means: Array

    @classmethod
    def from_products(cls, products: Products, code_shares: Array) -> "MergedProducts":
        players = np.full(products.factors.shape, -1)
        tables = np.ones((len(players), MAX_FACTORS, 256))
        for player, table, factors in zip(players, tables, products.factors):
            factors = factors[factors != NO_FACTOR]
            inputs, places = np.unique(products.inputs[factors], return_inverse=True)
            player[: len(inputs)] = inputs
            for place, factor in zip(places, factors):
                table[place] *= products.tables[factor]
        return cls(players, tables, (tables * code_shares[players]).sum(axis=2))

    def explain(self, inputs: Array) -> Array:
        """(1 + inputs, rows)."""
        contributions = np.zeros((1 + len(inputs), inputs.shape[1]))
        explain_products(self.players, self.tables, self.means, inputs, new_game(), contributions)
        return contributions
