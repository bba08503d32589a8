"""All randomness of a fit, as hashes of the seed, the tree, and the row key or the node."""

import math
from collections.abc import Sequence
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from rattus_dist.kernels.cells import MAX_COUNT
from rattus_dist.kernels.compiled import Array, allocating, in_place, inlined, inner, kernel
from rattus_dist.kernels.hashing import chain, chained, draw

_RANGE = 2**31
NO_FOLD = -1
# Clusters are hashed into this many groups, whose sums stand in for theirs in standard errors.
CLUSTER_GROUPS = 1024
# An ensemble's folds are runs of such groups, of which it has fewer.
N_FOLDS, FOLD_GROUPS = 5, 255


class Stream(IntEnum):
    """Keeps the draws for different purposes independent."""

    COUNTS = 1
    HALVES = 2
    FEATURES = 3
    BASELINE = 4
    GROUPS = 5
    TIES = 6
    HOLDOUT = 7
    HALF_SAMPLES = 8
    FOLDS = 9
    SOFT_FOREST = 11
    POLICY_TREE = 13
    NEIGHBOURS = 14


def seeds(seed: int, stream: Stream, numbers: Array | int = 0) -> Array:
    return chained(chained(chained(0, seed), int(stream)), numbers)


def small_seed(seed: int, stream: Stream) -> int:
    """For NumPy's RandomState, whose draws no later NumPy will change."""
    return int(seeds(seed, stream)[0]) >> 32


def _cuts(cumulative: Sequence[float]) -> tuple[np.int32, ...]:
    """A row's count is how many of these its draw exceeds."""
    padded = [*cumulative, *[1.0] * (MAX_COUNT - len(cumulative))]
    return tuple(np.int32(round(share * _RANGE) - 1) for share in padded)


POISSON = _cuts(
    [sum(1 / math.factorial(j) for j in range(k + 1)) / math.e for k in range(MAX_COUNT)]
)


def subsample(fraction: float) -> tuple[np.int32, ...]:
    return _cuts([1 - fraction])


class Draws(NamedTuple):
    """What decides each row's count, half and fold. The arrays have an entry per tree."""

    count_seeds: Array
    half_seeds: Array
    feature_seeds: Array
    held_out: Array
    """The fold that the tree grows without, or NO_FOLD."""
    count_cuts: tuple[np.int32, ...]
    train_cut: np.int32
    """The largest draw that goes to the training half."""
    n_folds: int

    def select(self, trees: slice) -> "Draws":
        return self._replace(**{name: getattr(self, name)[trees] for name in self._fields[:4]})


def train_cut(fraction: float) -> np.int32:
    return np.int32(round(fraction * _RANGE) - 1)


def everything(n_trees: int) -> Draws:
    """Every row once, in the training half."""
    no_seeds, no_folds = np.zeros(n_trees, np.uint64), np.full(n_trees, NO_FOLD)
    return Draws(no_seeds, no_seeds, no_seeds, no_folds, subsample(1.0), train_cut(1.0), 1)


@inner
def _counts_from(drawn: Array, cuts: tuple[np.int32, ...], counts: Array) -> None:
    # Apart from the 64-bit hashing, this vectorises twice as wide.
    for i in range(len(drawn)):
        count = np.int32(0)
        for k in range(MAX_COUNT):
            count = np.int32(count + (drawn[i] > cuts[k]))
        counts[i] = count


@inlined
def part_of(drawn: np.int32, n_parts: int) -> np.int32:
    """A fold or a group, from the low bits of the draw whose high bits decide the half."""
    return np.int32(np.int32((drawn & 0xFFFF) * np.int32(n_parts)) >> 16)


@kernel
def draw_counts(keys: Array, seed: np.uint64, cuts: tuple[np.int32, ...], counts: Array) -> None:
    drawn = np.empty(len(keys), np.int32)
    for i in range(len(keys)):
        drawn[i] = draw(keys[i], seed)
    _counts_from(drawn, cuts, counts)


@allocating
def draw_growing_counts(keys: Array, draws: Draws, tree: int, counts: Array) -> None:
    """Write each row's count, or 0 if the tree does not grow on it."""
    count_seed, half_seed = draws.count_seeds[tree], draws.half_seeds[tree]
    held_out, drawn = np.int32(draws.held_out[tree]), np.empty(len(keys), np.int32)
    for i in range(len(keys)):
        half = draw(keys[i], half_seed)
        grows = half <= draws.train_cut
        if held_out != NO_FOLD:
            grows &= part_of(half, draws.n_folds) != held_out
        drawn[i] = draw(keys[i], count_seed) if grows else -1
    _counts_from(drawn, draws.count_cuts, counts)


@in_place
def draw_slots(
    keys: Array, draws: Draws, tree: int, n_training: int, n_estimation: int, slots: Array
) -> None:
    """Write each row's part of the training half, or after those its part of the other."""
    seed = draws.half_seeds[tree]
    for i in range(len(keys)):
        drawn = draw(keys[i], seed)
        estimation = np.int32(n_training + part_of(drawn, n_estimation))
        slots[i] = part_of(drawn, n_training) if drawn <= draws.train_cut else estimation


def draw_groups(keys: Array, seed: np.uint64, n_groups: int) -> Array:
    _fill_groups(keys, seed, n_groups, groups := np.empty(len(keys), np.int64))
    return groups


@in_place
def _fill_groups(keys: Array, seed: np.uint64, n_groups: int, groups: Array) -> None:
    for i in range(len(keys)):
        groups[i] = part_of(draw(keys[i], seed), n_groups)


def folds_of(keys: Array, seed: np.uint64) -> Array:
    return draw_groups(keys, seed, N_FOLDS).astype(np.int8)


@kernel
def draw_features(node_keys: Array, n_features: int, n_drawn: int) -> Array:
    """(nodes, n_drawn) features in rising order, each subset as likely as any other."""
    drawn = np.empty((len(node_keys), n_drawn), np.uint16)
    for node in range(len(node_keys)):
        n_taken = 0
        for feature in range(n_features):
            uniform = np.int64(chain(node_keys[node], np.uint64(feature + 2)) >> np.uint64(32))
            if uniform * (n_features - feature) < (n_drawn - n_taken) << 32:
                drawn[node, n_taken] = feature
                n_taken += 1
    return drawn
