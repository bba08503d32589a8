"""Spark DataFrames as tables."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from functools import cached_property, partial
from typing import Any

import numpy as np
import pyarrow as pa
from pyspark.sql import Window, types
from pyspark.sql import functions as F
from pyspark.sql.pandas.types import from_arrow_type

from rattus_dist.batches import with_column
from rattus_dist.engines.base import PREVIEW_ROWS, RowFunction, Table, even_groups
from rattus_dist.errors import DataError
from rattus_dist.spark.engine.catalog import replace_table
from rattus_dist.spark.engine.columns import FEWEST_PACKED, MOST_PACKED, PACKABLE, Pick, Picker
from rattus_dist.spark.engine.items import map_batches
from rattus_dist.spark.engine.partitions import SparkPartitions
from rattus_dist.spark.engine.sessions import estimated_bytes, setting_of
from rattus_dist.spark.engine.sources import SOURCES, piece_numbers, read_pieces
from rattus_dist.spark.engine.vectors import Element, elements_in, labels_in

_ELEMENT = re.compile(r"(.+)\[(\d+)\]", re.S)
_ORDER_TYPES = (types.LongType(), types.LongType(), types.DoubleType(), types.LongType())


class SparkTable(Table):
    """A vector or an array `v` also offers its elements: as `v[0]`, ..., and by any names."""

    def __init__(self, frame: Any) -> None:
        if not hasattr(frame, "mapInArrow"):
            raise DataError(f"X must be a pyspark.sql.DataFrame; got {type(frame).__name__}.")
        self.columns, self._fields = list(frame.columns), frame.schema.fields
        # Spark parses dots and back-ticks in names, so here the columns go by their position.
        self._frame = frame.toDF(*(f"c{j}" for j in range(len(self.columns))))
        self._at = {name: j for j, name in reversed(list(enumerate(self.columns)))}
        self._source = SOURCES.get(frame)
        self._sizes: dict[str, int] = {}
        self._expanded: dict[str, tuple[str, int]] = {}
        self._labels: dict[str, tuple[str, ...] | None] = {}

    def _is_vector(self, name: str) -> bool:
        kind = self._fields[self._at[name]].dataType if name in self._at else None
        return type(kind).__name__ == "VectorUDT" or isinstance(kind, types.ArrayType)

    def _vector(self, name: str) -> Any:
        column = F.col(f"c{self._at[name]}")
        if isinstance(self._fields[self._at[name]].dataType, types.ArrayType):
            return column
        from pyspark.ml.functions import vector_to_array

        return F.when(column.isNotNull(), vector_to_array(column))

    def _size(self, name: str) -> int:
        if name not in self._sizes:
            metadata = self._fields[self._at[name]].metadata
            if (size := metadata.get("ml_attr", {}).get("num_attrs")) is None:
                first = self._frame.select(self._vector(name)).dropna().first()
                size = 0 if first is None else len(first[0])
            self._sizes[name] = size
        return self._sizes[name]

    @cached_property
    def _elements(self) -> dict[tuple[str, int], Element]:
        return {
            (name, j): element
            for name, field in zip(self.columns, self._fields)
            for j, element in elements_in(field.metadata).items()
        }

    @cached_property
    def _named(self) -> dict[str, tuple[str, int]]:
        """Elements whose name no column and no other element has."""
        counts = Counter([*self.columns, *(element.name for element in self._elements.values())])
        pairs = self._elements.items()
        return {
            element.name: at for at, element in pairs if element.name and counts[element.name] == 1
        }

    def _place(self, name: str) -> tuple[str, int] | None:
        """The vector and the position, if the name is an element's."""
        if name in self._expanded or name in self._at:
            return self._expanded.get(name)
        match = _ELEMENT.fullmatch(name)
        if match and self._is_vector(match[1]) and int(match[2]) < self._size(match[1]):
            return match[1], int(match[2])
        return self._named.get(name)

    def expand(self, names: Sequence[str]) -> list[str]:
        expanded: list[str] = []
        for name in names:
            places = [(name, j) for j in range(self._size(name))] if self._is_vector(name) else []
            elements = [str(self._elements[at].name or "") for at in places if at in self._elements]
            if len(set(elements) - {"", *names, *expanded}) == len(places):
                # A column that the vector was made from may still be there. The vector counts.
                self._expanded.update(zip(elements, places))
            else:
                elements = [f"{name}[{j}]" for _, j in places]
            expanded += elements if self._is_vector(name) else [name]
        return expanded

    def element_name(self, name: Any) -> Any:
        place = self._place(name) if isinstance(name, str) else None
        return next((element for element, at in self._expanded.items() if at == place), name)

    def has(self, name: str) -> bool:
        return name in self._at or self._place(name) is not None

    def read_labels(self, names: Iterable[str], of_elements_only: bool = False) -> None:
        for name in names:
            if (place := self._place(name)) is not None:
                self._labels[name] = self._elements.get(place, Element(None, None)).labels
            elif name in self._at and not of_elements_only:
                field = self._fields[self._at[name]]
                if isinstance(field.dataType, types.NumericType):
                    self._labels[name] = labels_in(field.metadata.get("ml_attr", {}))

    def _packed(self, names: Sequence[str]) -> list[list[str]]:
        """Runs of columns that can cross as one array."""
        by_type: dict[Any, list[str]] = {}
        for name in names:
            if self._place(name) is None and isinstance(
                kind := self._fields[self._at[name]].dataType, PACKABLE
            ):
                by_type.setdefault(kind, []).append(name)
        alike = [group for group in by_type.values() if len(group) >= FEWEST_PACKED]
        return [run for group in alike for run in even_groups(group, -(-len(group) // MOST_PACKED))]

    def _reading(self, names: Sequence[str], sources: list[int]) -> tuple[list[Any], Picker]:
        """Columns to select, starting with those at `sources`, and how to find `names` in them."""
        columns = [F.col(f"c{j}") for j in sources]
        at: dict[Any, int] = {j: position for position, j in enumerate(sources)}
        picks: dict[str, Pick] = {}
        for run in [] if sources else self._packed(names):
            picks |= {name: Pick(name, len(columns), k, len(run)) for k, name in enumerate(run)}
            listed = ", ".join(f"c{self._at[name]}" for name in run)
            columns.append(F.expr(f"array({listed}) AS n{len(columns)}"))
        for name in (name for name in names if name not in picks):
            place = self._place(name)
            source = self._at[name] if place is None else place[0]
            if source not in at:
                at[source] = len(columns)
                column = F.col(f"c{source}") if place is None else self._vector(place[0])
                columns.append(column.alias(f"n{len(columns)}"))
            element = () if place is None else (place[1], self._size(place[0]), place[0])
            picks[name] = Pick(name, at[source], *element)
        return columns, Picker([picks[name] for name in names], self._labels)

    @contextmanager
    def scan(self, columns: Sequence[str]) -> Iterator[SparkPartitions]:
        session = self._frame.sparkSession
        with ExitStack() as cleanup:
            if (source := self._source) is not None and not any(self._labels.values()):
                pieces = piece_numbers(session, source)
                read = partial(read_pieces, source, columns)
                yield SparkPartitions(pieces, session, [read], cleanup, len(source.readers))
            else:
                selected, picker = self._reading(columns, [])
                # Spark takes any array for one value, so the estimate is of the columns unpacked.
                unpacked = [f"c{self._at[name]}" for name in columns if name in self._at]
                plain = (
                    self._frame.select(unpacked) if len(unpacked) == len(columns) else self._frame
                )
                frame, size = self._frame.select(selected), estimated_bytes(plain)
                yield SparkPartitions(
                    frame, session, [partial(map, picker)], cleanup, rows_bytes=size
                )

    def preview(self, columns: Sequence[str]) -> list[pa.RecordBatch]:
        some = SparkTable(self._frame.limit(PREVIEW_ROWS).toDF(*self.columns))
        some._expanded, some._labels = self._expanded, self._labels
        with some.scan(columns) as batches:
            return batches.collect("Previewing")

    def indexed_labels(self, name: str) -> Sequence[str]:
        metadata = self._fields[self._at[name]].metadata if name in self._at else {}
        return metadata.get("ml_attr", {}).get("vals", ())

    def save_as(self, name: str, columns: Mapping[str, str]) -> int:
        chosen = self._frame.select([f"c{self._at[column]}" for column in columns])
        return replace_table(chosen.toDF(*columns.values()), name)

    def to_array(self, function: RowFunction) -> Any:
        return self.to_frame(function)

    def extended(self, function: RowFunction) -> "SparkTable":
        return SparkTable(self.to_frame(function))

    def to_frame(self, function: RowFunction, metadata: Mapping[str, Any] | None = None) -> Any:
        self.require_free(function)
        kept = self.kept_by(function)
        n_own = len(kept)
        sources = range(n_own) if function.keeps is None else map(self._at.__getitem__, kept)
        selected, picker = self._reading(function.needs, list(sources))
        frame = self._frame.select(selected)
        # Fail now, and not in a later job, if the column types already show a fault.
        zone = setting_of(frame.sparkSession, "spark.sql.session.timeZone") or "UTC"
        function(picker.empty(frame.schema.fields, zone), np.empty(0, np.int64))
        if function.order is not None:
            frame = _with_ranks(frame, picker, function)
        added = [
            types.StructField(
                f"o{j}", from_arrow_type(field.type), metadata=(metadata or {}).get(field.name)
            )
            for j, field in enumerate(function.fields)
        ]
        schema = types.StructType(frame.schema.fields[:n_own] + added)
        scored = map_batches(frame, partial(map, partial(_scored, function, picker, n_own)), schema)
        return scored.toDF(*kept, *function.names)


def _scored(
    function: RowFunction, picker: Picker, n_own: int, batch: pa.RecordBatch
) -> pa.RecordBatch:
    ranks = None if function.order is None else batch["rank"].to_numpy()
    added = function.as_arrow(function(picker(batch), ranks))
    names = [*batch.schema.names[:n_own], *(f"o{j}" for j in range(len(added)))]
    return pa.record_batch([*batch.columns[:n_own], *added], names)


def _with_ranks(frame: Any, picker: Picker, function: RowFunction) -> Any:
    order = [types.StructField(f"s{j}", kind) for j, kind in enumerate(_ORDER_TYPES)]
    schema = types.StructType(frame.schema.fields + order)
    ordered = map_batches(frame, partial(map, partial(_with_order, function, picker)), schema)
    window = Window.partitionBy("s0").orderBy("s1", "s2", "s3")
    return ordered.withColumn("rank", F.row_number().over(window) - 1)


def _with_order(function: RowFunction, picker: Picker, batch: pa.RecordBatch) -> pa.RecordBatch:
    assert function.order is not None
    for j, column in enumerate(function.order(picker(batch))):
        if column.dtype.kind == "u":  # Spark's integers are signed; this keeps their order.
            column = (column.astype(np.uint64) ^ np.uint64(2**63)).view(np.int64)
        batch = with_column(batch, f"s{j}", pa.array(column))
    return batch
