"""What an engine must provide.

An engine has two classes. A `Table` wraps the user's data. `Partitions` is a lazy, partitioned
stream of picklable items with a handful of operations, out of which the core builds every scan,
shuffle and reduction. Functions given to it must be picklable and must not change their inputs,
because engines run them again after a failure.
"""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import groupby, repeat
from typing import Any, Self, TypeVar

import numpy as np
import pandas as pd
import pyarrow as pa

from rattus_dist.batches import with_column
from rattus_dist.errors import DataError, listing
from rattus_dist.files.source import is_as_written
from rattus_dist.kernels.compiled import Array

Stage = Callable[[Iterator[Any]], Iterable[Any]]
Item = TypeVar("Item")

# Above this, over all tasks, their results are merged on the workers.
DRIVER_BYTES = 64 * 2**20
PREVIEW_ROWS = 10_000


class Partitions(ABC):
    count: int | None
    """There are at most so many partitions, if that is known without running anything."""
    in_process: bool = False
    """Whether tasks share this process's memory, so that moving items costs nothing."""
    keeps_apart: bool = True
    """Whether `keep` leaves each item in its partition."""
    nests_plans: bool = False
    """Of what `keep` gave: whether its plan holds those of all that it came from."""

    @property
    @abstractmethod
    def slots(self) -> int:
        """How many tasks can run at once. A cluster may have more when it is asked again."""

    @abstractmethod
    def map(self, stage: Stage) -> Self:
        """Pass each partition's items through `stage`."""

    @abstractmethod
    def coalesce(self, count: int) -> Self:
        """Join partitions until at most `count` are left."""

    @abstractmethod
    def bunched(self) -> Self:
        """For one light pass: as few partitions as keep the cores busy, since each has a cost."""

    def balanced(self) -> Self:
        """For one pass in which any task may get any item: let idle tasks take over others'."""
        return self

    def reusable(self) -> Self:
        """For batches that will be read twice: keep them, if reading costs more than keeping."""
        return self

    @abstractmethod
    def exchange(self, count: int) -> Self:
        """Send each item, a tuple, to the one of `count` partitions that its first member names."""

    @abstractmethod
    def merged(self, count: int, merge: Stage, nbytes: int, also: Self | None = None) -> Self:
        """`exchange`, merging on the way so that no task's input grows with the senders.

        A partition sends about `nbytes` to each new one. The items of `also` are sent too.
        """

    @abstractmethod
    def keep(self, label: str) -> Self:
        """Compute now, and hold the result until `release` or the end of the scan."""

    @abstractmethod
    def release(self) -> None:
        """Let go of what the last `keep` before these partitions holds."""

    @abstractmethod
    def lent(self) -> Self:
        """The same, for a reader whose `release` must leave them."""

    @abstractmethod
    def collect(self, label: str) -> list[Any]:
        """All items, in partition order. `label` names the pass for people."""

    @abstractmethod
    def each(self, tasks: Sequence[Callable[[list[Any]], Any]], label: str) -> list[Any]:
        """Call every task, in parallel, with a list of all items."""

    def fits_driver(self, nbytes: int) -> bool:
        """Whether the driver may collect so many bytes from each partition."""
        return self.in_process or (self.count is not None and self.count * nbytes <= DRIVER_BYTES)

    def reduce(self, merge: Callable[[Iterator[Item]], Item], nbytes: int, label: str) -> Item:
        """Merge into one the item, of at most `nbytes`, that each partition holds."""
        if self.fits_driver(nbytes) or self.count in (1, 2):  # A worker would have to hold as much.
            return merge(iter(self.collect(label)))
        addressed = self.map(partial(zip, repeat(0)))
        merged = addressed.merged(1, partial(_as_one, merge), nbytes).collect(label)
        return merged[0][1] if merged else merge(iter(()))  # An empty table may have no partition.


def _as_one(merge: Callable[[Iterator[Item]], Item], items: Iterator[Any]) -> Iterator[Any]:
    for _, group in groupby(items, lambda item: item[0]):
        yield 0, merge(item for _, item in group)


def apply_stages(stages: Sequence[Stage], items: Iterable[Any]) -> Iterator[Any]:
    for stage in stages:
        items = stage(iter(items))
    return iter(items)


def even_groups(items: Sequence[Any], count: int) -> list[Any]:
    """At most `count` runs of neighbours, of nearly equal length."""
    count = max(1, min(count, len(items)))
    bounds = [len(items) * i // count for i in range(count + 1)]
    return [items[bounds[i] : bounds[i + 1]] for i in range(count)]


@dataclass(frozen=True)
class RowFunction:
    """New columns that are computed from a batch of rows."""

    needs: tuple[str, ...]
    names: tuple[str, ...]
    dtype: str
    compute: Callable[..., Array]
    """Gives an array of (rows, names) from a batch and, if `order` is set, its rows' ranks."""
    shape: tuple[int, ...] | None = None
    """The shape of one row's values in an array result; (names,) unless given."""
    order: Callable[[pa.RecordBatch], list[Array]] | None = None
    """Gives sort columns. A rank numbers, in their order, the rows equal in the first."""
    labels: Mapping[str, Sequence[Any]] = field(default_factory=dict)
    """For some of `names`, the labels that their values are positions in."""
    keeps: tuple[str, ...] | None = None
    """The table's own columns that stand beside the new ones in a frame; None for all."""

    def __call__(self, batch: pa.RecordBatch, ranks: Array | None = None) -> Array:
        return self.compute(batch) if self.order is None else self.compute(batch, ranks)

    def beside(self, other: "RowFunction") -> "RowFunction":
        """With the columns of another, which reads no more than this one."""
        return replace(self, names=self.names + other.names, compute=partial(self._and, other))

    def _and(
        self, other: "RowFunction", batch: pa.RecordBatch, ranks: Array | None = None
    ) -> Array:
        return np.hstack([self(batch, ranks), other(batch)])

    def over(
        self, batches: Iterable[pa.RecordBatch], ranks: Array | None
    ) -> Iterator[tuple[pa.RecordBatch, Array]]:
        """Each batch with its values. `ranks` runs over all of them."""
        start = 0
        for batch in batches:
            yield batch, self(batch, None if ranks is None else ranks[start : start + len(batch)])
            start += len(batch)

    def reshaped(self, values: Array) -> Array:
        return values if self.shape is None else values.reshape((len(values), *self.shape))

    @property
    def fields(self) -> list[pa.Field]:
        columns = self.as_arrow(np.empty((0, len(self.names)), self.dtype))
        return [pa.field(name, column.type) for name, column in zip(self.names, columns)]

    def as_arrow(self, values: Array) -> list[pa.Array]:
        """NaN becomes null, since Spark would sort NaN above the best row."""
        return [
            pa.array(self.labels[name]).take(column.astype(int))
            if name in self.labels
            else pa.array(column, from_pandas=True)
            for name, column in zip(self.names, values.T)
        ]

    def added_to(self, data: Any, values: Array) -> Any:
        """A pandas frame or an Arrow table or batch, with the values as new columns."""
        columns = dict(zip(self.names, self.as_arrow(values)))
        if self.keeps is not None:
            labels = data.columns if isinstance(data, pd.DataFrame) else data.schema.names
            at = [list(map(str, labels)).index(name) for name in self.keeps]
            is_pandas = isinstance(data, pd.DataFrame)
            # Arrow's note of the pandas types would be applied to new columns of the same names.
            data = data.iloc[:, at] if is_pandas else data.select(at).replace_schema_metadata()
        if isinstance(data, pd.DataFrame):
            added = pa.table(columns).to_pandas().set_axis(data.index)
            return pd.concat([data, added], axis=1)
        for name, column in columns.items():
            data = with_column(data, name, column)
        return data


def require_distinct(names: Sequence[str]) -> None:
    """Of output columns, whose names are joined from those of arms and features."""
    if shared := [name for name, count in Counter(names).items() if count > 1]:
        raise DataError(
            f"Two outputs would share the column {listing(shared)}. Rename an arm or a feature, so "
            "that none is another with a word added."
        )


class Table(ABC):
    columns: list[str]
    has_names: bool = True
    """False for a plain array, whose columns are x0, x1, ..."""
    rows_in_memory: int = 0
    """All its rows, if this process holds them."""
    is_typed: bool = True
    """False if a column may hold objects that cannot be read."""
    offers_all: bool = False
    """Whether a fit was left to take the table's named columns as its features."""

    @abstractmethod
    def scan(self, columns: Sequence[str]) -> AbstractContextManager[Partitions]:
        """Arrow batches of these columns. Leaving the context releases all that was kept."""

    def name_of(self, values: Any) -> str | None:
        """The column's name, if `values` is one of this table's own columns."""
        return None

    def attach(self, arrays: Mapping[str, Any]) -> "Table":
        """This table with more columns, which were given apart from it."""
        raise DataError(f"With this kind of table, {next(iter(arrays))} must be a column's name.")

    def preview(self, columns: Sequence[str]) -> list[pa.RecordBatch]:
        """Some rows of a cluster's table, to warn of here: a worker's warnings reach no one."""
        return []

    def head(self, columns: Sequence[str]) -> list[pa.RecordBatch]:
        """Some of the first rows."""
        return self.preview(columns)

    def indexed_labels(self, name: str) -> Sequence[str]:
        """If the column holds positions in a list of labels, and says so, that list."""
        return ()

    def to_array(self, function: RowFunction) -> Any:
        """The function's values as the engine's kind of array, lazy if the table is."""
        raise NotImplementedError

    def to_frame(self, function: RowFunction) -> Any:
        """The user's own kind of table, with the function's columns added."""
        raise NotImplementedError

    def extended(self, function: RowFunction) -> "Table":
        """`to_frame` as a table that computes the new columns as it is scanned."""
        raise NotImplementedError

    def save_as(self, name: str, columns: Mapping[str, str]) -> int:
        """Replace a table of the engine's catalog with some columns, renamed. Gives its rows."""
        raise NotImplementedError

    def read_labels(self, names: Iterable[str], of_elements_only: bool = False) -> None:
        """From now on, give these columns as their `indexed_labels`, where they have any."""
        return

    def element_name(self, name: Any) -> Any:
        """What `expand` calls an element that is written as `vector[0]`."""
        return name

    def expand(self, names: Sequence[str]) -> list[str]:
        """Replace each column that holds vectors with the names of its elements."""
        return list(names)

    def has(self, name: str) -> bool:
        return name in self.columns

    def require(self, names: Iterable[str]) -> None:
        names = list(names)
        if missing := [name for name in names if not self.has(name)]:
            available = [name for name in self.columns if not is_as_written(name)]
            raise DataError(
                f"The table has no column {listing(missing)}; it has {listing(available, 20)}."
            )
        if len(set(self.columns)) < len(self.columns) and (
            repeated := [name for name in names if self.columns.count(name) > 1]
        ):
            raise DataError(
                f"The table has several columns named {listing(repeated)}; rename them."
            )

    def kept_by(self, function: RowFunction) -> list[str]:
        return self.columns if function.keeps is None else list(function.keeps)

    def require_free(self, function: RowFunction) -> None:
        require_distinct(function.names)
        if taken := [name for name in function.names if name in self.kept_by(function)]:
            raise DataError(
                f"The table already has the output column {listing(taken)}; drop or rename it."
            )
