"""Partitions of pickled items: in a DataFrame, which works everywhere, or else in an RDD.

What is cached becomes an RDD if the platform has those. A pass over one needs no query plan, and
the JVM hands its bytes to Python without copying them several times.
"""

import pickle
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any, Self

from pyspark import StorageLevel, TaskContext
from pyspark.errors import PySparkException

from rattus_dist.engines.base import Partitions, Stage, apply_stages
from rattus_dist.errors import EngineError, warn
from rattus_dist.files.storage import Location
from rattus_dist.settings import settings
from rattus_dist.spark.engine import items
from rattus_dist.spark.engine.sessions import slots_of, spark_action

# The most that one task receives to merge.
MERGE_BYTES = 256 * 2**20
_LIGHT_TASK_BYTES = 256 * 2**20
# Between these sizes, the second for each core, a table is converted once and kept on disk.
LEAST_BYTES_TO_REUSE, _MOST_BYTES_TO_REUSE = 64 * 2**20, 4 * 2**30


@dataclass(frozen=True)
class _Address:
    """An item's place. A destination may have several receivers, each for some of the senders."""

    n_senders: int = 1
    n_receivers: int = 1

    def __call__(self, item: Any) -> int:
        sender = TaskContext.get().partitionId() % self.n_senders
        return item[0] * self.n_receivers + sender * self.n_receivers // self.n_senders


def _to_every_task(count: int, partition: Iterator[Any]) -> Iterator[tuple[int, Any]]:
    return ((task, item) for item in partition for task in range(count))


def _run_own_task(
    tasks: Sequence[Callable[[list[Any]], Any]], copies: Iterator[Any]
) -> Iterator[Any]:
    received = list(copies)
    for number in sorted({task for task, _ in received}):
        yield number, tasks[number]([item for task, item in received if task == number])


@dataclass(frozen=True, eq=False)
class SparkPartitions(Partitions):
    frame: Any
    session: Any
    stages: Sequence[Stage]
    """They turn the frame's batches into items. They wait, to run with later ones."""
    cleanup: ExitStack
    count: int | None = None
    rows_bytes: float | None = None
    """Roughly, if the frame holds the user's rows, which Spark must convert value by value."""
    kept: ExitStack | None = None
    nests_plans: bool = False

    @property
    def keeps_apart(self) -> bool:  # type: ignore[override]
        return settings().staging_dir is None

    @property
    def slots(self) -> int:
        return settings().cores or slots_of(self.session)

    def _of_items(self, frame: Any, count: int | None) -> "SparkPartitions":
        return SparkPartitions(
            frame, self.session, [items.unpickled], self.cleanup, count, kept=self.kept
        )

    def _of_pickles(self, rdd: Any, count: int | None) -> "SparkPartitions":
        stages = [partial(map, pickle.loads)]
        return _RddPartitions(rdd, self.session, stages, self.cleanup, count, kept=self.kept)

    def _items(self, place_of: Callable[[Any], int] | None = None, is_padded: bool = True) -> Any:
        stages: list[Stage] = [*self.stages, partial(items.pickled, place_of, is_padded)]
        return items.map_batches(self.frame, partial(apply_stages, stages), items.ITEMS)

    def _pickles(self) -> Any:
        """As an RDD, or None."""
        return items.as_rdd(self._items(is_padded=False)) if items.has_rdds(self.session) else None

    def _shuffled(self, address: _Address, count: int, others: Sequence[Self]) -> "SparkPartitions":
        place_of = partial(_place, items.places_for(count), address)
        frame, *more = (sender._items(place_of) for sender in (self, *others))
        return self._of_items(
            reduce(type(frame).union, more, frame).repartition(count, "place"), count
        )

    def map(self, stage: Stage) -> "SparkPartitions":
        return replace(self, stages=[*self.stages, stage])

    def coalesce(self, count: int) -> "SparkPartitions":
        if self.count is not None and self.count <= count:
            return self
        return replace(self, frame=self.frame.coalesce(count), count=count)

    def bunched(self) -> "SparkPartitions":
        # A task costs a tenth of a second, but a cluster that scales itself needs some to wait.
        wanted = self.count // 32 if self.count else 64
        if self.rows_bytes is not None:
            wanted = min(int(self.rows_bytes / _LIGHT_TASK_BYTES), 4096)
        return self.coalesce((slots := self.slots) * max(1, round(wanted / slots)))

    def reusable(self) -> "SparkPartitions":
        size = self.rows_bytes or 0
        if not self.keeps_apart or size < LEAST_BYTES_TO_REUSE:
            return self
        if size > _MOST_BYTES_TO_REUSE * (slots := self.slots):
            return self
        some = self.coalesce(slots * max(2, round(size / slots / _LIGHT_TASK_BYTES)))
        kept = some.map(items.compressed)._cached("Reading", StorageLevel.DISK_ONLY)
        return kept.map(items.decompressed)

    def exchange(self, count: int) -> "SparkPartitions":
        return self._shuffled(_Address(), count, [])

    def merged(
        self, count: int, merge: Stage, nbytes: int, also: "SparkPartitions | None" = None
    ) -> "SparkPartitions":
        assert self.count is not None
        merged, n_senders = self, self.count
        fan = max(2, settings().within_worker(MERGE_BYTES) // max(nbytes, 1))
        while True:
            n_receivers = -(-n_senders // fan)
            others = [also] if n_receivers == 1 and also is not None else []
            address, n_senders = _Address(n_senders, n_receivers), n_receivers
            merged = merged._shuffled(address, count * n_receivers, others).map(merge)
            if n_receivers == 1:
                return merged

    def keep(self, label: str) -> "SparkPartitions":
        if (folder := settings().staging_dir) is None:
            return self._cached(label, StorageLevel.MEMORY_AND_DISK_DESER)
        path, session = f"{folder.rstrip('/')}/rattus-dist-{uuid.uuid4().hex}", self.session
        kept = self._released_by(partial(_remove, session, path), f"remove {path}")
        with spark_action(session, label):
            options = {"compression": "none", "parquet.enable.dictionary": "false"}
            options["parquet.block.size"] = str(32 * 2**20)
            self._items().write.options(**options).parquet(path)
        # Spark cuts the files into partitions of its own.
        staged = self._of_items(session.read.schema(items.ITEMS).parquet(path), None)
        return replace(staged, kept=kept).coalesce(self.count or self.slots)

    def _cached(self, label: str, level: Any) -> "SparkPartitions":
        with spark_action(self.session, label):
            if (rdd := self._pickles()) is not None:
                kept = self._persisted(rdd, level)
                rdd._jrdd.count()  # Its own `count` would bring every item to Python.
                return replace(self._of_pickles(rdd, self.count), kept=kept)
            kept = self._persisted(frame := self._items(), level)
            frame.where("place < 0").collect()  # No row passes, but Spark must look.
            return replace(self._of_items(frame, self.count), kept=kept, nests_plans=True)

    def _persisted(self, frame: Any, level: Any) -> ExitStack:
        try:
            frame.persist(level)
        except PySparkException as error:
            raise EngineError(
                f"Spark refused to cache ({str(error).splitlines()[0]}). Stage to a folder "
                "instead: rattus_dist.configure(staging_dir=...), or --staging-dir."
            ) from error
        return self._released_by(partial(frame.unpersist, blocking=True), "empty Spark's cache")

    def _released_by(self, action: Callable[[], Any], what: str) -> ExitStack:
        kept = self.cleanup.enter_context(ExitStack())
        kept.callback(_or_warn, action, what)
        return kept

    def lent(self) -> "SparkPartitions":
        return replace(self, kept=None)

    def release(self) -> None:
        if self.kept is not None:
            self.kept.close()

    def collect(self, label: str) -> list[Any]:
        with spark_action(self.session, label):
            if (rdd := self._pickles()) is not None:
                return list(map(pickle.loads, rdd.collect()))
            return [pickle.loads(row.item) for row in self._items(is_padded=False).collect()]

    def each(self, tasks: Sequence[Callable[[list[Any]], Any]], label: str) -> list[Any]:
        copies = self.map(partial(_to_every_task, len(tasks))).exchange(len(tasks))
        results = dict(copies.map(partial(_run_own_task, tasks)).collect(label))
        return [results[number] for number in range(len(tasks))]


class _RddPartitions(SparkPartitions):
    """Its `frame` is an RDD."""

    def _through(self, last: Callable[[Any], Any]) -> Any:
        stages: list[Stage] = [*self.stages, partial(map, last)]
        return self.frame.mapPartitions(items.shipped(partial(apply_stages, stages), self.session))

    def _pickles(self) -> Any:
        return items.of_bytes(self._through(_pickled))

    def _shuffled(self, address: _Address, count: int, others: Sequence[Self]) -> SparkPartitions:
        pairs = [sender._through(partial(_addressed, address)) for sender in (self, *others)]
        whole = self.session.sparkContext.union(pairs) if others else pairs[0]
        return self._of_pickles(whole.partitionBy(count, int).values(), count)


def _pickled(item: Any) -> bytes:
    return pickle.dumps(item, protocol=5)


def _addressed(address: _Address, item: Any) -> tuple[int, bytes]:
    return address(item), _pickled(item)


def _place(places: Sequence[int], address: _Address, item: Any) -> int:
    return places[address(item)]


def _or_warn(action: Callable[[], Any], what: str) -> None:
    """A clean-up that fails must not cost a finished fit, nor hide another error."""
    try:
        action()
    except Exception as error:
        warn(f"Could not {what}: {(str(error) or repr(error)).splitlines()[0]}")


def _remove(session: Any, path: str) -> None:
    with suppress(Exception):  # Each file system fails in its own way.
        if (location := Location.from_url(path)).exists():
            location.remove()
            return
    # Only the cluster reaches the path. It cannot delete a folder, but it can empty one.
    session.createDataFrame([], items.ITEMS).write.mode("overwrite").parquet(path)
