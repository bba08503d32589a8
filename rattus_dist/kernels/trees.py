"""The structure of many trees in flat arrays."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np

from rattus_dist.kernels.compiled import Array, in_place

LEAF = -1
_ALL_CODES = np.uint64(2**64 - 1)


@dataclass(frozen=True, eq=False)
class Trees:
    """Nodes lie tree by tree, parents before children. A leaf sends every code left, to itself."""

    sizes: Array
    feature: Array
    """LEAF, or the feature that the node splits."""
    left: Array
    """The left child, counted from the tree's root. The right child follows it."""
    left_codes: Array
    """(nodes, 4) words: a bit for each of the 256 codes, set if it goes left."""
    statistic: Array

    @classmethod
    def of_leaves(cls, sizes: Array, numbers: Array) -> "Trees":
        n_nodes = len(numbers)
        return cls(
            sizes.astype(np.int64),
            np.full(n_nodes, LEAF, np.int32),
            numbers.astype(np.int32),
            np.full((n_nodes, 4), _ALL_CODES),
            np.zeros(n_nodes),
        )

    @classmethod
    def roots(cls, n_trees: int) -> "Trees":
        return cls.of_leaves(np.ones(n_trees), np.zeros(n_trees))

    @classmethod
    def joined(cls, parts: Sequence["Trees"]) -> "Trees":
        return cls(
            *(np.concatenate([getattr(part, f.name) for part in parts]) for f in fields(cls))
        )

    def __len__(self) -> int:
        return len(self.sizes)

    @cached_property
    def starts(self) -> Array:
        return np.concatenate([[0], np.cumsum(self.sizes)])

    @cached_property
    def tree_of(self) -> Array:
        return np.repeat(np.arange(len(self)), self.sizes)

    @cached_property
    def root_of(self) -> Array:
        return self.starts[self.tree_of]

    @cached_property
    def splits(self) -> Array:
        return np.flatnonzero(self.feature != LEAF)

    @cached_property
    def left_children(self) -> Array:
        """Of `splits`, as positions in the flat arrays."""
        return self.left[self.splits] + self.root_of[self.splits]

    @cached_property
    def depth(self) -> Array:
        _fill_depths(
            self.splits, self.left_children, depth := np.zeros(len(self.feature), np.int64)
        )
        return depth

    def select(self, first: int, stop: int) -> "Trees":
        nodes = slice(self.starts[first], self.starts[stop])
        return Trees(self.sizes[first:stop], *(array[nodes] for array in self._node_arrays))

    @property
    def _node_arrays(self) -> list[Array]:
        return [self.feature, self.left, self.left_codes, self.statistic]

    def codes_going_left(self, node: int) -> Array:
        words = self.left_codes[node].astype("<u8")
        return np.unpackbits(words.view(np.uint8), bitorder="little").astype(bool)

    def split(
        self, nodes: Array, feature: Array, left_codes: Array, statistic: Array
    ) -> tuple["Trees", Array]:
        """Split these leaves, given in rising order. Also gives their left children's positions."""
        tree = self.tree_of[nodes]
        left = self.sizes[tree] + 2 * (np.arange(len(nodes)) - np.searchsorted(tree, tree))
        sizes = self.sizes + 2 * np.bincount(tree, minlength=len(self))
        starts = np.cumsum(sizes) - sizes
        grown = Trees.of_leaves(sizes, np.arange(sizes.sum()) - np.repeat(starts, sizes))
        moved = np.arange(len(self.feature)) + (starts - self.starts[:-1])[self.tree_of]
        news = (feature, left, left_codes, statistic)
        for target, old, new in zip(grown._node_arrays, self._node_arrays, news):
            target[moved] = old
            target[moved[nodes]] = new
        return grown, starts[tree] + left

    def pruned(self, keeps: Array) -> tuple["Trees", Array]:
        """Keep the `splits` in a mask that has each one's ancestors. Also gives the nodes left."""
        parents, children = self.splits[keeps], self.left_children[keeps]
        nodes = np.sort(np.concatenate([self.starts[:-1], children, children + 1]))
        tree = self.tree_of[nodes]
        numbers = np.arange(len(nodes)) - np.searchsorted(tree, tree)
        pruned = Trees.of_leaves(np.bincount(tree), numbers)
        for target, old in zip(pruned._node_arrays, self._node_arrays):
            target[np.searchsorted(nodes, parents)] = old[parents]
        pruned.left[np.searchsorted(nodes, parents)] = numbers[np.searchsorted(nodes, children)]
        return pruned, nodes

    def sum_up(self, values: Array) -> Array:
        """Given values at the leaves, give every node the sum over its own. Works in place."""
        _sum_up(self.splits, self.left_children, values.reshape(len(values), -1))
        return values

    def least_on_path(self, values: Array) -> Array:
        """For each of `splits`, the least of its value and its ancestors'."""
        above, least = np.full(len(self.feature), np.inf), np.empty(len(self.splits))
        _fill_least(self.splits, self.left_children, values, above, least)
        return least


@in_place
def _fill_depths(splits: Array, children: Array, depth: Array) -> None:
    for i in range(len(splits)):
        depth[children[i]] = depth[children[i] + 1] = depth[splits[i]] + 1


@in_place
def _sum_up(splits: Array, children: Array, values: Array) -> None:
    for i in range(len(splits) - 1, -1, -1):
        for j in range(values.shape[1]):
            values[splits[i], j] = values[children[i], j] + values[children[i] + 1, j]


@in_place
def _fill_least(splits: Array, children: Array, values: Array, above: Array, least: Array) -> None:
    for i in range(len(splits)):
        least[i] = min(values[i], above[splits[i]])
        above[children[i]] = above[children[i] + 1] = least[i]
