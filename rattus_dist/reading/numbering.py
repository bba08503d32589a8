"""Row keys for a table without ids.

A hash of the features alone would put all equal rows in one half. So rows that share a hash are
numbered in the order of (arm, outcome, digest), and the key is a hash of both. Rows that
tie on all of these are interchangeable, so no layout can change the result.

One shuffle sends ranges of that order to buckets. A hash that holds many rows spans several
buckets, which keeps them even; each numbers its rows from 0, and the passes add what came before.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from rattus_dist.engines.layout import before_shuffle
from rattus_dist.kernels.blocks import Block, joined
from rattus_dist.kernels.compiled import Array, kernel
from rattus_dist.kernels.hashing import U64, chained
from rattus_dist.kernels.ranks import ranks_among_equals


def numbered_keys(hashes: Array, ranks: Array) -> Array:
    return chained(hashes, ranks)


def _grid(count: int) -> Array:
    """Hashes that cut the range of all into equal parts."""
    return np.arange(1, count + 1, dtype=U64) * U64((2**64 - 1) // (count + 1))


@dataclass(frozen=True)
class Ranges:
    """The rows at which one bucket ends and the next begins, as sorted columns."""

    hashes: Array
    arms: Array
    outcomes: Array
    digests: Array

    @classmethod
    def from_sample(cls, order: Sequence[Array], n_buckets: int) -> "Ranges":
        # Hashes seen once are uniform, and a grid stands for them better than a few points do.
        _, which, counts = np.unique(order[0], return_inverse=True, return_counts=True)
        hashes, is_alone = order[0].copy(), counts[which] == 1
        hashes[is_alone] = _grid(int(is_alone.sum()))
        order = [hashes, *order[1:]]
        rows = np.lexsort(order[::-1])[np.arange(1, n_buckets) * len(order[0]) // n_buckets]
        return cls(*(column[rows] for column in order))

    def scatter(self, blocks: Iterator[Block]) -> Iterator[tuple[int, Block]]:
        n_buckets = len(self.hashes) + 1
        turns = np.zeros(n_buckets, np.int64)
        bounds = (self.hashes, self.arms, self.outcomes, self.digests)
        for block in before_shuffle(blocks, n_buckets):
            rows, ends = _by_bucket(
                (block.key, block.arm, block.outcome, block.digest), bounds, turns
            )
            for bucket, share in enumerate(np.split(rows, ends[:-1])):
                if len(share):
                    yield bucket, block.take(share)

    def number(self, items: Iterator[tuple[int, Block]]) -> Iterator[Block]:
        """Key the rows of one bucket."""
        received = list(items)
        if not received:
            return
        bucket, waiting = received[0][0], [block for _, block in reversed(received)]
        del received
        blocks = list(joined(waiting.pop() for _ in range(len(waiting))))
        columns = ("key", "arm", "outcome", "digest")
        ranks = ranks_among_equals(
            [np.concatenate([getattr(block, name) for block in blocks]) for name in columns]
        )
        ends = np.cumsum([len(block) for block in blocks])
        for block, share in zip(blocks, np.split(ranks, ends)):
            rows = np.flatnonzero(block.key == self.hashes[bucket - 1] if bucket else [])
            n_passed_on = 0
            if bucket < len(self.hashes):
                n_passed_on = int(np.count_nonzero(block.key == self.hashes[bucket]))
            keyed = replace(
                block,
                key=numbered_keys(block.key, share),
                bucket=bucket,
                continued=(rows.astype(np.uint32), share[rows]) if len(rows) else None,
                n_passed_on=n_passed_on,
            )
            yield keyed.sealed()

    def offsets(self, passed_on: Mapping[int, int]) -> Array:
        """For each bucket, how many equals of its continued rows come before it."""
        offsets = np.zeros(len(self.hashes) + 1, np.int64)
        for bucket in range(len(self.hashes)):
            spans_bucket = bucket > 0 and self.hashes[bucket] == self.hashes[bucket - 1]
            offsets[bucket + 1] = passed_on.get(bucket, 0) + spans_bucket * offsets[bucket]
        return offsets

    def continue_numbers(self, offsets: Array, block: Block) -> Block:
        if block.continued is None or offsets[block.bucket] == 0:
            return block
        (rows, ranks), key = block.continued, block.key.copy()
        key[rows] = numbered_keys(self.hashes[block.bucket - 1], ranks + offsets[block.bucket])
        return replace(block, key=key)


@kernel
def _by_bucket(
    order: tuple[Array, ...], bounds: tuple[Array, ...], turns: Array
) -> tuple[Array, Array]:
    """Row positions grouped by bucket, and where each bucket's end.

    Rows equal to a bound take turns among the buckets that meet there. `turns` carries that on
    through a task, so a retry that reads the rows in another order deals out the same ones.
    """
    hashes, arms, outcomes, digests = order
    n_bounds = len(bounds[0])
    buckets = np.empty(len(hashes), np.uint32)
    ends = np.zeros(n_bounds + 1, np.int64)
    for i in range(len(hashes)):
        low, width = 0, n_bounds
        while width > 1:
            half = width >> 1
            low += half * (bounds[0][low + half - 1] < hashes[i])
            width -= half
        low += width > 0 and bounds[0][low] < hashes[i]
        n_equal = 0
        while low + n_equal < n_bounds and bounds[0][low + n_equal] == hashes[i]:
            at = low + n_equal
            row = (arms[i], outcomes[i], digests[i])
            bound = (bounds[1][at], bounds[2][at], bounds[3][at])
            if bound > row:
                break
            low, n_equal = (low + 1, 0) if bound < row else (low, n_equal + 1)
        buckets[i] = low
        if n_equal:
            buckets[i] += turns[low] % (n_equal + 1)
            turns[low] += 1
        ends[buckets[i]] += 1
    start = 0
    for bucket in range(len(ends)):
        start, ends[bucket] = start + ends[bucket], start
    rows = np.empty(len(hashes), np.uint32)
    for i in range(len(hashes)):
        rows[ends[buckets[i]]] = i
        ends[buckets[i]] += 1
    return rows, ends
