"""Python objects as the rows of a DataFrame."""

import pickle
from collections.abc import Callable, Iterator
from functools import cache
from typing import Any

import numpy as np
import pyarrow as pa
import pyspark
from pyspark.serializers import NoOpSerializer

from rattus_dist.engines.base import Stage
from rattus_dist.engines.shipping import pack, unpacker
from rattus_dist.spark.engine.sessions import is_connect

ITEMS = "place int, item binary"
# Spark cuts its batches by rows, 10,000 at a time, in its cache and before version 4 on the way to
# Python. Empty rows after each item keep a batch near 10 MB, far under Arrow's limit of 2 GB.
_BYTES_PER_ROW = 1024
# A task holds the functions of all steps in its lineage, and Spark warns from 1,000 KiB on.
_MOST_BYTES_IN_A_TASK = 100_000


def shipped(function: Stage, session: Any) -> Stage:
    payload: Any = pack(function)
    unpack = unpacker()
    if len(payload) > _MOST_BYTES_IN_A_TASK and not is_connect(session):
        payload = session.sparkContext.broadcast(payload)

    def rattus_dist(items: Iterator[Any]) -> Iterator[Any]:
        yield from unpack(getattr(payload, "value", payload))(items)
        pa.default_memory_pool().release_unused()  # The worker lives on, and may idle for long.

    return rattus_dist


def map_batches(frame: Any, function: Stage, schema: Any) -> Any:
    return frame.mapInArrow(shipped(function, frame.sparkSession), schema)


def as_rdd(frame: Any) -> Any:
    """The pickles of an unpadded frame. Spark may run its shuffles at once."""
    session = frame.sparkSession
    encoder = session._jvm.org.apache.spark.sql.Encoders.BINARY()
    cells = getattr(frame.select("item")._jdf, "as")(encoder).javaRDD()
    return pyspark.RDD(cells, session.sparkContext, NoOpSerializer())


def has_rdds(session: Any) -> bool:
    """Spark Connect has none, and some platforms hide them, each with an error of its own."""
    try:
        return not is_connect(session) and bool(as_rdd(session.range(0).selectExpr("X'' AS item")))
    except Exception:
        return False


def of_bytes(rdd: Any) -> Any:
    """An RDD that Python has yet to compute, whose bytes then cross with no pickle around them."""
    rdd._bypass_serializer = True
    return rdd


def unpickled(batches: Iterator[pa.RecordBatch]) -> Iterator[Any]:
    for cells in (batch["item"] for batch in batches):
        for row in np.flatnonzero(cells.is_valid().to_numpy(zero_copy_only=False)).tolist():
            yield pickle.loads(cells[row].as_buffer())


def pickled(
    place_of: Callable[[Any], int] | None, is_padded: bool, items: Iterator[Any]
) -> Iterator[pa.RecordBatch]:
    for item in items:
        content = pickle.dumps(item, protocol=5)
        n_rows = 1 + is_padded * len(content) // _BYTES_PER_ROW
        ends = np.full(n_rows + 1, len(content), np.int32)
        is_there = np.zeros(n_rows // 8 + 1, np.uint8)
        ends[0], is_there[0] = 0, 1
        buffers = list(map(pa.py_buffer, (is_there, ends, content)))
        cells = pa.Array.from_buffers(pa.binary(), n_rows, buffers)
        places = pa.array(np.full(n_rows, place_of(item) if place_of else 0, np.int32))
        yield pa.record_batch([places, cells], ["place", "item"])


@cache
def places_for(count: int) -> list[int]:
    """For each partition, a number that `repartition` sends to it. 0, 1, 2, ... would collide."""
    from sklearn.utils import murmurhash3_32

    candidates = np.arange(40 * count, dtype=np.int32)
    return np.unique(murmurhash3_32(candidates, seed=42) % count, return_index=True)[1].tolist()


def compressed(batches: Iterator[pa.RecordBatch]) -> Iterator[bytes]:
    for batch in batches:
        sink = pa.BufferOutputStream()
        options = pa.ipc.IpcWriteOptions(compression="lz4", use_threads=False)
        with pa.ipc.new_stream(sink, batch.schema, options=options) as writer:
            writer.write_batch(batch)
        yield sink.getvalue()


def decompressed(streams: Iterator[bytes]) -> Iterator[pa.RecordBatch]:
    options = pa.ipc.IpcReadOptions(use_threads=False)
    return (batch for stream in streams for batch in pa.ipc.open_stream(stream, options=options))
