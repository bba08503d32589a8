"""The rows that a stage works on: all of them where the engine keeps them, and a sample here.

Stages find most of their structure on the sample, where a pass costs no job. A table that fits in
the sample is not visited again.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from rattus_dist.engines.passes import Blocks, resident_blocks
from rattus_dist.kernels.blocks import Block
from rattus_dist.kernels.compiled import Array
from rattus_dist.kernels.draws import FOLD_GROUPS, draw_groups
from rattus_dist.kernels.hashing import U64, chained
from rattus_dist.reading.sample import Sample, content_hashes, merged_samples

SAMPLE_ROWS = 150_000
_SAMPLE_BYTES = 2**25
_LEAST_EVENTS = 50
_FEW_ROWS = 4096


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
    def few(self) -> Array:
        """The values of enough rows for a rough average."""
        return np.ascontiguousarray(self.sample.values[:, :: -(-len(self.sample) // _FEW_ROWS)])

    @property
    def everything(self) -> Blocks:
        return self.rest or self.sampled

    @property
    def n_rows(self) -> int:
        return self.everything.fingerprint.n_rows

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


def _picked(
    seed: np.uint64, size: int, limit: np.uint64, blocks: Iterator[Block]
) -> Iterator[Sample]:
    sample = Sample(size)
    for block in blocks:
        keys = chained(chained(block.key, int(seed)), block.arm)
        numbers = [column for column in (block.outcome, block.weight) if len(column)]
        hashes = content_hashes(keys, numbers, block.values)
        few = block.take(np.flatnonzero(hashes <= limit))
        weight = few.weight if len(few.weight) else np.zeros(len(few))
        sample.add_rows(
            hashes[hashes <= limit], [few.values.T, few.arm, few.outcome, weight, few.key]
        )
    yield sample.settle()


def sample_rows(
    blocks: Blocks, n_inputs: int, is_weighted: bool, seed: np.uint64, threads: int
) -> Rows:
    n_rows, size = blocks.fingerprint.n_rows, min(SAMPLE_ROWS, _SAMPLE_BYTES // n_inputs)
    # With this limit all tasks together send about one sample. Where it catches too little, most
    # rows are copies, and a task has few distinct ones to send.
    for limit in (min(2**64 - 1, 2**64 * size // n_rows), 2**64 - 1):
        picked = blocks.tasks.map(partial(_picked, seed, size, U64(limit)))
        nbytes = size * (n_inputs + 41) // (blocks.n_tasks if limit < 2**64 - 1 else 1)
        sample = picked.reduce(merged_samples, nbytes, "Sampling")
        if 2 * len(sample.hashes) > size or limit == 2**64 - 1:
            break
    counts = np.ceil(sample.counts * min(1, size / sample.counts.sum())).astype(int)
    values, arm, outcome, weight, key = (np.repeat(one, counts, axis=0) for one in sample.columns)
    block = Block(
        values.T.copy(), arm, outcome, weight[: len(arm) * is_weighted], key, np.zeros(1, U64)
    )
    is_whole = n_rows <= size
    if is_whole:
        blocks.fingerprint.verify(len(block), blocks.fingerprint.checksum)
    return Rows(by_group(seed, block), None if is_whole else blocks, threads)
