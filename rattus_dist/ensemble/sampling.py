"""The driver's sample of the blocks, which is the same under any layout."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from rattus_dist import tuning
from rattus_dist.engines.passes import Blocks
from rattus_dist.kernels.blocks import NO_CHANCES, Block
from rattus_dist.kernels.hashing import U64, chained
from rattus_dist.reading.sample import Sample, content_hashes, merged_samples
from rattus_dist.regression.rows import Rows, by_group

_SAMPLE_BYTES = 2**25


def _picked(
    seed: np.uint64, size: int, limit: np.uint64, blocks: Iterator[Block]
) -> Iterator[Sample]:
    sample = Sample(size)
    for block in blocks:
        keys = chained(chained(block.key, int(seed)), block.arm)
        numbers = [column for column in (block.outcome, block.weight) if len(column)]
        numbers += [*block.chances.T, *[block.stratum][: len(block.stratum)], *block.responses.T]
        hashes = content_hashes(keys, numbers, block.values)
        few = block.take(np.flatnonzero(hashes <= limit))
        weight = few.weight if len(few.weight) else np.zeros(len(few))
        chances, responses = (
            matrix if len(matrix) else np.zeros((len(few), 0))
            for matrix in (few.chances, few.responses)
        )
        stratum = few.stratum if len(few.stratum) else np.zeros(len(few), np.uint32)
        columns = [few.values.T, few.arm, few.outcome, weight, few.key, chances, stratum, responses]
        sample.add_rows(hashes[hashes <= limit], columns)
    yield sample.settle()


def sample_rows(
    blocks: Blocks, n_inputs: int, is_weighted: bool, seed: np.uint64, threads: int
) -> Rows:
    n_rows, size = blocks.fingerprint.n_rows, min(tuning.SAMPLE_ROWS, _SAMPLE_BYTES // n_inputs)
    if n_rows > tuning.SAMPLES_IN_A_LARGE_TABLE * size:
        size = min(size, max(size // 2, tuning.VALUES_FOR_A_START // n_inputs))
    # With this limit all tasks together send about one sample. Where it catches too little, most
    # rows are copies, and a task has few distinct ones to send.
    for limit in (min(2**64 - 1, 2**64 * size // n_rows), 2**64 - 1):
        picked = blocks.tasks.map(partial(_picked, seed, size, U64(limit)))
        nbytes = size * (n_inputs + 41) // (blocks.n_tasks if limit < 2**64 - 1 else 1)
        sample = picked.reduce(merged_samples, nbytes, "Sampling")
        if 2 * len(sample.hashes) > size or limit == 2**64 - 1:
            break
    counts = np.ceil(sample.counts * min(1, size / sample.counts.sum())).astype(int)
    columns = (np.repeat(column, counts, axis=0) for column in sample.columns)
    values, arm, outcome, weight, key, chances, stratum, responses = columns
    weight, chances = weight[: len(arm) * is_weighted], chances if chances.size else NO_CHANCES
    block = Block(values.T.copy(), arm, outcome, weight, key, np.zeros(1, U64), chances, stratum)
    block = replace(block, responses=responses) if responses.size else block
    is_whole = n_rows <= size
    if is_whole:
        blocks.fingerprint.verify(len(block), blocks.fingerprint.checksum)
    return Rows(by_group(seed, block), None if is_whole else blocks, threads)
