"""Every tree of two levels is tried, from the two-way histograms alone."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from rattus_dist.engines.threads import run_all
from rattus_dist.kernels.compiled import Array
from rattus_dist.models.action_tree import Node, Split, splits_of
from rattus_dist.policy_trees.candidates import Candidates
from rattus_dist.policy_trees.kernels import COUNT, NOTHING, Chains, Options, Rules, try_root

# Under a budget, each side keeps its best option in each of so many steps of cost.
_COST_STEPS = 2048


class Found(NamedTuple):
    gain: int
    node: Node
    costs: tuple[float, ...]
    """Of its two sides, as shares of the budget."""


@dataclass(frozen=True)
class Search:
    candidates: Candidates
    by_pair: Array
    """(groups, groups, lanes)."""

    @cached_property
    def _by_group(self) -> Array:
        return np.ascontiguousarray(self.by_pair.diagonal().T)

    @property
    def whole(self) -> Array:
        return self._by_group[: self.candidates.first_groups[1]].sum(axis=0)

    def _from_feature(
        self, k: int, chains: Chains, deeper: Chains, rules: Rules
    ) -> tuple[Array, Array]:
        """The best tree of each shape whose root is on the feature."""
        shape = (2, 2, 1 + _COST_STEPS * rules.cost_factors.any())
        options = Options(np.empty(shape, np.int64), np.empty(shape), np.empty(shape, np.int64))
        best, costs, by_group = np.full((4, 4), NOTHING), np.zeros((4, 2)), self._by_group
        sums = np.empty((len(deeper.parent), by_group.shape[1]), np.int64)
        n_first = self.candidates.first_groups[1]
        lefts: dict[int, Array] = {-1: np.zeros_like(by_group)}
        for root in range(*self.candidates.first_links[k : k + 2]):
            lefts[root] = left = lefts[chains.parent[root]] + self.by_pair[chains.group[root]]
            sides = np.array([left, by_group - left])
            wholes = sides[:, :n_first].sum(axis=1)
            if chains.is_tried[root] and wholes[:, COUNT].min() >= rules.least_rows:
                try_root(sides, wholes, root, deeper, rules, sums, options, best, costs)
        return best, costs

    def _side(self, choice: int, is_split: int) -> Node:
        if not is_split:
            return choice
        return Split(*self.candidates.split(choice >> 16), choice >> 8 & 255, choice & 255)

    def trees(self, rules: Rules, depth: int, banned: set[int], threads: int) -> list[Found]:
        """The best of each shape, the single leaf too. The largest gain is first."""
        chains, whole = self.candidates.chains(banned), self.whole
        deeper = chains if depth > 1 else Chains(*(chain[:0] for chain in chains))
        tasks = [
            partial(self._from_feature, k, chains, deeper, rules)
            for k in range(len(self.candidates.each))
        ]
        best, costs = map(np.array, zip(*run_all(tasks, threads, "Searching the rules")))
        are_affordable = whole[rules.cost_lanes] * rules.cost_factors <= 1
        trees = [
            Found(int(whole[a]) * (a > 0), a, ()) for a in np.flatnonzero(are_affordable).tolist()
        ]
        trees = [max(trees, key=lambda leaf: leaf.gain)]
        for shape, k in enumerate(best[:, :, 0].argmax(axis=0)):
            gain, root, left, right = best[k, shape].tolist()
            if gain > trees[0].gain:
                sides = self._side(left, shape & 1), self._side(right, shape >> 1)
                node = Split(*self.candidates.split(root), *sides)
                trees.append(Found(gain, node, tuple(costs[k, shape].tolist())))
        return sorted(trees, key=lambda tree: (-tree.gain, len(splits_of(tree.node))))
