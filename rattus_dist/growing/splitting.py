"""The best split of each node, read off its histograms."""

from math import prod
from typing import NamedTuple

import numpy as np

from rattus_dist.growing.interaction import (
    UNTESTABLE,
    interaction_test,
    one_df_chi_square,
    sides_of_mean,
)
from rattus_dist.growing.statistic import INVALID, beats, split_statistic
from rattus_dist.kernels.cells import Lanes, moments, size_of
from rattus_dist.kernels.compiled import Array, in_place, inlined, inner, kernel, pasted
from rattus_dist.kernels.quantiles import even_cuts
from rattus_dist.kernels.trees import LEAF
from rattus_dist.reading.levels import FIRST_LEVEL, MISSING

MOST_LEVELS_TRIED_IN_FULL = 12
# Not Python's own integers, for each of which numba would compile a callee anew.
_MISSING, _LEFT, _RIGHT = np.int64(MISSING), np.int64(1), np.int64(-1)


class SplitRule(NamedTuple):
    units: Lanes
    is_categorical: Array
    centres: Array
    """(features, codes) typical values. Only "gi" needs them, and only it has any."""
    n_drawn: int
    n_codes: int
    n_arms: int
    min_samples_leaf: int
    min_samples_category: int
    max_candidates: int
    use_welch: bool
    min_samples_for_gi: int
    min_arms_required: int

    @property
    def node_shape(self) -> tuple[int, int, int, int]:
        return self.n_drawn, self.n_codes, self.n_arms, len(self.units)

    @property
    def node_bytes(self) -> int:
        return 8 * prod(self.node_shape)


class Splits(NamedTuple):
    feature: Array
    """LEAF where the node has no split."""
    left_codes: Array
    statistic: Array
    n_rows: Array
    """(nodes, sides, arms)."""


class _Scratch(NamedTuple):
    """Allocated once for all nodes. Cells are flat (arms, lanes)."""

    present: Array
    """The cells of the rows that are not missing."""
    left: Array
    right: Array
    order: Array
    """Codes, in the order in which they move left."""
    found: Array
    levels: Array
    effects: Array
    counts: Array
    cuts: Array
    per_arm: Array
    goes_left: Array
    """For each code, in the best split of the feature last searched."""


def find_splits(histograms: Array, features: Array, rule: SplitRule) -> Splits:
    n_nodes, width = len(histograms), rule.n_arms * len(rule.units)
    histograms = histograms.reshape(n_nodes, rule.n_drawn, rule.n_codes, width)
    splits = Splits(
        np.full(n_nodes, LEAF, np.int32),
        np.zeros((n_nodes, 4), np.uint64),
        np.zeros(n_nodes),
        np.zeros((n_nodes, 2, rule.n_arms), np.int64),
    )
    scratch = _Scratch(
        present=np.empty(width, np.int64),
        left=np.empty(width, np.int64),
        right=np.empty(width, np.int64),
        order=np.empty(256, np.int64),
        found=np.empty(256, np.int64),
        levels=np.empty(256, np.int64),
        effects=np.empty(256),
        counts=np.empty(256),
        cuts=np.empty(256, np.int64),
        per_arm=np.empty((3, rule.n_arms)),
        goes_left=np.empty(256, bool),
    )
    if len(rule.centres):
        scores = _interaction_scores(histograms, features, rule)
        choices = np.argsort(-scores, axis=1, kind="stable")
        choices[np.take_along_axis(scores, choices, 1) == UNTESTABLE] = -1
    else:
        choices = np.tile(np.arange(rule.n_drawn), (n_nodes, 1))
    _search(histograms, features, choices, rule, scratch, splits)
    return splits


@kernel
def _interaction_scores(histograms: Array, features: Array, rule: SplitRule) -> Array:
    scores, n_lanes = np.full(features.shape, UNTESTABLE), len(rule.units)
    for node in range(len(histograms)):
        n_large_arms = 0
        for arm in range(rule.n_arms):
            n_rows = size_of(histograms[node, 0, :, arm * n_lanes].sum(), n_lanes)
            n_large_arms += n_rows >= rule.min_samples_for_gi
        for k in range(rule.n_drawn if n_large_arms >= rule.min_arms_required else 0):
            groups, feature = histograms[node, k], features[node, k]
            if not rule.is_categorical[feature]:
                groups = sides_of_mean(groups, rule.centres[feature], n_lanes)
            scores[node, k] = one_df_chi_square(*interaction_test(groups, rule.units))
    return scores


@in_place
def _search(
    histograms: Array,
    features: Array,
    choices: Array,
    rule: SplitRule,
    scratch: _Scratch,
    splits: Splits,
) -> None:
    """Try each node's `choices` of its features: all, or under "gi" until one can be split."""
    for node in range(len(histograms)):
        for k in choices[node]:
            if k < 0 or (len(rule.centres) and splits.feature[node] != LEAF):
                break
            feature = features[node, k]
            statistic = _search_feature(
                histograms[node, k], rule.is_categorical[feature], rule, scratch
            )
            if beats(statistic, splits.statistic[node]):
                splits.feature[node], splits.statistic[node] = feature, statistic
                splits.left_codes[node] = 0
                for code in range(rule.n_codes):
                    bit = np.uint64(scratch.goes_left[code]) << np.uint64(code & 63)
                    splits.left_codes[node, code >> 6] |= bit
                for arm in range(rule.n_arms):
                    at, n_lanes = arm * len(rule.units), len(rule.units)
                    splits.n_rows[node, 0, arm] = size_of(scratch.left[at], n_lanes)
                    splits.n_rows[node, 1, arm] = size_of(scratch.right[at], n_lanes)


@inlined
def _move_left(histogram: Array, code: int, sign: int, left: Array, right: Array) -> None:
    for at in range(len(left)):
        left[at] += sign * histogram[code, at]
        right[at] -= sign * histogram[code, at]


@inlined
def _rows_of(histogram: Array, code: int, n_lanes: int) -> int:
    n_rows = 0
    for at in range(0, histogram.shape[1], n_lanes):
        n_rows += size_of(histogram[code, at], n_lanes)
    return n_rows


@inlined
def _all_right(scratch: _Scratch) -> None:
    for at in range(len(scratch.left)):
        scratch.left[at], scratch.right[at] = 0, scratch.present[at]


@inner
def _statistic(rule: SplitRule, scratch: _Scratch) -> float:
    return split_statistic(
        scratch.left,
        scratch.right,
        rule.units,
        rule.min_samples_leaf,
        rule.use_welch,
        scratch.per_arm,
    )


@pasted
def _search_feature(
    histogram: Array, is_categorical: bool, rule: SplitRule, scratch: _Scratch
) -> float:
    """The best statistic. Leaves that split in the scratch's `goes_left`, `left` and `right`."""
    present, order = scratch.present, scratch.order
    counts, goes_left = scratch.counts, scratch.goes_left
    present[:] = 0
    goes_left[:] = False
    n_found = np.int64(0)  # A literal 0 would compile the callees a second time.
    for code in range(MISSING + 1, len(histogram)):
        n_rows = _rows_of(histogram, code, len(rule.units))
        if n_rows > 0:
            order[n_found], counts[n_found] = code, n_rows
            n_found += 1
            for at in range(len(present)):
                present[at] += histogram[code, at]

    if is_categorical:
        best = _search_levels(histogram, n_found, rule, scratch)
    else:
        best, n_left = _best_cut(histogram, n_found, rule, scratch)
        if n_left:
            goes_left[MISSING + 1 : order[n_left - 1] + 1] = True
    _all_right(scratch)
    for code in order[:n_found]:
        if goes_left[code]:
            _move_left(histogram, code, _LEFT, scratch.left, scratch.right)
    if _rows_of(histogram, _MISSING, len(rule.units)) == 0:
        return best
    return _place_missing(histogram, best != INVALID, rule, scratch)


@pasted
def _place_missing(histogram: Array, has_cut: bool, rule: SplitRule, scratch: _Scratch) -> float:
    """The better side for the missing rows. Where the others have no cut, they go left alone."""
    for at in range(len(scratch.right)):
        scratch.right[at] += histogram[MISSING, at]
    if_right = _statistic(rule, scratch) if has_cut else INVALID
    _move_left(histogram, _MISSING, _LEFT, scratch.left, scratch.right)
    if_left = _statistic(rule, scratch)
    if beats(if_left, if_right):
        scratch.goes_left[MISSING] = True
        return if_left
    _move_left(histogram, _MISSING, _RIGHT, scratch.left, scratch.right)
    return if_right


@inner
def _best_cut(
    histogram: Array, n_items: int, rule: SplitRule, scratch: _Scratch
) -> tuple[float, int]:
    """Try the candidate cuts of `order`. Gives the best statistic, and how many codes go left."""
    left, right, order, cuts = scratch.left, scratch.right, scratch.order, scratch.cuts
    units, per_arm = rule.units, scratch.per_arm
    _all_right(scratch)
    best, n_left, n_moved = INVALID, 0, 0
    for i in range(even_cuts(scratch.counts[:n_items], rule.max_candidates, cuts)):
        while n_moved <= cuts[i]:
            _move_left(histogram, order[n_moved], _LEFT, left, right)
            n_moved += 1
        statistic = split_statistic(
            left, right, units, rule.min_samples_leaf, rule.use_welch, per_arm
        )
        if beats(statistic, best):
            best, n_left = statistic, n_moved
    return best, n_left


@pasted
def _search_levels(histogram: Array, n_found: int, rule: SplitRule, scratch: _Scratch) -> float:
    """Only levels with enough rows in every arm may go left. Leaves `order` as it found it."""
    n_lanes, saved_order, levels = len(rule.units), scratch.found, scratch.levels
    n_levels, n_other_rows = np.int64(0), 0
    for i in range(n_found):
        saved_order[i] = code = scratch.order[i]
        is_large = code >= FIRST_LEVEL
        for at in range(0, histogram.shape[1], n_lanes):
            is_large &= size_of(histogram[code, at], n_lanes) >= rule.min_samples_category
        levels[n_levels] = code
        n_levels += is_large
        n_other_rows += 0 if is_large else _rows_of(histogram, code, n_lanes)
    levels = levels[:n_levels]
    if len(rule.centres) and n_levels <= MOST_LEVELS_TRIED_IN_FULL:
        return _best_subset(histogram, levels, rule, scratch)

    best = INVALID
    for arm in range(1, rule.n_arms):
        _sort_by_effect(histogram, levels, arm, rule.units, scratch)
        for i in range(n_levels):
            scratch.counts[i] = _rows_of(histogram, scratch.order[i], n_lanes)
        scratch.counts[n_levels] = n_other_rows
        statistic, n_left = _best_cut(histogram, n_levels + (n_other_rows > 0), rule, scratch)
        if beats(statistic, best):
            best = statistic
            for i in range(n_levels):
                scratch.goes_left[scratch.order[i]] = i < n_left
    for i in range(n_found):
        scratch.order[i] = saved_order[i]
    return best


@pasted
def _sort_by_effect(
    histogram: Array, levels: Array, arm: int, units: Lanes, scratch: _Scratch
) -> None:
    """An insertion sort into `order`, because levels whose effects differ by rounding must tie."""
    for i, code in enumerate(levels):
        treated = moments(histogram[code], arm * len(units), units)[2]
        control = moments(histogram[code], 0, units)[2]
        effect, slack = treated - control, 1e-12 * (abs(treated) + abs(control))
        while i > 0 and scratch.effects[i - 1] > effect + slack:
            scratch.order[i], scratch.effects[i] = scratch.order[i - 1], scratch.effects[i - 1]
            i -= 1
        scratch.order[i], scratch.effects[i] = code, effect


@pasted
def _best_subset(histogram: Array, levels: Array, rule: SplitRule, scratch: _Scratch) -> float:
    _all_right(scratch)
    best, best_subset = INVALID, 0
    for subset in range(1, 1 << len(levels)):
        for i in range(len(levels)):
            change = (subset >> i & 1) - ((subset - 1) >> i & 1)
            if change:
                _move_left(histogram, levels[i], change, scratch.left, scratch.right)
        statistic = _statistic(rule, scratch)
        if beats(statistic, best):
            best, best_subset = statistic, subset
    for i in range(len(levels)):
        scratch.goes_left[levels[i]] = best_subset >> i & 1
    return best
