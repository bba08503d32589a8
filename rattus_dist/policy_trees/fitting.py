"""Growing a policy tree: two levels ahead, within the budget."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from rattus_dist.evaluation.audience import Audience
from rattus_dist.evaluation.prices import Prices
from rattus_dist.evaluation.rows import EvaluationRows
from rattus_dist.kernels.compiled import Array
from rattus_dist.models.action_tree import ActionTree, Node, Path, Split, sides_of, splits_of
from rattus_dist.policy_trees.candidates import Candidates
from rattus_dist.policy_trees.gains import RowGains, by_code, by_pair
from rattus_dist.policy_trees.kernels import Rules
from rattus_dist.policy_trees.measuring import listed_by_leaf, measured_tree, tree_actions
from rattus_dist.policy_trees.search import Found, Search
from rattus_dist.policy_trees.significance import failing_splits
from rattus_dist.policy_trees.support import within_support

# The pairs grow with the square of this, and each has fewer bins.
_MOST_FEATURES = 100
# Of what splitting gains. A sliver beside a threshold is significant, and gains less than this.
_WORTH_A_SPLIT = 0.03
_MOST_SEARCHES, _MOST_BUDGETS = 3, 8


class Growth(NamedTuple):
    max_depth: int = 2
    alpha: float = 0.10
    train_frac: float = 0.7
    min_samples_leaf: int = 50


class _Grower:
    def __init__(
        self, rows: EvaluationRows, gains: RowGains, growth: Growth, threads: int, allowed: Array
    ) -> None:
        self._rows, self._gains, self._growth, self._threads = rows, gains, growth, threads
        model = rows.models[0]
        self.allowed = tried = allowed
        if len(tried) > _MOST_FEATURES:
            evidence = model.feature_facts()["evidence"][tried]
            tried = tried[np.argsort(-evidence, kind="stable")[:_MOST_FEATURES]]
        self._features = {j: model.binning.features[j] for j in sorted(tried.tolist())}
        self.at_root = self._search({})

    def _search(self, path: Path) -> Search:
        """Two passes."""
        rows, gains, features = self._rows, self._gains, np.array(list(self._features))
        candidates = Candidates.from_totals(
            self._features, by_code(rows, gains, path, features), len(rows.arms)
        )
        return Search(
            candidates,
            by_pair(rows, gains, path, features, candidates.groups, candidates.first_groups),
        )

    def _best(self, search: Search, path: Path, depth: int, budget: float) -> Found:
        """Of the trees whose splits all stand. Noise in many levels must not hide real splits."""
        lanes, costs = self._gains.cost_lanes()
        rules = Rules(lanes, costs / max(budget, 1e-300), self._growth.min_samples_leaf)
        standing, banned = list[Found](), set[int]()
        for _ in range(_MOST_SEARCHES):
            trees = search.trees(rules, depth, banned, self._threads)
            nodes, alpha = [tree.node for tree in trees], self._growth.alpha
            failing = failing_splits(self._rows, self._gains, path, nodes, search.candidates, alpha)
            standing += [tree for tree, splits in zip(trees, failing) if not splits]
            used = {split.feature for splits in failing for split in splits}
            noisy = {j for j in used if search.candidates.of_feature(j).has_many_levels}
            if not (noisy and failing[0]):
                break
            banned |= noisy
        best, least = max(tree.gain for tree in standing), min(tree.gain for tree in standing)
        slack = _WORTH_A_SPLIT * (best - least) * (self._growth.alpha < 1)
        close = (tree for tree in standing if best - tree.gain <= slack)
        return min(close, key=lambda tree: (len(splits_of(tree.node)), -tree.gain))

    def grown(self, path: Path, depth: int, budget: float) -> Node:
        """The budget is for the choosing rows on the path."""
        best = self._best(self._search(path) if path else self.at_root, path, depth, budget)
        if depth <= 2 or not isinstance(split := best.node, Split):
            return best.node
        spare = (1 - sum(best.costs)) / 2
        left, right = (
            self.grown(side, depth - 1, budget * (cost + spare))
            for (_, side), cost in zip(sides_of(split, path), best.costs)
        )
        return left if left == right else replace(split, left=left, right=right)


def _supported(
    grower: _Grower, depth: int, budget: float, audience: Audience, prices: Prices
) -> Node:
    """A shallower tree leaves room for a condition that keeps out the rows without support."""
    grown = grower.grown({}, depth, budget)
    if (root := within_support(grown, {}, depth, audience, grower.allowed)) == grown:
        return root
    starts = [grower.grown({}, depth - 1, budget)] if depth > 1 else range(audience.fields.n_arms)
    roots = [
        root,
        *(within_support(start, {}, depth, audience, grower.allowed) for start in starts),
    ]
    listed = audience.allocations(
        prices, [partial(tree_actions, candidate, audience.fields) for candidate in roots]
    )
    return roots[
        int(np.argmax([allocation.predicted.sum() - allocation.cost for allocation in listed]))
    ]


def fit_action_tree(
    rows: EvaluationRows,
    audience: Audience,
    prices: Prices,
    growth: Growth,
    threads: int,
    features: Sequence[str] | None = None,
) -> ActionTree:
    """The rows and the audience carry the codes. The budget is the audience's."""
    gains = RowGains.from_rows(rows, prices, growth.train_frac)
    names = rows.models[0].binning.names
    allowed = np.flatnonzero([features is None or name in features for name in names])
    grower, budget = _Grower(rows, gains, growth, threads, allowed), np.inf
    limit = np.inf if prices.budget is None else prices.budget * (1 + 1e-12)
    if n_choosing := grower.at_root.whole[0]:
        budget = limit * n_choosing / audience.n_rows
    # A leaf's share of the list differs a little from its share of the choosing rows.
    for attempt in range(_MOST_BUDGETS + 1):
        root = (
            _supported(grower, growth.max_depth, budget, audience, prices)
            if attempt < _MOST_BUDGETS
            else 0
        )
        listed = listed_by_leaf(root, audience, prices)
        if (cost := listed[:, 1].sum()) <= limit:
            break
        budget *= limit / cost * (1 - 0.002 * 2**attempt)
    return measured_tree(root, listed, rows, audience, gains)
