"""Tables that are another table, changed as it is scanned."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial

import pyarrow as pa

from rattus_dist.batches import resized
from rattus_dist.engines.base import Partitions, RowFunction, Table


class View(Table):
    def __init__(self, table: Table) -> None:
        self._table, self.columns, self.has_names = table, table.columns, table.has_names
        self.rows_in_memory, self.is_typed = table.rows_in_memory, table.is_typed

    def expand(self, names: Sequence[str]) -> list[str]:
        return self._table.expand(names)

    def has(self, name: str) -> bool:
        return name in self.columns or self._table.has(name)

    def head(self, columns: Sequence[str]) -> list[pa.RecordBatch]:
        return self._table.head(columns)

    def read_labels(self, names: Iterable[str], of_elements_only: bool = False) -> None:
        self._table.read_labels(names, of_elements_only)

    def indexed_labels(self, name: str) -> Sequence[str]:
        return self._table.indexed_labels(name)


class Widened(View):
    """With a function's columns, which only scans can read."""

    def __init__(self, table: Table, function: RowFunction) -> None:
        super().__init__(table)
        self.columns, self._function = [*table.columns, *function.names], function

    @contextmanager
    def scan(self, columns: Sequence[str]) -> Iterator[Partitions]:
        of_table = [name for name in columns if name not in self._function.names]
        with self._table.scan(list(dict.fromkeys([*of_table, *self._function.needs]))) as batches:
            yield batches.map(partial(_widened, self._function))


def _widened(function: RowFunction, batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    return (function.added_to(batch, function(batch)) for batch in resized(batches))
