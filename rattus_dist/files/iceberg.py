"""Iceberg tables as sources, through pyiceberg."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import pyarrow as pa

from rattus_dist.batches import cast_batch
from rattus_dist.errors import DataError, ParameterError, RattusError, listing
from rattus_dist.extras import require
from rattus_dist.files.filters import Filter, filtered
from rattus_dist.files.source import Source

_PIECE_VALUES, _FEWEST_PIECES = 2**24, 8
_PREDICATES = {
    "=": "In",
    "==": "In",
    "<": "LessThan",
    "<=": "LessThanOrEqual",
    ">": "GreaterThan",
    ">=": "GreaterThanOrEqual",
    "in": "In",
}


def is_iceberg_table(data: Any) -> bool:
    return type(data).__module__.startswith("pyiceberg.table") and hasattr(data, "scan")


def catalog_of(name: str) -> str:
    if name.count(".") < 2 or "/" in name:
        raise ParameterError(f"An Iceberg table is named catalog.namespace.table; got {name!r}.")
    return name.partition(".")[0]


def _loaded(name: str, properties: Mapping[str, Any]) -> Any:
    load_catalog, catalog = require("pyiceberg.catalog", "iceberg").load_catalog, catalog_of(name)
    try:
        return load_catalog(catalog, **properties).load_table(name.partition(".")[2])
    except Exception as error:  # Each catalog fails in its own way.
        raise DataError(f"Cannot open the Iceberg table {name}: {error}") from None


def iceberg_folder(name: str, properties: Mapping[str, Any]) -> str:
    return str(_loaded(name, properties).location())


def iceberg_source(
    table: Any, snapshot: int | None, filters: Sequence[Filter], properties: Mapping[str, Any]
) -> Source:
    """One snapshot, fixed now. `table` is pyiceberg's or a name, and `properties` its catalog's."""
    name = table if isinstance(table, str) else ".".join(table.name())
    table = _loaded(name, properties) if isinstance(table, str) else table
    try:
        scan = table.scan(snapshot_id=snapshot)
        projection = scan.projection()
        schema = require("pyiceberg.io.pyarrow", "iceberg").schema_to_pyarrow(
            projection, include_field_ids=False
        )
        # pyiceberg looks a filter's columns up in today's schema, whatever the snapshot.
        for condition in filters if projection == table.schema() else ():
            scan = _narrowed(scan, condition, schema)
        tasks = list(scan.plan_files())
    except RattusError:
        raise
    except Exception as error:  # Each catalog fails in its own way.
        raise DataError(f"Cannot open the Iceberg table {name}: {error}") from None
    read = partial(_read, table.metadata, table.io, projection, schema)
    readers = [partial(read, piece) for piece in _pieces(tasks, len(schema))]
    version = snapshot if snapshot is not None else table.metadata.current_snapshot_id
    return filtered(Source(schema, readers, version), filters)


def _narrowed(scan: Any, condition: Filter, schema: pa.Schema) -> Any:
    """Without the files that cannot match. Rows are filtered later, as in every other format."""
    values = condition.values(schema).to_pylist()
    if condition.operator in _PREDICATES and not condition.text_as(schema):
        predicate = getattr(
            require("pyiceberg.expressions", "iceberg"), _PREDICATES[condition.operator]
        )
        with suppress(TypeError, ValueError):  # A value that has no literal of the column's type.
            expression = predicate(condition.column, values if condition.is_equality else values[0])
            expression.bind(scan.projection())
            return scan.filter(expression)
    return scan


def _pieces(tasks: Sequence[Any], n_columns: int) -> list[list[Any]]:
    total = sum(task.file.record_count for task in tasks)
    most_rows, n_rows = min(_PIECE_VALUES // n_columns, total // _FEWEST_PIECES), 0
    pieces: list[list[Any]] = [[]]
    for task in sorted(tasks, key=lambda task: task.file.file_path):
        if pieces[-1] and n_rows + task.file.record_count > most_rows:
            pieces.append([])
            n_rows = 0
        pieces[-1].append(task)
        n_rows += task.file.record_count
    return pieces


def _read(
    metadata: Any,
    io: Any,
    projection: Any,
    schema: pa.Schema,
    tasks: Sequence[Any],
    columns: Sequence[str],
) -> Iterator[pa.RecordBatch]:
    """pyiceberg applies each file's deletes, and matches its columns by their ids."""
    everything = require("pyiceberg.expressions", "iceberg").AlwaysTrue()
    chosen = type(projection)(*(field for field in projection.fields if field.name in columns))
    scan = require("pyiceberg.io.pyarrow", "iceberg").ArrowScan(metadata, io, chosen, everything)
    wanted = pa.schema(map(schema.field, columns))
    try:  # Files that are read together share one reading of their delete files.
        for batch in scan.to_record_batches(tasks):
            yield cast_batch(batch.select(columns), wanted)
    except (pa.ArrowException, OSError, ValueError) as error:
        paths = listing((task.file.file_path for task in tasks), 3)
        raise DataError(f"Cannot read one of {paths}: {error}") from None
