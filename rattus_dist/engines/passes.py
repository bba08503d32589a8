"""A pass over the blocks is a sum of integer arrays, which no order or partitioning can change."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import partial
from math import prod
from typing import Any, Protocol

import numpy as np

from rattus_dist.engines.base import Partitions, even_groups
from rattus_dist.engines.threads import ThreadPartitions, stop_if_cancelled
from rattus_dist.errors import DataError
from rattus_dist.kernels.blocks import Block
from rattus_dist.kernels.compiled import Array

# Above this, over all tasks, the totals are reduced and finished on the workers.
DRIVER_BYTES = 64 * 2**20
_SHARD_BYTES = 32 * 2**20
# Cores differ in speed, so threads take over each other's work, in steps smaller than a block.
_SHARES_OF_A_BLOCK = 8
_RESIDENT_ROWS = 2**14


class Summation(ABC):
    shape: tuple[int, ...]

    @abstractmethod
    def add(self, block: Block, total: Array) -> None: ...

    def shares(self, count: int) -> Sequence["Summation"]:
        """At most `count` summations of this shape that together add what this one adds."""
        return [self]

    def cut_points(self) -> Array:
        """Where the first axis may be cut, both ends included, to be finished in parts."""
        return np.arange(self.shape[0] + 1)

    def finish(self, first: int, total: Array) -> Any:
        """The result for the part of the total that starts at `first`, not sharing its memory."""
        return total.copy()

    @property
    def nbytes(self) -> int:
        return 8 * prod(self.shape)


class TreeSummation(Summation):
    """Its `add` goes through `_trees`, each of which has cells of its own."""

    _trees: Array

    def shares(self, count: int) -> Sequence[Summation]:
        shares = []
        for trees in np.array_split(self._trees, min(count, len(self._trees))):
            shares.append(copy(self))
            shares[-1]._trees = trees
        return shares


class Passes(Protocol):
    def run(self, summations: Sequence[Summation], label: str) -> list[list[Any]]:
        """One pass. For each summation, its finished parts in order."""


@dataclass(frozen=True)
class Fingerprint:
    """What the first scan saw, and so what every later pass must see."""

    n_rows: int
    checksum: int

    def verify(self, n_rows: int, checksum: int) -> None:
        if (n_rows, checksum % 2**64) != (self.n_rows, self.checksum):
            raise DataError(
                f"The table changed between passes: {self.n_rows:,} rows at first, then "
                f"{n_rows:,}{' with other values' if n_rows == self.n_rows else ''}. "
                "Read from a fixed snapshot, or write a random or sampled table out first."
            )


class _Tally(Summation):
    shape = (1, 2)

    def add(self, block: Block, total: Array) -> None:
        total += np.array([len(block), block.checksum], np.uint64).view(np.int64)


# (which total, what to add to it, of which block)
_Step = tuple[int, Summation, Block]


def _steps(
    summations: Sequence[Summation], n_shares: int, blocks: Iterable[Block]
) -> Iterator[_Step]:
    shares = [one.shares(n_shares) if n_shares > 1 else [one] for one in summations]
    # What cannot be shared goes first, so that the pass ends on small steps.
    in_order = sorted(enumerate(shares), key=lambda pair: len(pair[1]))
    for block in blocks:
        yield from ((which, share, block) for which, own in in_order for share in own)


def _filled(totals: list[Array], steps: Iterable[_Step]) -> list[Array]:
    for which, summation, block in steps:
        stop_if_cancelled()
        summation.add(block, totals[which])
    return totals


class Resident:
    """All blocks, held by one task."""

    def __init__(self, blocks: Sequence[Block]) -> None:
        self.blocks = blocks
        # Reused, since fresh memory costs a page fault per 4 kB and stalls the other threads.
        self._memory = np.empty(0, np.int64)

    def run(self, summations: Sequence[Summation], label: str) -> list[list[Any]]:
        ends = np.cumsum([prod(summation.shape) for summation in summations], dtype=int)
        if len(self._memory) < (size := ends.max(initial=0)):
            self._memory = np.empty(size + size // 4, np.int64)
        self._memory[:size] = 0
        parts = zip(summations, np.split(self._memory, ends))
        totals = [part.reshape(one.shape) for one, part in parts]
        _filled(totals, _steps(summations, 1, self.blocks))
        return [[summation.finish(0, total)] for summation, total in zip(summations, totals)]


# (destination, which summation, where its part starts, the part)
_Part = tuple[int, int, int, Array]


def _parts(
    summations: Sequence[Summation], n_shards: int, steps: Iterator[_Step]
) -> Iterator[_Part]:
    totals = _filled([np.zeros(one.shape, np.int64) for one in summations], steps)
    for which, (summation, total) in enumerate(zip(summations, totals)):
        points = summation.cut_points()
        even = np.arange(n_shards + 1) * len(total) // n_shards
        bounds = points[np.searchsorted(points, even)].tolist()
        for shard in range(n_shards):
            if bounds[shard] < bounds[shard + 1]:
                yield shard, which, bounds[shard], total[bounds[shard] : bounds[shard + 1]]


def _summed(parts: Iterator[_Part]) -> Iterator[_Part]:
    sums: dict[tuple[int, int, int], Array] = {}
    for shard, which, first, part in parts:
        place = (shard, which, first)
        sums[place] = sums[place] + part if place in sums else part
    return ((*place, total) for place, total in sums.items())


def _finished(
    summations: Sequence[Summation], parts: Iterator[_Part]
) -> Iterator[tuple[int, int, Any]]:
    for _, which, first, total in parts:
        yield (
            which,
            first,
            summations[which].finish(first, np.require(total, requirements=["C", "W"])),
        )


def _on_resident(task: Callable[[Resident], Any], seen: Fingerprint, blocks: list[Block]) -> Any:
    seen.verify(sum(map(len, blocks)), sum(block.checksum for block in blocks))
    return task(Resident(blocks))


@dataclass(frozen=True)
class Blocks:
    """The blocks where the engine keeps them."""

    partitions: Partitions
    fingerprint: Fingerprint
    n_tasks: int
    nbytes: int

    def mapped(self, function: Callable[[Block], Block]) -> "Blocks":
        return replace(self, partitions=self.partitions.map(partial(map, function)))

    def kept(self) -> "Blocks":
        return replace(self, partitions=self.partitions.keep())

    def run(self, summations: Sequence[Summation], label: str) -> list[list[Any]]:
        summations = [*summations, _Tally()]
        nbytes = sum(summation.nbytes for summation in summations)
        finish = partial(_finished, summations)
        if self.partitions.in_process:
            is_large = self.n_tasks > 1 and nbytes > 2**20
            n_shares = _SHARES_OF_A_BLOCK if self.n_tasks > 1 else 1
        else:
            is_large, n_shares = nbytes * self.n_tasks > DRIVER_BYTES, 1
        steps = self.partitions.map(partial(_steps, summations, n_shares)).balanced()
        if is_large:
            fewest = 1 if self.partitions.merges_in_stages else self.n_tasks
            n_shards = max(fewest, -(-nbytes // _SHARD_BYTES))
            parts = steps.map(partial(_parts, summations, n_shards))
            found = parts.exchange(n_shards, _summed).map(finish).collect(label)
        else:
            collected = steps.map(partial(_parts, summations, 1)).collect(label)
            found = list(finish(_summed(iter(collected))))
        results: list[list[Any]] = [[] for _ in summations]
        for which, _, result in sorted(found, key=lambda item: item[:2]):
            results[which].append(result)
        self.fingerprint.verify(*results.pop()[0][0].tolist())
        return results

    def total(self, summation: Summation, label: str) -> Array:
        return np.concatenate(self.run([summation], label)[0])

    def each(self, tasks: Sequence[Callable[[Resident], Any]], label: str) -> list[Any]:
        checked = [partial(_on_resident, task, self.fingerprint) for task in tasks]
        return self.partitions.each(checked, label)


def resident_blocks(block: Block, threads: int) -> Blocks:
    """Rows that this process holds, cut up for its threads."""
    n_parts = -(-len(block) // _RESIDENT_ROWS)
    parts = [block.take(rows) for rows in np.array_split(np.arange(len(block)), n_parts)]
    parts = [replace(part, digest=np.zeros(1, np.uint64)) for part in parts]
    pieces = [partial(iter, share) for share in even_groups(parts, threads)]
    partitions = ThreadPartitions(pieces, threads)
    return Blocks(partitions, Fingerprint(len(block), 0), len(pieces), block.nbytes)
