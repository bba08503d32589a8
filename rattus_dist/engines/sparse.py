"""SciPy's sparse matrices as local tables. An entry that is not stored is 0."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from rattus_dist.batches import batch_rows
from rattus_dist.engines.base import RowFunction
from rattus_dist.engines.local import MemoryTable


class SparseTable(MemoryTable):
    """Only a batch of rows is dense at a time."""

    def __init__(self, matrix: Any, threads: int, extra: Mapping[str, Any] | None = None) -> None:
        super().__init__(np.broadcast_to(0.0, matrix.shape), threads, extra)
        self._matrix = matrix.tocsr()

    def attach(self, arrays: Mapping[str, Any]) -> "SparseTable":
        return SparseTable(self._matrix, self.threads, super().attach(arrays)._extra)

    def _batches(self, columns: dict[str, Any], start: int, stop: int) -> Iterator[pa.RecordBatch]:
        at_once = batch_rows(self._matrix.shape[1])
        for first in range(start, max(stop, start + 1), at_once):
            rows = slice(first, min(first + at_once, stop))
            extra = {name: values[rows] for name, values in self._extra.items()}
            dense = MemoryTable(self._matrix[rows].toarray(order="F"), 1, extra)
            yield from dense._pieces(list(columns))[0]()

    def to_frame(self, function: RowFunction) -> Any:
        self.require_free(function)
        kept = self.kept_by(function)
        dense = self._matrix[:, [self._positions[name] for name in kept]].toarray()
        return function.added_to(pd.DataFrame(dense, columns=kept), self._values(function))
