"""Partitions as Dask tasks, on the current client if there is one.

Everything is a computed task, never scattered data, so Dask can rebuild what a lost worker held.
"""

import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from itertools import chain, count
from typing import Any

import dask
from dask.callbacks import Callback

from rattus_dist import progress
from rattus_dist.engines.base import Partitions, Stage, apply_stages, even_groups
from rattus_dist.engines.shipping import pack, raise_if_mismatch, unpacker

_FAN = 8
_RETRIES = 2
# Dask warns about a graph over 10 MB, so a larger function is sent ahead in pieces of this size.
_PIECE_BYTES = 4 * 2**20


def current_client() -> Any:
    """The client that `compute` would use."""
    return getattr(dask.base.get_scheduler(), "__self__", None)


def task(name: str, function: Callable[..., Any], *inputs: Any, **options: Any) -> Any:
    key = f"rattus-{name}-{uuid.uuid4().hex}"
    return dask.delayed(function, name=f"{name}-function", pure=False, **options)(
        *inputs, dask_key_name=key
    )


def shipped(function: Callable[..., Any]) -> tuple[Callable[..., Any], Any]:
    """A caller and its first argument, which together call `function` on a worker."""
    payload, client, unpack = pack(function), current_client(), unpacker()
    if client is not None and len(payload) > _PIECE_BYTES:
        starts = range(0, len(payload), _PIECE_BYTES)
        pieces = [
            client.submit(bytes, payload[at : at + _PIECE_BYTES], pure=False) for at in starts
        ]
        argument = task("function", b"".join, pieces)
    else:
        argument = task("function", bytes, payload)

    def call(packed: bytes, *inputs: Any) -> Any:
        return unpack(packed)(*inputs)

    return call, argument


def _run(stages: Sequence[Stage], *lists: Iterable[Any]) -> list[Any]:
    return list(apply_stages(stages, chain.from_iterable(lists)))


def _deal(
    stages: Sequence[Stage], ranges: Sequence[range], items: Iterable[Any]
) -> list[list[Any]]:
    found = _run(stages, items)
    return [[item for item in found if item[0] in destinations] for destinations in ranges]


def _on_all(
    function: Callable[[list[Any]], Any], stages: Sequence[Stage], *lists: Any
) -> list[Any]:
    return [function(_run(stages, *lists))]


class DaskPartitions(Partitions):
    count: int
    merges_in_stages = True

    def __init__(self, parts: Sequence[Any], stages: Sequence[Stage], held: list[Any]) -> None:
        """Each of `parts` computes to a list. `stages` wait, to run as one task with later ones."""
        self.parts, self._stages, self._held = parts, stages, held
        self._client, self.count = current_client(), len(parts)

    @property
    def slots(self) -> int:  # type: ignore[override]
        if self._client is None:
            return dask.config.get("num_workers", None) or dask.system.CPU_COUNT
        return max(1, sum(self._client.nthreads().values()))

    def _like(self, parts: Sequence[Any]) -> "DaskPartitions":
        return DaskPartitions(parts, (), self._held)

    def _applied(
        self, name: str, stages: Sequence[Stage], groups: Iterable[Sequence[Any]]
    ) -> list[Any]:
        call, function = shipped(partial(_run, stages))
        return [task(name, call, function, *group) for group in groups]

    def _staged(self, name: str) -> Sequence[Any]:
        if not self._stages:
            return self.parts
        return self._applied(name, self._stages, ([part] for part in self.parts))

    def map(self, stage: Stage) -> "DaskPartitions":
        return DaskPartitions(self.parts, (*self._stages, stage), self._held)

    def coalesce(self, count: int) -> "DaskPartitions":
        if self.count <= count:
            return self
        # Mapping first keeps a task from needing many raw partitions in memory at once.
        return self._like(self._applied("join", (), even_groups(self._staged("map"), count)))

    def exchange(self, count: int, merge: Stage = iter) -> "DaskPartitions":
        return self._like(self._route(self.parts, self._stages, range(count), merge))

    def _merged(self, parts: Sequence[Any], merge: Stage) -> list[Any]:
        return self._applied("merge", [merge], even_groups(parts, -(-len(parts) // _FAN)))

    def _route(
        self, parts: Sequence[Any], stages: Sequence[Stage], destinations: range, merge: Stage
    ) -> list[Any]:
        """A butterfly: each round splits a few ways, so tasks grow as n log n and not as n^2."""
        if len(destinations) == 1:
            if stages:
                parts = self._applied("map", stages, ([part] for part in parts))
            merged = self._merged(parts, merge)
            return merged if len(merged) == 1 else self._route(merged, (), destinations, merge)
        ranges = even_groups(destinations, _FAN)
        call, deal = shipped(partial(_deal, stages, ranges))
        dealt = [task("deal", call, deal, part) for part in parts]
        routed: list[Any] = []
        for position, share in enumerate(ranges):
            pieces = [hand[position] for hand in dealt]
            if len(share) > 1:
                pieces = self._merged(pieces, merge)
            routed += self._route(pieces, (), share, merge)
        return routed

    def keep(self) -> "DaskPartitions":
        parts = self._staged("blocks")
        if self._client is None:
            with _computing_locally("Binning", parts):
                return self._like(dask.persist(*parts))
        with self._computing(parts, "Binning") as futures:
            self._held += futures
            kept = self._like(list(futures))
            futures.clear()
        self._spread(kept.parts)
        return kept

    def _spread(self, futures: Sequence[Any]) -> None:
        """Tasks run where their blocks lie, so uneven holdings would idle workers on every pass."""
        threads, holders = self._client.nthreads(), self._client.who_has(futures)
        load = dict.fromkeys(threads, 0)
        moves = []
        for future in futures:
            holder = next((worker for worker in holders[future.key] if worker in load), None)
            if holder is not None and load[holder] < len(futures) * threads[holder] / sum(
                threads.values()
            ):
                load[holder] += 1
            else:
                moves.append(future)
        for future in moves if load else []:
            target = min(load, key=lambda worker: (load[worker] + 1) / threads[worker])
            load[target] += 1
            copy = self._client.submit(
                list,
                future,
                workers=[target],
                allow_other_workers=True,
                pure=False,
                retries=_RETRIES,
            )
            futures[futures.index(future)] = copy  # type: ignore[index]
            self._held[self._held.index(future)] = copy

    def collect(self, label: str) -> list[Any]:
        return self._gather(self._staged(label.split()[0].lower()), label)

    def each(self, tasks: Sequence[Callable[[list[Any]], Any]], label: str) -> list[Any]:
        calls = (shipped(partial(_on_all, function, self._stages)) for function in tasks)
        parts = [task("trees", *call, *self.parts) for call in calls]
        if self._client is None:
            return self._gather(parts, label)
        # These tasks share their inputs, so the scheduler would start them all on one worker.
        threads = self._client.nthreads()
        turns = [
            worker
            for i in range(max(threads.values(), default=0))
            for worker in threads
            if i < threads[worker]
        ]
        places = [[turns[i % len(turns)]] if turns else None for i in range(len(parts))]
        return self._gather(parts, label, places)

    def _gather(self, parts: Sequence[Any], label: str, places: Sequence[Any] = ()) -> list[Any]:
        if self._client is None:
            with _computing_locally(label, parts):
                return list(chain.from_iterable(dask.compute(*parts)))
        with self._computing(parts, label, places) as futures:
            return list(chain.from_iterable(self._client.gather(futures)))

    @contextmanager
    def _computing(
        self, parts: Sequence[Any], label: str, places: Sequence[Any] = ()
    ) -> Iterator[list[Any]]:
        """Finished futures. Those still in the list at the end are cancelled."""
        from distributed import as_completed

        compute = partial(self._client.compute, retries=_RETRIES, optimize_graph=False)
        futures: list[Any] = []
        try:
            for part, workers in zip(parts, places):
                futures.append(compute(part, workers=workers, allow_other_workers=bool(workers)))
            futures += [] if places else compute(list(parts))
            report = progress.step(label, len(futures))
            for done, future in enumerate(as_completed(futures), 1):
                if future.status in ("error", "cancelled"):
                    future.result()
                report(done)
            yield futures
        except RuntimeError as error:
            raise_if_mismatch(error)
            raise
        finally:
            release(futures)


def release(futures: Iterable[Any]) -> None:
    """An exception's traceback would keep them alive, and with them the workers' memory."""
    for future in futures:
        future.release()


@contextmanager
def _computing_locally(label: str, parts: Sequence[Any]) -> Iterator[None]:
    report, done = progress.step(label, len(parts)), count(1)
    keys = {part.key for part in parts}
    try:
        with Callback(posttask=lambda key, *_: report(next(done)) if key in keys else None):
            yield
    except RuntimeError as error:
        raise_if_mismatch(error)
        raise
