"""One level's pass: cells by node, feature, code and arm."""

import numpy as np

from rattus_dist.engines.passes import TreeSummation
from rattus_dist.growing.splitting import SplitRule, Splits, find_splits
from rattus_dist.kernels.blocks import Block
from rattus_dist.kernels.cells import Lanes, fill_terms
from rattus_dist.kernels.compiled import CHUNK, Array, inlined, kernel
from rattus_dist.kernels.draws import Draws, draw_features, draw_growing_counts
from rattus_dist.kernels.hashing import U64
from rattus_dist.kernels.routing import Router, route, router_of
from rattus_dist.kernels.trees import Trees
from rattus_dist.kernels.vectors import add_term, nonzero, prefetch


class Histograms(TreeSummation):
    """Sums (nodes, drawn features, codes, arms, lanes) for some open leaves, and finds splits."""

    def __init__(
        self, trees: Trees, draws: Draws, nodes: Array, node_keys: Array, rule: SplitRule
    ) -> None:
        first, stop = trees.tree_of[nodes[0]], trees.tree_of[nodes[-1]] + 1
        self._router = router_of(trees.select(first, stop))
        self._draws = draws.select(slice(first, stop))
        self._slot_of = np.full(self._router.starts[-1], -1, np.int32)
        self._slot_of[nodes - trees.starts[first]] = np.arange(len(nodes))
        self._trees = np.unique(trees.tree_of[nodes]) - first
        self._features = draw_features(node_keys, len(rule.is_categorical), rule.n_drawn)
        self._rule = rule
        self.shape = (len(nodes), *rule.node_shape)

    def add(self, block: Block, total: Array) -> None:
        _add_block(
            (block.values, block.arm, block.outcome, block.weight, block.key),
            self._draws,
            self._router,
            self._trees,
            self._slot_of,
            self._features.astype(U64).ravel() * U64(len(block)),
            self._rule.units,
            total,
        )

    def finish(self, first: int, total: Array) -> Splits:
        return find_splits(total, self._features[first : first + len(total)], self._rule)


@kernel
def _add_block(
    block: tuple[Array, ...],
    draws: Draws,
    router: Router,
    trees: Array,
    slot_of: Array,
    columns: Array,
    units: Lanes,
    histograms: Array,
) -> None:
    """A tree at a time, so that its histograms stay in cache while the block streams past."""
    codes, arm, outcome, weight, key = block
    counts, swept = np.empty(CHUNK, np.uint8), np.empty(CHUNK, np.uint8)
    positions, slots = np.empty(CHUNK, np.uint16), np.empty(CHUNK, np.uint32)
    terms = np.empty(CHUNK * len(units), np.int64)
    for tree in trees:
        tree_slots = slot_of[router.starts[tree] : router.starts[tree + 1]]
        _prefetch_if_dense(histograms, tree_slots, len(key))
        for first in range(0, len(key), CHUNK):
            part = slice(first, first + CHUNK)
            n_rows = len(key[part])
            draw_growing_counts(key[part], draws, tree, counts)
            rows = nonzero(counts[:n_rows], positions)
            route(router, tree, codes, first, rows, swept[:n_rows], slots)
            rows = _in_open_nodes(rows, slots, tree_slots)
            fill_terms(outcome[part], weight[part], rows, counts, units, terms)
            accumulate(codes, arm, first, rows, slots, columns, terms, histograms, units)


@inlined
def _prefetch_if_dense(histograms: Array, slots: Array, n_rows: int) -> None:
    """Worth it if the rows will touch most cache lines of these slots, which are neighbours."""
    n_open, last = 0, 0
    for slot in slots:
        n_open, last = n_open + (slot >= 0), max(last, slot)
    own = histograms[last + 1 - n_open : last + 1].reshape(-1)
    if len(own) <= n_rows * histograms.shape[1]:
        prefetch(own)


@inlined
def _in_open_nodes(rows: Array, nodes: Array, slot_of: Array) -> Array:
    """Drop the other rows, and turn `nodes` into slots."""
    n_kept = U64(0)
    for j in range(len(rows)):
        slot = slot_of[nodes[j]]
        rows[n_kept], nodes[n_kept] = rows[j], slot
        n_kept += U64(slot >= 0)
    return rows[:n_kept]


@kernel
def accumulate(
    codes: Array,
    arm: Array,
    first: int,
    rows: Array,
    slots: Array,
    columns: Array,
    terms: Array,
    histograms: Array,
    lanes: Lanes,
) -> None:
    """The additions themselves. `columns` is where each slot's features start in flat `codes`."""
    _, n_drawn, n_codes, n_arms, _ = histograms.shape
    codes, arm, cells = codes.reshape(-1)[first:], arm[first:], histograms.reshape(-1)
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
