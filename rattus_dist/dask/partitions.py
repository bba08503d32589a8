"""Partitions as Dask tasks, on the current client if there is one.

Everything is a computed task, never scattered data, so Dask can rebuild what a lost worker held.
"""

import heapq
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from itertools import chain, count, groupby
from typing import Any

import dask
import dask.threaded
from dask.callbacks import Callback
from dask.delayed import Delayed
from dask.sizeof import sizeof

from rattus_dist import progress
from rattus_dist.dask.allocator import reusing_memory
from rattus_dist.dask.graphs import Graph, current_client
from rattus_dist.dask.shuffle import route
from rattus_dist.engines.base import Partitions, Stage, apply_stages, even_groups
from rattus_dist.engines.shipping import raise_if_mismatch
from rattus_dist.settings import settings

_RETRIES = 2
# So many partitions of under so many bytes are worked on together, as each has a fixed cost.
_BUNCH, TINY_BYTES = 32, 2 * 2**20


def _run(stages: Sequence[Stage], *lists: Iterable[Any]) -> list[Any]:
    with reusing_memory():
        return list(apply_stages(stages, chain.from_iterable(lists)))


def _run_unless_tiny(stages: Sequence[Stage], items: list[Any]) -> tuple[bool, list[Any]]:
    return (False, items) if sizeof(items) < TINY_BYTES else (True, _run(stages, items))


def _run_the_tiny(stages: Sequence[Stage], *outcomes: tuple[bool, list[Any]]) -> list[Any]:
    tiny = [items for has_run, items in outcomes if not has_run]
    done = [item for has_run, items in outcomes if has_run for item in items]
    return done + (_run(stages, *tiny) if tiny else [])


def _on_all(
    function: Callable[[list[Any]], Any], stages: Sequence[Stage], *lists: Any
) -> list[Any]:
    return [function(_run(stages, *lists))]


def _is_pending(part: Any) -> bool:
    """Whether it has yet to be computed, so that a task which needs it needs memory for it."""
    return isinstance(part, Delayed) or (
        isinstance(part, list) and any(isinstance(item, Delayed) for item in part[:1])
    )


class _Joined(tuple[Any, ...]):
    """Parts that one task reads in turn."""


def _members(part: Any) -> tuple[Any, ...]:
    return part if isinstance(part, _Joined) else (part,)


class DaskPartitions(Partitions):
    count: int

    def __init__(
        self,
        parts: Sequence[Any],
        stages: Sequence[Stage],
        held: list[Any],
        kept: Sequence[Any] = (),
    ) -> None:
        """Each of `parts` computes to a list. `stages` wait, to run as one task with later ones.

        `held` is all that the scan has kept, and `kept` is what these parts come from.
        """
        self.parts, self._stages, self._held, self._kept = parts, stages, held, kept
        self._client, self.count = current_client(), len(parts)

    @property
    def slots(self) -> int:
        if self._client is None:
            return settings().cores or dask.config.get("num_workers", None) or dask.system.CPU_COUNT
        return settings().cores or max(1, sum(self._client.nthreads().values()))

    def _like(self, parts: Sequence[Any], stages: Sequence[Stage] = ()) -> "DaskPartitions":
        return DaskPartitions(parts, stages, self._held, self._kept)

    def computed(self, name: str, graph: Graph) -> list[Delayed]:
        """A task for each partition."""
        if not self._stages and all(isinstance(part, Delayed) for part in self.parts):
            return list(self.parts)
        return graph.mapped(name, partial(_run, self._stages), map(_members, self.parts))

    def map(self, stage: Stage) -> "DaskPartitions":
        return self._like(self.parts, (*self._stages, stage))

    def coalesce(self, count: int) -> "DaskPartitions":
        if self.count <= count:
            return self
        groups = even_groups(self.parts, count)
        if not any(_is_pending(member) for part in self.parts for member in _members(part)):
            joined = [_Joined(chain.from_iterable(map(_members, group))) for group in groups]
            return self._like(joined, self._stages)
        # Mapping first keeps a task from needing many raw partitions in memory at once.
        graph = Graph()
        first = graph.mapped(
            "map", partial(_run_unless_tiny, self._stages), map(_members, self.parts)
        )
        call, rest = graph.shipped(partial(_run_the_tiny, self._stages))
        return self._like(
            [
                _Joined(
                    graph.add("join", call, rest, *bunch)
                    for bunch in even_groups(group, -(-len(group) // _BUNCH))
                )
                for group in even_groups(first, count)
            ]
        )

    def bunched(self) -> "DaskPartitions":
        # A cluster that scales itself grows only while tasks are waiting. Few rows need none.
        slots = self.slots
        n_waves = 2 if self.count > _BUNCH // 2 * slots else 1
        return self.coalesce(max(n_waves * slots, self.count // (2 * _BUNCH)))

    def exchange(self, count: int) -> "DaskPartitions":
        return self._routed([self], count, iter)

    def merged(
        self, count: int, merge: Stage, nbytes: int, also: "DaskPartitions | None" = None
    ) -> "DaskPartitions":
        return self._routed([self, also] if also else [self], count, merge)

    def _routed(
        self, senders: Sequence["DaskPartitions"], count: int, merge: Stage
    ) -> "DaskPartitions":
        graph = Graph()
        parts = [part for sender in senders for part in sender.computed("map", graph)]
        return self._like(route(graph, parts, count, partial(_run, [merge])))

    def keep(self, label: str) -> "DaskPartitions":
        parts = self.computed("blocks", Graph())
        if self._client is None:
            kept = self._gather(parts, label)
        else:
            with self._computing(parts, label) as futures:
                self._held += futures
                kept = self._spread(list(futures))
                futures.clear()
        return DaskPartitions(kept, (), self._held, kept)

    def lent(self) -> "DaskPartitions":
        return DaskPartitions(self.parts, self._stages, self._held)

    def release(self) -> None:
        if self._client is not None:
            release(self._kept)
        for items in self._kept if self._client is None else ():
            items.clear()

    def _spread(self, futures: list[Any]) -> list[Any]:
        """Tasks run where their blocks lie, so uneven holdings would idle workers on every pass.

        The result is in the order of the workers, so that neighbours are cheap to join.
        """
        threads, holders = self._client.nthreads(), self._client.who_has(futures)
        per_thread = len(futures) / max(sum(threads.values()), 1)
        by_worker: dict[str, list[Any]] = {worker: [] for worker in threads}
        moves = []
        for future in futures:
            holder = next((worker for worker in holders[future.key] if worker in by_worker), None)
            if holder is not None and len(by_worker[holder]) < per_thread * threads[holder]:
                by_worker[holder].append(future)
            else:
                moves.append(future)
        loads = sorted(
            ((len(by_worker[worker]) + 1) / threads[worker], worker) for worker in by_worker
        )
        while moves and loads:
            future, (load, target) = moves.pop(), loads[0]
            heapq.heapreplace(loads, (load + 1 / threads[target], target))
            where = {"workers": [target], "allow_other_workers": True}
            copy = self._client.submit(list, future, **where, pure=False, retries=_RETRIES)
            by_worker[target].append(copy)
            self._held.append(copy)
            future.release()
        return [*chain.from_iterable(by_worker.values()), *moves]

    def collect(self, label: str) -> list[Any]:
        parts = self.computed(label.split()[0].lower(), Graph())
        return list(chain.from_iterable(self._gather(parts, label)))

    def each(self, tasks: Sequence[Callable[[list[Any]], Any]], label: str) -> list[Any]:
        inputs = [[member for part in self.parts for member in _members(part)]]
        parts = [
            Graph().mapped("trees", partial(_on_all, function, self._stages), inputs)[0]
            for function in tasks
        ]
        # These tasks share their inputs, so the scheduler would start them all on one worker.
        threads = {} if self._client is None else self._client.nthreads()
        turns = [
            worker
            for i in range(max(threads.values(), default=0))
            for worker in threads
            if i < threads[worker]
        ]
        places = [turns[i % len(turns)] for i in range(len(parts) if turns else 0)]
        return list(chain.from_iterable(self._gather(parts, label, places)))

    def _gather(
        self, parts: Sequence[Delayed], label: str, places: Sequence[str] = ()
    ) -> list[list[Any]]:
        if self._client is not None:
            with self._computing(parts, label, places) as futures:
                return self._client.gather(futures)
        graph, get = Graph(), dask.base.get_scheduler() or dask.threaded.get
        keys, report, done = graph.keys(parts), progress.reporter(label, len(parts)), count(1)
        last = set(keys)
        with (
            _own_errors(),
            Callback(posttask=lambda key, *_: report(next(done)) if key in last else None),
        ):
            return list(get(graph.tasks, keys))

    @contextmanager
    def _computing(
        self, parts: Sequence[Delayed], label: str, places: Sequence[str] = ()
    ) -> Iterator[list[Any]]:
        """Finished futures. Those still in the list at the end are cancelled."""
        from distributed import as_completed

        futures: list[Any] = []
        try:
            placed = zip(parts, places or [""] * len(parts))
            for worker, pairs in groupby(placed, lambda pair: pair[1]):
                graph = Graph()
                keys = graph.keys(part for part, _ in pairs)
                where = {"workers": [worker], "allow_other_workers": True} if worker else {}
                futures += self._client.get(
                    graph.tasks, keys, sync=False, retries=_RETRIES, **where
                )
            report = progress.reporter(label, len(futures))
            with _own_errors():
                for done, future in enumerate(as_completed(futures), 1):
                    if future.status in ("error", "cancelled"):
                        future.result()
                    report(done)
                yield futures
        finally:
            release(futures)


def release(futures: Iterable[Any]) -> None:
    """An exception's traceback would keep them alive, and with them the workers' memory."""
    for future in futures:
        with suppress(Exception):  # A client that has closed holds nothing.
            future.release()


@contextmanager
def _own_errors() -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        raise_if_mismatch(error)
        raise
