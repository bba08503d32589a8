"""The loops of the two-way histograms, and of the search through them."""

from typing import NamedTuple

import numpy as np

from rattus_dist.kernels.compiled import Array, in_place, inlined, inner

NOTHING = -(2**62)
"""The gain of no tree."""
COUNT = 0


class Chains(NamedTuple):
    """Each candidate's left side is an earlier one's, or nothing at -1, with one more group."""

    parent: Array
    group: Array
    is_tried: Array


class Rules(NamedTuple):
    cost_lanes: Array
    cost_factors: Array
    """By action, its cost is that lane times this, as a share of the budget."""
    least_rows: int


class Options(NamedTuple):
    """(sides, a leaf or a split, steps of cost): the best way to treat a side for that cost."""

    gain: Array
    cost: Array
    choice: Array
    """A split's candidate, and the actions of its sides, in bytes from the highest."""


@in_place
def add_singles(codes: Array, lanes: Array, total: Array) -> None:
    for j in range(len(codes)):
        for i in range(len(lanes)):
            for lane in range(lanes.shape[1]):
                total[j, codes[j, i], lane] += lanes[i, lane]


@in_place
def add_pairs(groups: Array, firsts: Array, lanes: Array, cells: Array, total: Array) -> None:
    """Each group has a run of cells, for the groups of its own feature and of all later ones."""
    n_lanes, start = lanes.shape[1], 0
    for j in range(len(groups)):
        width = firsts[-1] - firsts[j]
        for i in range(len(cells)):
            cells[i] = (start + groups[j, i] * width) * n_lanes
        for k in range(j, len(groups)):
            sums, others = total[(firsts[k] - firsts[j]) * n_lanes :], groups[k]
            if n_lanes == 2:
                for i in range(len(cells)):
                    cell = np.uint64(cells[i] + 2 * others[i])
                    sums[cell] += lanes[i, 0]
                    sums[cell + np.uint64(1)] += lanes[i, 1]
            else:
                for i in range(len(cells)):
                    for lane in range(n_lanes):
                        sums[np.uint64(cells[i] + n_lanes * others[i] + lane)] += lanes[i, lane]
        start += (firsts[j + 1] - firsts[j]) * width


@inlined
def _offer(options: Options, side: int, kind: int, gain: int, cost: float, choice: int) -> None:
    if cost <= 1:
        step = int(cost * (options.gain.shape[2] - 1))
        if gain > options.gain[side, kind, step]:
            options.gain[side, kind, step], options.cost[side, kind, step] = gain, cost
            options.choice[side, kind, step] = choice


@inner
def _list_options(
    by_group: Array,
    whole: Array,
    chains: Chains,
    rules: Rules,
    sums: Array,
    options: Options,
    side: int,
) -> None:
    lanes, factors = rules.cost_lanes, rules.cost_factors
    for kind in range(2):
        for step in range(options.gain.shape[2]):
            options.gain[side, kind, step] = NOTHING
    for a in range(len(lanes)):
        _offer(options, side, 0, whole[a] if a else 0, whole[lanes[a]] * factors[a], a)
    for c in range(len(chains.parent)):
        parent, group = chains.parent[c], chains.group[c]
        for lane in range(len(whole)):
            sums[c, lane] = by_group[group, lane] + (sums[parent, lane] if parent >= 0 else 0)
        n_rows = min(sums[c, COUNT], whole[COUNT] - sums[c, COUNT])
        if n_rows < rules.least_rows or not chains.is_tried[c]:
            continue
        for a in range(len(lanes)):
            gain, cost = sums[c, a] if a else 0, sums[c, lanes[a]] * factors[a]
            for b in range(len(lanes)):
                if b != a:
                    more = whole[b] - sums[c, b] if b else 0
                    paid = (whole[lanes[b]] - sums[c, lanes[b]]) * factors[b]
                    _offer(options, side, 1, gain + more, cost + paid, c << 16 | a << 8 | b)


@inner
def _join(options: Options, shape: int, root: int, best: Array, costs: Array) -> None:
    """The dearer the left side, the less the right may cost."""
    left, right = shape & 1, shape >> 1
    n_steps, step, chosen, most = options.gain.shape[2], 0, 0, NOTHING
    for left_step in range(n_steps - 1, -1, -1):
        if options.gain[0, left, left_step] == NOTHING:
            continue
        while step < n_steps:
            gain = options.gain[1, right, step]
            if (
                gain != NOTHING
                and options.cost[0, left, left_step] + options.cost[1, right, step] > 1
            ):
                break
            if gain > most:
                chosen, most = step, gain
            step += 1
        if most != NOTHING and options.gain[0, left, left_step] + most > best[shape, 0]:
            best[shape, 0], best[shape, 1] = options.gain[0, left, left_step] + most, root
            best[shape, 2] = options.choice[0, left, left_step]
            best[shape, 3] = options.choice[1, right, chosen]
            costs[shape, 0] = options.cost[0, left, left_step]
            costs[shape, 1] = options.cost[1, right, chosen]


@in_place
def try_root(
    sides: Array,
    wholes: Array,
    root: int,
    chains: Chains,
    rules: Rules,
    sums: Array,
    options: Options,
    best: Array,
    costs: Array,
) -> None:
    """Keep each shape's best gain, root and choices. A shape's bits say which sides are split."""
    for side in range(2):
        _list_options(sides[side], wholes[side], chains, rules, sums, options, side)
    for shape in range(4):
        _join(options, shape, root, best, costs)
