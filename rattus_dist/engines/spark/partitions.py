"""Partitions as a DataFrame of pickled items, moved by `mapInArrow` and plain DataFrame calls."""

import pickle
import re
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import cache, partial
from typing import Any

import numpy as np
import pyarrow as pa
from pyspark.errors import PySparkException
from pyspark.sql import functions as F

from rattus_dist import errors, progress
from rattus_dist.engines.base import Partitions, Stage, apply_stages
from rattus_dist.engines.shipping import pack, raise_if_mismatch, unpacker
from rattus_dist.files.storage import Location
from rattus_dist.settings import settings

_ITEMS = "place int, item binary"


def map_batches(frame: Any, function: Callable[..., Iterator[pa.RecordBatch]], schema: Any) -> Any:
    payload, unpack = pack(function), unpacker()

    def rattus_dist(batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        yield from unpack(payload)(batches)

    return frame.mapInArrow(rattus_dist, schema)


def _unpickled(batches: Iterator[pa.RecordBatch]) -> Iterator[Any]:
    return (pickle.loads(cell.as_buffer()) for batch in batches for cell in batch["item"])


def _pickled(places: Sequence[int], items: Iterator[Any]) -> Iterator[pa.RecordBatch]:
    for item in items:
        place = pa.array([places[item[0]] if places else 0], pa.int32())
        cell = pa.array([pickle.dumps(item, protocol=5)], pa.binary())
        yield pa.record_batch([place, cell], ["place", "item"])


@cache
def _places(count: int) -> list[int]:
    """For each partition, a number that `repartition` sends to it. 0, 1, 2, ... would collide."""
    from sklearn.utils import murmurhash3_32

    candidates = np.arange(40 * count, dtype=np.int32)
    return np.unique(murmurhash3_32(candidates, seed=42) % count, return_index=True)[1].tolist()


def _to_every_task(count: int, items: Iterator[Any]) -> Iterator[tuple[int, Any]]:
    return ((task, item) for item in items for task in range(count))


def _run_own_task(
    tasks: Sequence[Callable[[list[Any]], Any]], items: Iterator[Any]
) -> Iterator[Any]:
    received = list(items)
    for number in sorted({task for task, _ in received}):
        yield number, tasks[number]([item for task, item in received if task == number])


class SparkPartitions(Partitions):
    count = None

    def __init__(self, frame: Any, stages: Sequence[Stage], slots: int, cleanup: ExitStack) -> None:
        """`stages` turn the frame's batches into items. They wait, to run with later ones."""
        self._frame, self._stages, self.slots, self._cleanup = frame, stages, slots, cleanup

    def _of_items(self, frame: Any) -> "SparkPartitions":
        return SparkPartitions(frame, [_unpickled], self.slots, self._cleanup)

    def _items(self, places: Sequence[int] = ()) -> Any:
        stages: list[Stage] = [*self._stages, partial(_pickled, places)]
        return map_batches(self._frame, partial(apply_stages, stages), _ITEMS)

    def map(self, stage: Stage) -> "SparkPartitions":
        return SparkPartitions(self._frame, [*self._stages, stage], self.slots, self._cleanup)

    def coalesce(self, count: int) -> "SparkPartitions":
        return SparkPartitions(self._frame.coalesce(count), self._stages, self.slots, self._cleanup)

    def exchange(self, count: int, merge: Stage = iter) -> "SparkPartitions":
        return self._of_items(self._items(_places(count)).repartition(count, "place")).map(merge)

    def keep(self) -> "SparkPartitions":
        if (folder := settings().staging_dir) is not None:
            return self._of_items(
                self._staged(f"{folder.rstrip('/')}/rattus-dist-{uuid.uuid4().hex}")
            )
        frame = self._items()
        try:
            frame.persist()
        except PySparkException as error:
            raise errors.EngineError(
                f"Spark refused to cache ({str(error).splitlines()[0]}). Stage to a folder "
                "instead: rattus_dist.configure(staging_dir=...), or --staging-dir."
            ) from error
        self._cleanup.callback(frame.unpersist, blocking=True)
        return self._of_items(frame)

    def _staged(self, path: str) -> Any:
        session = self._frame.sparkSession
        self._cleanup.callback(_remove, session, path)
        with spark_action(session, "Binning"):
            # A row is megabytes, and Parquet checks a row group's size only every 100 rows.
            options = {"compression": "none", "parquet.enable.dictionary": "false"}
            self._items().write.options(**options, maxRecordsPerFile=4).parquet(path)
        return session.read.schema(_ITEMS).parquet(path)

    def collect(self, label: str) -> list[Any]:
        with spark_action(self._frame.sparkSession, label):
            return [pickle.loads(row.item) for row in self._items().collect()]

    def each(self, tasks: Sequence[Callable[[list[Any]], Any]], label: str) -> list[Any]:
        copies = self.map(partial(_to_every_task, len(tasks))).exchange(len(tasks))
        results = dict(copies.map(partial(_run_own_task, tasks)).collect(label))
        return [results[number] for number in range(len(tasks))]


def _remove(session: Any, path: str) -> None:
    with suppress(errors.RattusError, OSError):
        if (location := Location.of(path)).exists():
            location.remove()
            return
    # Only the cluster reaches the path. It cannot delete a folder, but it can empty one.
    with suppress(PySparkException):
        session.createDataFrame([], _ITEMS).write.mode("overwrite").parquet(path)


def slots_of(session: Any) -> int:
    """The default parallelism, found in a way that Spark Connect allows."""
    numbers = session.range(100_000).select(F.spark_partition_id(), "id")
    last_row = numbers.where("id = 99999")
    with spark_action(session, "Counting cores"):
        return last_row.collect()[0][0] + 1


@contextmanager
def spark_action(session: Any, label: str) -> Iterator[None]:
    """Name the jobs in the Spark UI, and raise a worker's error as the package's own."""
    report = progress.step(label, 1)
    with ExitStack() as restore:
        text = f"rattus_dist: {label}"
        if type(session).__module__.startswith("pyspark.sql.connect"):
            session.addTag(text.replace(",", ""))
            restore.callback(session.removeTag, text.replace(",", ""))
        else:
            context, key = session.sparkContext, "spark.job.description"
            restore.callback(context.setLocalProperty, key, context.getLocalProperty(key))
            context.setLocalProperty(key, text)
        try:
            yield
        except Exception as error:
            raise_if_mismatch(error)
            if found := re.search(r"^\s*rattus_dist\.errors\.(\w+Error): (.*)", str(error), re.M):
                raise getattr(errors, found[1])(found[2]) from None
            raise
    report(1)
