"""Arrow streams as local tables. A stream can be read only once, so it is first copied to disk."""

import shutil
import tempfile
import weakref
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import pyarrow as pa

from rattus_dist.batches import batch_of, empty_batch, resized, to_arrow
from rattus_dist.engines.local import FileTable, one_column
from rattus_dist.errors import DataError
from rattus_dist.files.source import Source

# By a stream's `id`, so that it can be passed to several calls. None if its copying broke off.
_SPOOLS: dict[int, "Spool | None"] = {}
# Streams whose end cannot be seen. While they are held, no other object gets their `id`.
_HELD: list[Any] = []


class Spool:
    """A file for each batch, which last as long as this object."""

    def __init__(self, schema: pa.Schema, batches: Iterable[pa.RecordBatch]) -> None:
        self._folder = tempfile.mkdtemp(prefix="rattus-stream-")
        weakref.finalize(self, shutil.rmtree, self._folder, ignore_errors=True)
        self.schema, self.starts = _plain(empty_batch(schema)).schema, [0]
        for batch in resized(map(_plain, batches)):
            path = str(Path(self._folder, str(len(self.starts) - 1)))
            with pa.ipc.new_file(path, batch.schema) as file:
                file.write_batch(batch)
            self.starts.append(self.starts[-1] + len(batch))

    def read(
        self, extra: Mapping[str, Any], number: int, columns: Sequence[str]
    ) -> Iterator[pa.RecordBatch]:
        if number + 1 < len(self.starts):
            with pa.memory_map(str(Path(self._folder, str(number)))) as file:
                batch = pa.ipc.open_file(file).get_batch(0)
                rows = slice(*self.starts[number : number + 2])
            yield batch_of(
                {
                    name: to_arrow(extra[name][rows], name) if name in extra else batch[name]
                    for name in columns
                }
            )


def _plain(batch: pa.RecordBatch) -> pa.RecordBatch:
    columns = [to_arrow(column, name) for name, column in zip(batch.schema.names, batch.columns)]
    return pa.RecordBatch.from_arrays(columns, batch.schema.names)


def _is_read_once(stream: Any) -> bool:
    """Others may start again each time, as a database's query does."""
    return any(hasattr(type(stream), name) for name in ("read_next_batch", "__next__"))


def _remember(stream: Any) -> None:
    """For as long as it lives."""
    _SPOOLS[id(stream)] = None
    try:
        weakref.finalize(stream, _SPOOLS.pop, id(stream), None)
    except TypeError:
        _HELD.append(stream)


def _spool_of(stream: Any) -> Spool:
    if not isinstance(stream, pa.RecordBatchReader):
        stream = pa.RecordBatchReader._import_from_c_capsule(stream.__arrow_c_stream__())
    return Spool(stream.schema, stream)


def _read_anew(stream: Any) -> Spool:
    """Nothing shows whether such a stream starts again, until it gives no rows."""
    remedy = "If it was read before, open it anew, or pass pyarrow.table(stream)."
    try:
        spool = _spool_of(stream)
    except (OSError, ValueError, pa.ArrowException) as error:
        _remember(stream)
        raise DataError(f"Cannot read the stream: {error}. {remedy}") from None
    except KeyboardInterrupt:
        _remember(stream)
        raise
    if not spool.starts[-1]:
        raise DataError(f"The stream gives no rows. {remedy}")
    return spool


class SpooledTable(FileTable):
    def __init__(self, spool: Spool, threads: int, extra: Mapping[str, Any] | None = None) -> None:
        self._spool, self._extra = spool, dict(extra or {})
        numbers = range(max(len(spool.starts) - 1, 1))
        super().__init__(
            Source(spool.schema, [partial(spool.read, self._extra, k) for k in numbers]), threads
        )
        self.columns = [*spool.schema.names, *self._extra]

    @classmethod
    def from_stream(cls, stream: Any, threads: int) -> "SpooledTable":
        key = id(stream)
        if key not in _SPOOLS:
            if not _is_read_once(stream):
                return cls(_read_anew(stream), threads)
            _remember(stream)
            _SPOOLS[key] = _spool_of(stream)
        if (spool := _SPOOLS[key]) is None:
            raise DataError(
                "An earlier call was interrupted while it read this stream, so some rows are gone. "
                "Open the stream anew."
            )
        return cls(spool, threads)

    def attach(self, arrays: Mapping[str, Any]) -> "SpooledTable":
        extra = {
            name: one_column(values, name, self._spool.starts[-1])
            for name, values in arrays.items()
        }
        return SpooledTable(self._spool, self.threads, self._extra | extra)
