"""Arrow streams as local tables. A stream can be read only once, so it is first copied to disk."""

import shutil
import tempfile
import weakref
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import pyarrow as pa

from rattus_dist.batches import batch_of, resized, to_arrow
from rattus_dist.engines.local import FileTable, one_column
from rattus_dist.files.source import Source

# So that one stream can be passed to several calls.
_SPOOLS: weakref.WeakKeyDictionary[Any, "Spool"] = weakref.WeakKeyDictionary()


class Spool:
    """A file for each batch, which last as long as this object."""

    def __init__(self, schema: pa.Schema, batches: Iterable[pa.RecordBatch]) -> None:
        self._folder = tempfile.mkdtemp(prefix="rattus-stream-")
        weakref.finalize(self, shutil.rmtree, self._folder, ignore_errors=True)
        self.schema, self.starts = _plain(pa.RecordBatch.from_pylist([], schema)).schema, [0]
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
                batch, rows = (
                    pa.ipc.open_file(file).get_batch(0),
                    slice(*self.starts[number : number + 2]),
                )
            yield batch_of(
                {
                    name: to_arrow(extra[name][rows], name) if name in extra else batch[name]
                    for name in columns
                }
            )


def _plain(batch: pa.RecordBatch) -> pa.RecordBatch:
    columns = [to_arrow(column, name) for name, column in zip(batch.schema.names, batch.columns)]
    return pa.RecordBatch.from_arrays(columns, batch.schema.names)


class SpooledTable(FileTable):
    def __init__(self, spool: Spool, threads: int, extra: Mapping[str, Any] | None = None) -> None:
        self._spool, self._extra = spool, dict(extra or {})
        numbers = range(max(len(spool.starts) - 1, 1))
        super().__init__(
            Source(spool.schema, [partial(spool.read, self._extra, k) for k in numbers]), threads
        )
        self.columns = [*spool.schema.names, *self._extra]

    @classmethod
    def of(cls, stream: Any, threads: int) -> "SpooledTable":
        if not isinstance(stream, pa.RecordBatchReader):
            reader = pa.RecordBatchReader._import_from_c_capsule(stream.__arrow_c_stream__())
            return cls(Spool(reader.schema, reader), threads)
        if stream not in _SPOOLS:
            _SPOOLS[stream] = Spool(stream.schema, stream)
        return cls(_SPOOLS[stream], threads)

    def attach(self, arrays: Mapping[str, Any]) -> "SpooledTable":
        extra = {
            name: one_column(one, name, self._spool.starts[-1]) for name, one in arrays.items()
        }
        return SpooledTable(self._spool, self.threads, self._extra | extra)
