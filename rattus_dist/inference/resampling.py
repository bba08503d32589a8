"""How often each tree counts each row, and the Gram matrix of those counts."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from rattus_dist.engines.summations import Summation
from rattus_dist.kernels import draws
from rattus_dist.kernels.blocks import Block
from rattus_dist.kernels.compiled import Array, kernel
from rattus_dist.kernels.draws import NO_FOLD, Draws, Stream, draw_counts, seeds, train_cut

_GRAM_CHUNK = 1024


@dataclass(frozen=True)
class Resampling:
    seed: int
    n_trees: int = 1
    method: Literal["none", "bootstrap", "subsample"] = "none"
    fraction: float = 1.0
    """The mean of a count."""
    trees_per_bag: int = 1

    @property
    def count_variance(self) -> float:
        return 1.0 if self.method == "bootstrap" else self.fraction * (1 - self.fraction)

    @property
    def repeats(self) -> float:
        """How many times a mean's variance is that of as many distinct rows."""
        return self.count_variance / self.fraction + self.fraction

    @property
    def count_cuts(self) -> tuple[np.int32, ...]:
        return draws.POISSON if self.method == "bootstrap" else draws.subsample(self.fraction)

    @cached_property
    def bag_of(self) -> Array:
        return np.arange(self.n_trees) // self.trees_per_bag

    @cached_property
    def count_seeds(self) -> Array:
        return seeds(self.seed, Stream.COUNTS, self.bag_of)

    def draws(self, numbers: Array, train_frac: float, n_folds: int = 1) -> Draws:
        """Of these trees."""
        return Draws(
            self.count_seeds[numbers],
            seeds(self.seed, Stream.HALVES, numbers),
            seeds(self.seed, Stream.FEATURES, numbers),
            np.full(len(numbers), NO_FOLD),
            self.count_cuts,
            train_cut(train_frac),
            n_folds,
        )

    def counts(self, keys: Array) -> Array:
        """(trees, rows)."""
        counts = np.empty((self.n_trees, len(keys)), np.uint8)
        for seed, row in zip(self.count_seeds, counts):
            draw_counts(keys, seed, self.count_cuts, row)
        return counts


class KeySum(Summation):
    """Tells one set of rows from another."""

    shape = (1,)

    def add(self, block: Block, total: Array) -> None:
        total += block.key.sum(keepdims=True).view(np.int64)


class CountProducts(Summation):
    """Sums the lower triangle of N N' over bags, with a last row of ones in N to centre it by."""

    def __init__(self, resampling: Resampling) -> None:
        self._resampling = resampling
        self._seeds = resampling.count_seeds[:: resampling.trees_per_bag].copy()
        self.shape = (len(self._seeds) + 1,) * 2

    def add(self, block: Block, total: Array) -> None:
        _add_products(block.key, self._seeds, self._resampling.count_cuts, total)

    def gram(self, total: Array) -> Array:
        """C C' for the centred counts C of the trees."""
        centre, bags = self._resampling.fraction, self._resampling.bag_of
        products = total + np.tril(total, -1).T
        sums, n_rows = products[-1, :-1], products[-1, -1]
        gram = products[:-1, :-1] - centre * (sums + sums[:, None]) + centre**2 * n_rows
        return gram[np.ix_(bags, bags)]


@kernel
def _add_products(keys: Array, bag_seeds: Array, cuts: tuple[np.int32, ...], total: Array) -> None:
    # With 16-bit counts and 32-bit sums this compiles to the processor's dot product.
    n_bags = len(bag_seeds)
    counts = np.zeros((n_bags + 4, _GRAM_CHUNK), np.int16)
    for first in range(0, len(keys), _GRAM_CHUNK):
        part = keys[first : first + _GRAM_CHUNK]
        for bag in range(n_bags):
            draw_counts(part, bag_seeds[bag], cuts, counts[bag])
        counts[n_bags] = 1
        counts[:, len(part) :] = 0
        for a in range(n_bags + 1):
            for b in range(0, a + 1, 4):
                s0 = s1 = s2 = s3 = np.int32(0)
                for i in range(_GRAM_CHUNK):
                    s0 = np.int32(s0 + counts[a, i] * counts[np.uint64(b), i])
                    s1 = np.int32(s1 + counts[a, i] * counts[np.uint64(b + 1), i])
                    s2 = np.int32(s2 + counts[a, i] * counts[np.uint64(b + 2), i])
                    s3 = np.int32(s3 + counts[a, i] * counts[np.uint64(b + 3), i])
                for k, product in enumerate((s0, s1, s2, s3)):
                    if b + k <= a:
                        total[a, b + k] += product
