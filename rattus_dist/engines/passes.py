"""Passes over the blocks, where an engine keeps them or within one task."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from math import prod
from typing import Any, Protocol

import numpy as np

from rattus_dist.engines import reduction
from rattus_dist.engines.base import Partitions, even_groups
from rattus_dist.engines.layout import Work, deal, replica_layout, take_hand, task_count
from rattus_dist.engines.reduction import CACHED, Result, Shards
from rattus_dist.engines.summations import Summation
from rattus_dist.engines.threads import ThreadPartitions
from rattus_dist.errors import DataError
from rattus_dist.kernels.blocks import Block
from rattus_dist.kernels.compiled import Array
from rattus_dist.kernels.packing import Sums

# A shard is worth a task from the first size on. Beyond the second, more tasks share it.
_LEAST_SHARD_BYTES, _SHARD_BYTES = 4 * 2**20, 32 * 2**20
# Cores differ in speed, so threads take over each other's work, in pieces smaller than a block.
_SHARES_OF_A_BLOCK = 8
_LEAST_RESIDENT_ROWS, _RESIDENT_ROWS = 2**12, 2**14
# The rows are dealt out anew if a partition has so many times its share.
_MOST_UNEVENNESS = 1.4
# Each doubles the text that Spark Connect's server builds and keeps.
_MOST_NESTED_PLANS = 2

Results = list[list[Any]]
"""For each summation, its finished parts in order."""


@dataclass(frozen=True)
class Cache:
    """The histograms that a pass caches for later ones: in this process, or on the workers."""

    on_workers: bool = False
    here: Mapping[int, Sums] = field(default_factory=dict)
    there: Partitions | None = None
    n_nested: int = 0
    """How many passes' plans are nested in that of `there`."""

    @property
    def may_be_relayed(self) -> bool:
        """Whether a pass that reads this one may cache anything."""
        return self.n_nested < _MOST_NESTED_PLANS

    def release(self) -> None:
        if self.there is not None:
            self.there.release()


class Passes(Protocol):
    @property
    def n_replicas(self) -> int:
        """The summations of a pass go to the replicas in turn."""

    def run(self, summations: Sequence[Summation], label: str) -> Results:
        """One pass."""

    def empty_cache(self, nbytes: int) -> Cache:
        """An empty one, for a line of passes of which the largest sums so many bytes."""

    def relay(
        self, summations: Sequence[Summation], label: str, cache: Cache, caches: bool
    ) -> tuple[Results, Cache]:
        """A pass that reads `cache`. If it `caches` anything, the caller releases that."""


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


def _tallied(blocks: Iterable[Block]) -> list[tuple[int, int]]:
    return [_added((len(block), block.checksum) for block in blocks)]


def _added(tallies: Iterable[tuple[int, int]]) -> tuple[int, int]:
    counts, checksums = zip((0, 0), *tallies)
    return sum(counts), sum(checksums) % 2**64


def _sorted_out(finished: Iterable[Result], n_summations: int) -> tuple[Results, dict[int, Sums]]:
    results: Results = [[] for _ in range(n_summations)]
    cached = {}
    for which, first, result in sorted(finished, key=lambda item: item[:2]):
        if which == CACHED:
            cached[first] = result
        else:
            results[which].append(result)
    return results, cached


class Resident:
    """All blocks, held by one task."""

    n_replicas = 1

    def __init__(self, blocks: Sequence[Block]) -> None:
        self.blocks = blocks
        # Reused, since fresh memory costs a page fault per 4 kB and stalls the other threads.
        self._memory = np.empty(0, np.int64)

    def run(self, summations: Sequence[Summation], label: str) -> Results:
        return self.relay(summations, label, Cache(), caches=False)[0]

    def empty_cache(self, nbytes: int) -> Cache:
        return Cache()

    def relay(
        self, summations: Sequence[Summation], label: str, cache: Cache, caches: bool
    ) -> tuple[Results, Cache]:
        ends = np.cumsum([prod(summation.shape) for summation in summations], dtype=int)
        if len(self._memory) < (size := ends.max(initial=0)):
            self._memory = np.empty(size + size // 4, np.int64)
        self._memory[:size] = 0
        pairs = enumerate(zip(summations, np.split(self._memory, ends)))
        totals = {which: part.reshape(summation.shape) for which, (summation, part) in pairs}
        reduction.fill(totals, reduction.pieces(summations, [0] * len(totals), 1, self.blocks))
        parts = ((0, which, 0, Sums(total)) for which, total in totals.items())
        finished = reduction.finished(summations, cache.here, parts)
        results, cached = _sorted_out(finished, len(totals))
        return results, Cache(here=cached)


def _on_resident(task: Callable[[Resident], Any], seen: Fingerprint, blocks: list[Block]) -> Any:
    seen.verify(sum(map(len, blocks)), sum(block.checksum for block in blocks))
    return task(Resident(blocks))


@dataclass(frozen=True)
class Blocks:
    """The blocks where the engine keeps them."""

    partitions: Partitions
    fingerprint: Fingerprint
    nbytes: int
    most_rows: int
    """In one partition."""
    slots: int
    """How many there were when the partitions were made."""
    n_tasks: int
    """In a replica, and so how many send each sum."""
    n_replicas: int = 1
    work: Work = field(default_factory=Work)

    @property
    def tasks(self) -> Partitions:
        return self.partitions.coalesce(self.n_tasks * self.n_replicas)

    def mapped(self, function: Callable[[Block], Block]) -> "Blocks":
        return replace(self, partitions=self.partitions.map(partial(map, function)))

    def kept(self, label: str) -> "Blocks":
        """Held as they now are, in the place of the blocks that they were mapped from."""
        partitions = self.partitions.keep(label)
        self.partitions.release()
        return replace(self, partitions=partitions).evened()

    def thinned(self, function: Callable[[Block], Block], label: str) -> "Blocks":
        """`mapped` and kept beside these, by a function that drops rows."""
        partitions = (
            self.partitions.map(partial(map, function)).map(partial(filter, len)).keep(label)
        )
        n_rows, checksum = partitions.map(_tallied).reduce(_added, 16, label)
        return replace(self, partitions=partitions, fingerprint=Fingerprint(n_rows, checksum))

    def _dealt(self, n_tasks: int, n_replicas: int, slots: int) -> "Blocks":
        pieces = self.tasks.map(partial(deal, n_tasks, n_replicas)).exchange(n_tasks * n_replicas)
        partitions = pieces.map(partial(take_hand, n_replicas)).keep("Dealing out the rows")
        most_rows = -(-self.fingerprint.n_rows // n_tasks)
        layout = {
            "most_rows": most_rows,
            "slots": slots,
            "n_tasks": n_tasks,
            "n_replicas": n_replicas,
        }
        return replace(self, partitions=partitions, **layout)  # type: ignore[arg-type]

    def evened(self) -> "Blocks":
        """Dealt out anew, and these released, if the cluster has grown or its cores would idle."""
        n_rows, slots, count = self.fingerprint.n_rows, self.partitions.slots, self.partitions.count
        wanted = task_count(n_rows, self.nbytes, slots, Work())
        if self.partitions.in_process:  # Threads take over each other's blocks.
            wanted = min(wanted, slots)
            is_even = count is not None and count >= wanted
        else:
            has_grown = min(wanted, slots) > _MOST_UNEVENNESS * self.slots
            is_even = self.most_rows <= _MOST_UNEVENNESS * n_rows / wanted and not has_grown
        if is_even:
            return self.for_work(self.work)
        dealt = self._dealt(wanted, 1, slots)
        self.partitions.release()
        return dealt.for_work(self.work)

    def for_work(self, work: Work) -> "Blocks":
        """With as many tasks as suit it. No block moves."""
        n_tasks = task_count(self.fingerprint.n_rows, self.nbytes, self.slots, work)
        if self.partitions.in_process:
            n_tasks = self.slots
        return replace(self, work=work, n_tasks=min(n_tasks, self.partitions.count or n_tasks))

    @contextmanager
    def in_replicas(self, work: Work) -> Iterator["Blocks"]:
        """`for_work`, or a copy for each of several replicas if that moves fewer bytes."""
        alone, partitions, n_replicas = self.for_work(work), self.partitions, 1
        if partitions.keeps_apart and not partitions.in_process:
            slots = partitions.slots
            n_tasks, n_replicas = replica_layout(self.fingerprint.n_rows, self.nbytes, slots, work)
        if n_replicas == 1:
            yield alone
            return
        copies = self._dealt(n_tasks, n_replicas, slots)
        yield copies
        copies.partitions.release()

    def run(self, summations: Sequence[Summation], label: str) -> Results:
        cache = self.empty_cache(sum(summation.nbytes for summation in summations))
        return self.relay(summations, label, cache, caches=False)[0]

    def empty_cache(self, nbytes: int) -> Cache:
        return Cache(on_workers=not self.tasks.fits_driver(nbytes // self.n_replicas))

    def relay(
        self, summations: Sequence[Summation], label: str, cache: Cache, caches: bool
    ) -> tuple[Results, Cache]:
        n_own, tasks, there = len(summations), self.tasks, None
        replicas = [*(which % self.n_replicas for which in range(n_own)), *range(self.n_replicas)]
        summations = [*summations, *(_Tally() for _ in range(self.n_replicas))]
        nbytes = sum(summation.nbytes for summation in summations)
        is_threaded = tasks.in_process and self.n_tasks > 1
        pieces = partial(
            reduction.pieces, summations, replicas, _SHARES_OF_A_BLOCK if is_threaded else 1
        )
        finish = partial(reduction.finished, summations, cache.here)

        is_spread = cache.on_workers or (is_threaded and nbytes > 2**20)
        shards = Shards.from_summations(summations, self._shard_count(nbytes) if is_spread else 1)
        parts = tasks.map(pieces).balanced().map(partial(reduction.parts, shards))
        if is_spread:
            readers = partial(reduction.from_cache, shards.readers(summations))
            also, sent = cache.there and cache.there.map(readers), shards.largest // self.n_replicas
            results = parts.merged(shards.count, reduction.summed, sent, also).map(finish)
            if caches and cache.on_workers:
                there = results.keep(label)
                results = there.map(reduction.without_cached)
            finished = results.collect(label)
        else:
            finished = list(finish(reduction.summed(iter(parts.collect(label)))))

        totals, cached = _sorted_out(finished, len(summations))
        for tally in totals[n_own:]:
            self.fingerprint.verify(*(tally[0][0].tolist() if tally else (0, 0)))
        n_nested = cache.n_nested + 1 if there is not None and there.nests_plans else 0
        return totals[:n_own], Cache(cache.on_workers, cached, there, n_nested)

    def _shard_count(self, nbytes: int) -> int:
        worth = self.slots if self.partitions.in_process else nbytes // _LEAST_SHARD_BYTES
        return max(1, min(self.slots, worth), -(-nbytes // _SHARD_BYTES))

    def total(self, summation: Summation, label: str) -> Array:
        return np.concatenate(self.run([summation], label)[0])

    def each(self, tasks: Sequence[Callable[[Resident], Any]], label: str) -> list[Any]:
        checked = [partial(_on_resident, task, self.fingerprint) for task in tasks]
        return self.tasks.each(checked, label)


def resident_blocks(block: Block, threads: int) -> Blocks:
    """Rows that this process holds, cut up for its threads."""
    n_busy = max(min(threads, len(block) // _LEAST_RESIDENT_ROWS), 1)
    n_parts = n_busy * -(-len(block) // (n_busy * _RESIDENT_ROWS))
    parts = [block.take(rows) for rows in np.array_split(np.arange(len(block)), n_parts)]
    parts = [replace(part, digest=np.zeros(1, np.uint64)) for part in parts]
    pieces = [partial(iter, share) for share in even_groups(parts, threads)]
    partitions, seen = ThreadPartitions(pieces, threads), Fingerprint(len(block), 0)
    return Blocks(partitions, seen, block.nbytes, len(block), threads, len(pieces))
