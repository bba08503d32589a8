"""How many rows each level has in the whole table, for the categories that have few levels."""

from collections import Counter

import numpy as np
import pyarrow as pa

from rattus_dist.reading.columns import labels

_MOST_COUNTED = 1024


class LevelCounts:
    def __init__(self) -> None:
        self.by_column: dict[str, Counter[str] | None] = {}
        """None for a column that has too many."""

    def add(self, name: str, array: pa.Array) -> None:
        if self.by_column.get(name, ()) is None:
            return
        column = labels(array)
        counts = np.bincount(column.indices)[: len(column.levels)]
        present = np.flatnonzero(counts)[: _MOST_COUNTED + 1]
        by_level: Counter[str] = Counter()
        for level, count in zip(column.levels.take(present).to_pylist(), counts[present].tolist()):
            by_level[level] += count
        self._note(name, by_level)

    def _note(self, name: str, by_level: Counter[str] | None) -> None:
        known = self.by_column.get(name, Counter())
        total = None if known is None or by_level is None else known + by_level
        self.by_column[name] = None if total is None or len(total) > _MOST_COUNTED else total

    def absorb(self, other: "LevelCounts") -> None:
        for name, by_level in other.by_column.items():
            self._note(name, by_level)
