"""The local engine's partitions: lazy iterators, run on threads."""

import os
import pickle
import re
import tempfile
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from itertools import chain
from typing import Any

from rattus_dist import progress
from rattus_dist.engines.base import Partitions, Stage, even_groups
from rattus_dist.errors import ParameterError
from rattus_dist.settings import settings

Piece = Callable[[], Iterable[Any]]


def thread_count(n_jobs: int | None) -> int:
    """As in scikit-learn: None is one thread, -1 all cores, -2 all but one."""
    if n_jobs is None or n_jobs > 0:
        return n_jobs or 1
    affinity = getattr(os, "sched_getaffinity", None)
    cores = len(affinity(0)) if affinity else os.cpu_count() or 1
    return max(1, cores + 1 + n_jobs)


_worker = threading.local()


def stop_if_cancelled() -> None:
    """A thread cannot be killed, so long tasks call this to end after an error or an interrupt."""
    if getattr(_worker, "cancelled", None) is not None and _worker.cancelled.is_set():
        raise CancelledError


class _Shared:
    """An iterator that several threads draw from, each item going to one."""

    def __init__(self, items: Iterator[Any]) -> None:
        self._items, self._lock = items, threading.Lock()

    def __iter__(self) -> Iterator[Any]:
        return self

    def __next__(self) -> Any:
        with self._lock:
            return next(self._items)


def run_all(tasks: Sequence[Callable[[], Any]], threads: int, label: str) -> list[Any]:
    """The caller is one of the threads, since waking a sleeping one can take milliseconds."""
    report = progress.reporter(label, len(tasks))
    if len(tasks) == 1:
        return [tasks[0]()]
    cancelled = threading.Event()
    waiting = _Shared(enumerate(tasks))
    results: dict[int, Any] = {}

    def work(is_caller: bool) -> None:
        outer, _worker.cancelled = getattr(_worker, "cancelled", None), cancelled
        try:
            for number, task in waiting:
                stop_if_cancelled()
                results[number] = task()
                if is_caller:
                    report(len(results))
        except BaseException as error:
            if not (isinstance(error, CancelledError) and cancelled.is_set()):
                cancelled.set()
                raise
        finally:
            _worker.cancelled = outer

    with ThreadPoolExecutor(threads) as pool:
        try:
            helpers = [pool.submit(work, False) for _ in range(min(threads, len(tasks)) - 1)]
            work(True)
            for helper in helpers:
                helper.result()
        finally:
            cancelled.set()
    report(len(tasks))
    return [results[number] for number in range(len(tasks))]


class _Spool:
    """A list on disk."""

    def __init__(self, folder: str) -> None:
        descriptor, self._path = tempfile.mkstemp(dir=folder)
        os.close(descriptor)

    def append(self, item: Any) -> None:
        with open(self._path, "ab") as file:
            pickle.dump(item, file, pickle.HIGHEST_PROTOCOL)

    def clear(self) -> None:
        with suppress(OSError):
            os.remove(self._path)

    def __iter__(self) -> Iterator[Any]:
        with open(self._path, "rb") as file:
            while file.peek(1):
                yield pickle.load(file)


class ThreadPartitions(Partitions):
    in_process = True
    count: int

    def __init__(
        self,
        pieces: Sequence[Piece],
        threads: int,
        folder: str | None = None,
        held: Sequence[Any] = (),
    ) -> None:
        self._pieces, self._threads, self._folder, self._held = pieces, threads, folder, held
        self.count = len(pieces)

    @property
    def slots(self) -> int:
        return self._threads

    def _like(self, pieces: Sequence[Piece]) -> "ThreadPartitions":
        return ThreadPartitions(pieces, self.slots, self._folder, self._held)

    def _holder(self) -> Any:
        return [] if self._folder is None else _Spool(self._folder)

    def _run(self, consume: Callable[[Iterator[Any]], Any], label: str) -> list[Any]:
        tasks = [partial(_staged, consume, piece) for piece in self._pieces]
        return run_all(tasks, self.slots, label)

    def map(self, stage: Stage) -> "ThreadPartitions":
        return self._like([partial(_staged, stage, piece) for piece in self._pieces])

    def coalesce(self, count: int) -> "ThreadPartitions":
        return self._like([partial(_joined, group) for group in even_groups(self._pieces, count)])

    def balanced(self) -> "ThreadPartitions":
        queues = [_Shared(_joined([piece])) for piece in self._pieces]
        return self._like([partial(chain, *queues[i:], *queues[:i]) for i in range(self.count)])

    def bunched(self) -> "ThreadPartitions":
        return self.coalesce(self.slots)

    def _sent(self, count: int, new_box: Callable[[], Any]) -> "ThreadPartitions":
        def sort(items: Iterator[Any]) -> list[Any]:
            outboxes = [new_box() for _ in range(count)]
            for item in items:
                outboxes[item[0]].append(item)
            return outboxes

        inboxes = zip(*self._run(sort, "Exchanging"))
        return self._like([partial(_drained, list(inbox)) for inbox in inboxes])

    def exchange(self, count: int) -> "ThreadPartitions":
        return self._sent(count, self._holder)

    def merged(
        self, count: int, merge: Stage, nbytes: int, also: "ThreadPartitions | None" = None
    ) -> "ThreadPartitions":
        senders = self._like([*self._pieces, *(also._pieces if also else ())])
        return senders._sent(count, list).map(merge)

    def keep(self, label: str) -> "ThreadPartitions":
        def hold(items: Iterator[Any]) -> Any:
            held = self._holder()
            for item in items:
                held.append(item)
            return held

        held = self._run(hold, label)
        return ThreadPartitions(
            [partial(iter, holder) for holder in held], self.slots, self._folder, held
        )

    def lent(self) -> "ThreadPartitions":
        return ThreadPartitions(self._pieces, self.slots, self._folder)

    def release(self) -> None:
        for held in self._held:
            held.clear()

    def collect(self, label: str) -> list[Any]:
        return list(chain.from_iterable(self._run(list, label)))

    def each(self, tasks: Sequence[Callable[[list[Any]], Any]], label: str) -> list[Any]:
        items = list(_joined(self._pieces))
        return run_all([partial(task, items) for task in tasks], self.slots, label)


def _staged(stage: Callable[[Iterator[Any]], Any], piece: Piece) -> Any:
    return stage(_joined([piece]))


def _joined(pieces: Sequence[Piece]) -> Iterator[Any]:
    for piece in pieces:
        for item in piece():
            stop_if_cancelled()
            yield item


def _drained(boxes: list[Any]) -> Iterator[Any]:
    """An exchange is read once, so it lets go of its items as it gives them."""
    while boxes:
        box = boxes.pop(0)
        yield from box
        box.clear()


@contextmanager
def thread_partitions(pieces: Sequence[Piece], threads: int) -> Iterator[ThreadPartitions]:
    with ExitStack() as stack:
        folder = settings().staging_dir
        if folder is not None:
            if re.match(r"\w\w+:/", folder):
                raise ParameterError(f"The local engine needs a local staging_dir; got {folder!r}.")
            os.makedirs(folder, exist_ok=True)
            folder = stack.enter_context(
                tempfile.TemporaryDirectory(
                    None, "rattus-dist-", folder, ignore_cleanup_errors=True
                )
            )
        yield ThreadPartitions(pieces, threads, folder)
