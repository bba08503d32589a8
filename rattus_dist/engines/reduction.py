"""The stages of a pass: each task fills its totals and cuts them into shards, to be added up."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from rattus_dist.engines.summations import Summation
from rattus_dist.engines.threads import stop_if_cancelled
from rattus_dist.kernels.blocks import Block, aligned_zeros
from rattus_dist.kernels.compiled import Array
from rattus_dist.kernels.packing import Sums

# In the place of a summation's number: an array that one pass caches, under a label, for another.
CACHED = -1

Piece = tuple[int, Summation, Block]
"""Which total, what to add to it, and of which block."""
Part = tuple[int, int, int, Sums]
"""Its shard, which total, where in that it starts, and its sums."""
Result = tuple[int, int, Any]
"""Which total, where in that the part started, and what came of it."""


@dataclass(frozen=True)
class Shards:
    """All totals laid end to end, and cut into runs of about the same size."""

    cuts: list[list[tuple[int, int, int]]]
    """For each total, its parts: the shard, the first entry and the entry after the last."""
    count: int
    largest: int
    """In bytes."""

    @classmethod
    def from_summations(cls, summations: Sequence[Summation], most: int) -> "Shards":
        whole, offset = sum(summation.nbytes for summation in summations), 0
        cuts: list[list[tuple[int, int, int]]] = []
        numbers: dict[int, int] = {}
        sizes = np.zeros(most, np.int64)
        for summation in summations:
            points = summation.cut_points() if most > 1 else np.array([0, summation.shape[0]])
            entry_bytes = summation.nbytes // summation.shape[0]
            places = (offset + points[:-1] * entry_bytes) * most // whole
            starts = np.flatnonzero(np.diff(places, prepend=-1))
            bounds = [*points[starts].tolist(), summation.shape[0]]
            shards = [numbers.setdefault(place, len(numbers)) for place in places[starts].tolist()]
            cuts.append(list(zip(shards, bounds, bounds[1:])))
            sizes[shards] += np.diff(bounds) * entry_bytes
            offset += summation.nbytes
        return cls(cuts, len(numbers), int(sizes.max()))

    def readers(self, summations: Sequence[Summation]) -> dict[int, int]:
        """By label, the shard that reads that cached array."""
        return {
            label: shard
            for summation, cuts in zip(summations, self.cuts)
            for shard, first, stop in cuts
            for label in summation.cached_labels[first:stop]
        }


def pieces(
    summations: Sequence[Summation], replicas: Sequence[int], n_shares: int, blocks: Iterable[Block]
) -> Iterator[Piece]:
    shares = [
        summation.shares(n_shares) if n_shares > 1 else [summation] for summation in summations
    ]
    # What cannot be shared goes first, so that the pass ends on small pieces.
    in_order = sorted(enumerate(shares), key=lambda pair: len(pair[1]))
    for block in blocks:
        for which, of_total in in_order:
            yield from (
                (which, share, block) for share in of_total if replicas[which] == block.replica
            )


def fill(totals: dict[int, Array], pieces: Iterable[Piece]) -> dict[int, Array]:
    """A total that is not there yet is made when its first piece comes."""
    for which, summation, block in pieces:
        stop_if_cancelled()
        if which not in totals:
            totals[which] = aligned_zeros(summation.shape)
        summation.add(block, totals[which])
    return totals


def parts(shards: Shards, pieces: Iterator[Piece]) -> Iterator[Part]:
    for which, total in fill({}, pieces).items():
        for shard, first, stop in shards.cuts[which]:
            yield shard, which, first, Sums(total[first:stop])


def from_cache(readers: Mapping[int, int], results: Iterator[Result]) -> Iterator[Part]:
    for which, label, sums in results:
        if which == CACHED and label in readers:
            yield readers[label], CACHED, label, sums


def summed(parts: Iterator[Part]) -> Iterator[Part]:
    by_place: dict[tuple[int, int, int], Sums] = {}
    totals: dict[tuple[int, int, int], Array] = {}
    for shard, which, first, sums in parts:
        place = (shard, which, first)
        if place not in by_place:
            by_place[place] = sums
            continue
        if place not in totals:  # The first part is an input, which a retry would need unchanged.
            totals[place] = np.zeros(sums.shape, np.int64)
            by_place[place].add_to(totals[place])
            by_place[place] = Sums(totals[place])
        sums.add_to(totals[place])
    return ((*place, sums) for place, sums in by_place.items())


def finished(
    summations: Sequence[Summation], known: Mapping[int, Sums], parts: Iterator[Part]
) -> Iterator[Result]:
    """What the summations read from the cache is `known`, or else among the parts."""
    received = list(parts)
    known = {**known, **{label: sums for _, which, label, sums in received if which == CACHED}}
    for _, which, first, sums in received:
        if which != CACHED:
            summation, total = summations[which], np.require(sums.array(), requirements=["C", "W"])
            labels = summation.cached_labels[first : first + len(total)]
            result, cached = summation.settle(
                first, total, [known[label].array() for label in labels]
            )
            yield which, first, result
            yield from ((CACHED, label, Sums(array)) for label, array in cached.items())


def without_cached(results: Iterator[Result]) -> Iterator[Result]:
    return (result for result in results if result[0] != CACHED)
