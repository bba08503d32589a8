"""The rows that a fit works on: all of them where the engine keeps them, and a sample here.

A fit finds most of its structure on the sample, where a pass costs no job. A table that fits in
the sample is not visited again.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rattus_dist import tuning
from rattus_dist.engines.passes import Blocks, resident_blocks
from rattus_dist.kernels.blocks import Block
from rattus_dist.kernels.compiled import Array
from rattus_dist.kernels.draws import FOLD_GROUPS, draw_groups

_LEAST_EVENTS = 50
FEW_ROWS = 4096


@dataclass(frozen=True)
class Rows:
    sample: Block
    rest: Blocks | None
    """All rows, the sampled ones too; None if the sample has them all."""
    threads: int

    @cached_property
    def sampled(self) -> Blocks:
        return resident_blocks(self.sample, self.threads)

    @cached_property
    def is_telling(self) -> bool:
        """False if the outcome is so rare that the sample has all but none of it."""
        outcome = self.sample.outcome
        return self.rest is None or int(np.sum(outcome != np.median(outcome))) >= _LEAST_EVENTS

    @cached_property
    def for_scale(self) -> Block:
        """Enough rows for the residuals' scale, which matters less the more rows there are."""
        if self.rest is None or not self.is_telling:
            return self.sample
        return self.sample.take(np.arange(0, len(self.sample), tuning.STRIDE_FOR_A_START))

    @cached_property
    def few(self) -> Array:
        """The values of enough rows for a rough average."""
        return np.ascontiguousarray(self.sample.values[:, :: -(-len(self.sample) // FEW_ROWS)])

    @cached_property
    def fewer(self) -> Array:
        """For a small difference between two fits."""
        return np.ascontiguousarray(self.few[:, :: -(-4 * self.few.shape[1] // FEW_ROWS)])

    @property
    def everything(self) -> Blocks:
        return self.rest or self.sampled

    @property
    def n_rows(self) -> int:
        return self.everything.fingerprint.n_rows

    def thinned(self, most: int) -> "Rows":
        """Part of the sample alone, for a fit that may be rough."""
        stride = -(-len(self.sample) // most)
        return Rows(self.sample.take(np.arange(0, len(self.sample), stride)), None, self.threads)

    def mapped(self, function: Callable[[Block], Block]) -> "Rows":
        return Rows(function(self.sample), self.rest and self.rest.mapped(function), self.threads)

    def kept(self, label: str) -> "Rows":
        """In the place of the rows that these were mapped from, of which only the sample stays."""
        return replace(self, rest=self.rest and self.rest.kept(label))


def by_group(seed: np.uint64, block: Block) -> Block:
    """The rows sorted by their groups of keys, so that each group and each fold is a slice."""
    groups = draw_groups(block.key, seed, FOLD_GROUPS).astype(np.uint8)
    is_sorted = (groups[1:] >= groups[:-1]).all()
    return block if is_sorted else block.take(np.argsort(groups, kind="stable"))
