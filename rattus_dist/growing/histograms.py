"""One depth's pass: cells by node, feature, code and arm."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rattus_dist.engines.summations import TreeSummation
from rattus_dist.growing.splitting import SplitRule, Splits, find_splits
from rattus_dist.kernels.blocks import Block
from rattus_dist.kernels.cells import Lanes, fill_terms
from rattus_dist.kernels.compiled import CHUNK, Array, allocating, kernel, pasted
from rattus_dist.kernels.draws import Draws, draw_features, draw_growing_counts
from rattus_dist.kernels.hashing import U64
from rattus_dist.kernels.routing import Router, route, router_of
from rattus_dist.kernels.trees import Trees
from rattus_dist.kernels.vectors import add_term, nonzero, prefetch

# So many rows are added to a few features at a time, whose cells then stay in the nearest caches.
_ROWS_AT_ONCE = 12_288


class Relatives(NamedTuple):
    parents: Sequence[int] = ()
    """For each node, its parent's label, if its sibling is to be searched too."""
    labels: Array | None = None
    """For each node and any sibling, the label under which to cache its histograms."""


class Histograms(TreeSummation):
    """Sums (nodes, drawn features, codes, arms, lanes) for some open leaves, and finds splits."""

    def __init__(
        self,
        trees: Trees,
        draws: Draws,
        nodes: Array,
        node_keys: Array,
        rule: SplitRule,
        relatives: Relatives = Relatives(),  # noqa: B008
    ) -> None:
        first, stop = trees.tree_of[nodes[0]], trees.tree_of[nodes[-1]] + 1
        self._router = router_of(trees.select(first, stop))
        self._draws = draws.select(slice(first, stop))
        self._slot_of = np.full(self._router.starts[-1], -1, np.int32)
        self._slot_of[nodes - trees.starts[first]] = np.arange(len(nodes))
        self._trees = np.unique(trees.tree_of[nodes]) - first
        self._features = draw_features(node_keys, len(rule.is_categorical), rule.n_drawn)
        self._rule, (self.cached_labels, self._labels) = rule, relatives
        self.shape = (len(nodes), *rule.node_shape)

    def add(self, block: Block, total: Array) -> None:
        reads_all = self.shape[1] == len(block.values)
        _add_block(
            (block.values, block.arm, block.outcome, block.weight, block.key),
            self._draws,
            self._router,
            self._trees,
            self._slot_of,
            None if reads_all else self._features.astype(U64).ravel() * U64(len(block)),
            self._rule.units,
            total,
        )

    def finish(self, first: int, total: Array) -> Splits:
        return find_splits(total, self._features[first : first + len(total)], self._rule)

    def settle(
        self, first: int, total: Array, cached: Sequence[Array]
    ) -> tuple[Splits, dict[int, Array]]:
        """Each node's split, followed by its sibling's if it has a parent."""
        splits: list[Splits] = []
        to_cache: dict[int, Array] = {}
        if not cached and self._labels is None:
            return self.finish(first, total), {}
        # A family at a time, so that it is searched while it is in the cache.
        for row, summed in enumerate(total, first):
            family = np.empty((2 if cached else 1, *summed.shape), np.int64)
            family[0] = summed
            if cached:
                np.subtract(cached[row - first], summed, out=family[1])
            splits.append(find_splits(family, self._features[[row] * len(family)], self._rule))
            if self._labels is not None:
                to_cache.update(zip(self._labels[row].tolist(), family))
        return Splits(*map(np.concatenate, zip(*splits))), to_cache


@kernel
def _add_block(
    block: tuple[Array, ...],
    draws: Draws,
    router: Router,
    trees: Array,
    slot_of: Array,
    columns: Array | None,
    units: Lanes,
    histograms: Array,
) -> None:
    """A tree at a time, so that its histograms stay in cache while the block streams past."""
    codes, arm, outcome, weight, key = block
    counts, swept = np.empty(CHUNK, np.uint8), np.empty(CHUNK, np.uint8)
    # With few features the rows are read only once or twice, and waiting would gain nothing.
    at_once = _ROWS_AT_ONCE if histograms.shape[1] > 6 else 0
    positions, most = np.empty(CHUNK, np.uint16), min(len(key), at_once + CHUNK)
    waiting, slots = np.empty(most, np.uint32), np.empty(most, np.uint32)
    terms = np.empty(most * len(units), np.int64)
    for tree in trees:
        tree_slots, n_waiting = slot_of[router.starts[tree] : router.starts[tree + 1]], 0
        _prefetch_if_dense(histograms, tree_slots, len(key))
        for first in range(0, len(key), CHUNK):
            part = slice(first, first + CHUNK)
            n_rows, nodes = len(key[part]), slots[n_waiting:]
            draw_growing_counts(key[part], draws, tree, counts)
            rows = nonzero(counts[:n_rows], positions)
            route(router, tree, codes, first, rows, swept[:n_rows], nodes)
            rows = _in_open_nodes(rows, nodes, tree_slots)
            new_terms = terms[n_waiting * len(units) :]
            fill_terms(outcome[part], weight[part], rows, counts, units, new_terms)
            for j in range(len(rows)):
                waiting[U64(n_waiting + j)] = first + rows[j]
            n_waiting += len(rows)
            if n_waiting >= at_once or first + CHUNK >= len(key):
                ready = waiting[:n_waiting]
                if columns is None:  # numba compiles only the branch that the type takes.
                    _accumulate_all(codes, arm, ready, slots, terms, histograms, units)
                else:
                    accumulate(codes, arm, ready, slots, columns, terms, histograms, units)
                n_waiting = 0


@pasted
def _prefetch_if_dense(histograms: Array, slots: Array, n_rows: int) -> None:
    """Worth it if the rows will touch most cache lines of these slots, which are neighbours."""
    n_open, last = 0, 0
    for slot in slots:
        n_open, last = n_open + (slot >= 0), max(last, slot)
    cells = histograms[last + 1 - n_open : last + 1].reshape(-1)
    if len(cells) <= n_rows * histograms.shape[1]:
        prefetch(cells)


@pasted
def _in_open_nodes(rows: Array, nodes: Array, slot_of: Array) -> Array:
    """Drop the other rows, and turn `nodes` into slots."""
    n_kept = U64(0)
    for j in range(len(rows)):
        slot = slot_of[nodes[j]]
        rows[n_kept], nodes[n_kept] = rows[j], slot
        n_kept += U64(slot >= 0)
    return rows[:n_kept]


@allocating
def _accumulate_all(
    codes: Array, arm: Array, rows: Array, slots: Array, terms: Array, cells: Array, lanes: Lanes
) -> None:
    """`accumulate` where every node reads every feature, so that no column is looked up."""
    _, n_features, n_codes, n_arms, _ = cells.shape
    per_code, per_feature = U64(n_arms), U64(n_codes * n_arms)
    cells, starts = cells.reshape(-1), np.empty(len(rows), U64)
    for j in range(len(rows)):
        starts[j] = U64(slots[j]) * U64(n_features) * per_feature + arm[rows[j]]
    for k in range(0, n_features - 1, 2):
        first, second, offset = codes[k], codes[k + 1], U64(k) * per_feature
        for j in range(len(rows)):
            row, cell = rows[j], starts[j] + offset
            places = cell + first[row] * per_code, cell + per_feature + second[row] * per_code
            add_term(cells, places, terms, j, lanes)
    if n_features % 2:
        last, offset = codes[n_features - 1], U64(n_features - 1) * per_feature
        for j in range(len(rows)):
            add_term(cells, (starts[j] + offset + last[rows[j]] * per_code,), terms, j, lanes)


@kernel
def accumulate(
    codes: Array,
    arm: Array,
    rows: Array,
    slots: Array,
    columns: Array,
    terms: Array,
    histograms: Array,
    lanes: Lanes,
) -> None:
    """The additions themselves. `columns` is where each slot's features start in flat `codes`."""
    _, n_drawn, n_codes, n_arms, _ = histograms.shape
    codes, cells = codes.reshape(-1), histograms.reshape(-1)
    per_code, per_feature = U64(n_arms), U64(n_codes * n_arms)
    # Three features at a time share the loads of a row's slot, arm and term.
    for k in range(0, n_drawn - 2, 3):
        for j in range(len(rows)):
            row, at = rows[j], U64(slots[j]) * U64(n_drawn) + U64(k)
            cell = at * per_feature + arm[row]
            a = cell + codes[columns[at] + row] * per_code
            b = cell + codes[columns[at + U64(1)] + row] * per_code + per_feature
            c = cell + codes[columns[at + U64(2)] + row] * per_code + U64(2) * per_feature
            add_term(cells, (a, b, c), terms, j, lanes)
    for k in range(n_drawn - n_drawn % 3, n_drawn):
        for j in range(len(rows)):
            row, at = rows[j], U64(slots[j]) * U64(n_drawn) + U64(k)
            cell = at * per_feature + arm[row] + codes[columns[at] + row] * per_code
            add_term(cells, (cell,), terms, j, lanes)
