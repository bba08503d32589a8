"""Holding out rows by a hash of their id, so that a row is on the same side every night."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial

import pyarrow as pa

from rattus_dist.engines.base import Partitions, Table
from rattus_dist.kernels.compiled import Array
from rattus_dist.kernels.draws import Stream, seeds
from rattus_dist.kernels.hashing import chained
from rattus_dist.reading.columns import id_hashes


def is_held_out(ids: pa.Array, name: str, fraction: float) -> Array:
    """It ignores the model's seed, and a smaller fraction holds out a subset."""
    return chained(id_hashes(ids, name)[0], seeds(0, Stream.HOLDOUT)) < fraction * 2.0**64


class Side(Table):
    """The held-out rows of a table, or the others."""

    def __init__(self, table: Table, key: str, fraction: float, held_out: bool) -> None:
        self._table, self._key, self.columns = table, key, table.columns
        self._rows_of = partial(_side, key, fraction, held_out)

    def expand(self, names: Sequence[str]) -> list[str]:
        return self._table.expand(names)

    def has(self, name: str) -> bool:
        return self._table.has(name)

    @contextmanager
    def scan(self, columns: Sequence[str]) -> Iterator[Partitions]:
        with self._table.scan(list(dict.fromkeys([*columns, self._key]))) as batches:
            yield batches.map(partial(map, self._rows_of))


def _side(key: str, fraction: float, held_out: bool, batch: pa.RecordBatch) -> pa.RecordBatch:
    return batch.filter(pa.array(is_held_out(batch[key], key, fraction) == held_out))
