"""Publishing Parquet parts as the new content of a Delta table."""

import json
import re
import time
import uuid
from collections.abc import Mapping, Sequence
from typing import Any

import pyarrow as pa

from rattus_dist.errors import DataError, ParameterError, listing
from rattus_dist.extras import require
from rattus_dist.files.listing import is_delta
from rattus_dist.files.markers import MARKER, Marker, not_ours
from rattus_dist.files.parquet import delta_options
from rattus_dist.files.storage import Location

_STORED_AS_THEY_ARE = (
    *(pa.bool_(), pa.int8(), pa.int16(), pa.int32(), pa.int64(), pa.float32(), pa.float64()),
    *(pa.string(), pa.binary(), pa.date32(), pa.timestamp("us"), pa.timestamp("us", "UTC")),
)
# Features of a table that ask nothing of the files which are added to it.
_HARMLESS_FEATURES = {"timestampNtz", "deletionVectors", "invariants", "appendOnly"}
_SIGNATURE = {"rattus_dist.output": "scores"}
# Commits that change no row, and how far to look back past them.
_UPKEEP, _MOST_COMMITS = re.compile(r"OPTIMIZE|VACUUM|(UN)?SET TBLPROPERTIES|UPGRADE"), 100


def delta_type(kind: pa.DataType) -> pa.DataType:
    """The type in which a worker writes a column, so that Delta takes its file as it is."""
    if pa.types.is_dictionary(kind):
        return delta_type(kind.value_type)
    if pa.types.is_timestamp(kind):
        return pa.timestamp("us", "UTC" if kind.tz else None)
    return {pa.large_string(): pa.string(), pa.large_binary(): pa.binary()}.get(kind, kind)


def replaceable_delta(target: Location, storage_options: Mapping[str, Any], overwrite: bool) -> Any:
    """The table that is there, if any. Its rows must be those of a commit by this package."""
    deltalake, options = require("deltalake", "delta"), delta_options(storage_options)
    if not (is_delta(target) and deltalake.DeltaTable.is_deltatable(str(target), options)):
        # A marker without files was left by a first run that did not commit.
        if target.sizes() and not (
            (target / MARKER).exists() and not Marker.in_folder(target).files
        ):
            raise ParameterError(f"The output {target} holds other files; name a new folder.")
        return None
    table = deltalake.DeltaTable(str(target), storage_options=options)
    changes = (
        commit
        for commit in table.history(_MOST_COMMITS)
        if not _UPKEEP.match(commit.get("operation", ""))
    )
    if not (overwrite or _SIGNATURE.items() <= next(changes, {}).items()):
        raise not_ours(f"The Delta table {target}", (field.name for field in table.schema().fields))
    return table


def publish_delta(
    target: Location,
    storage_options: Mapping[str, Any],
    parts: Sequence[tuple[Location, int, pa.Schema]],
    rows: pa.RecordBatchReader,
    overwrite: bool,
) -> None:
    """Move the parts in and commit them. Where the table must convert them, it is sent `rows`."""
    deltalake, options = require("deltalake", "delta"), delta_options(storage_options)
    if (table := replaceable_delta(target, storage_options, overwrite)) is None:
        Marker().write(target)
    signed = {"commit_properties": deltalake.CommitProperties(custom_metadata=_SIGNATURE)}
    try:
        if _takes_files(table, [schema for *_, schema in parts], rows.schema):
            _commit_files(target, table, options, parts, rows.schema, signed)
        else:
            how = {"mode": "overwrite", "schema_mode": "overwrite", "storage_options": options}
            deltalake.write_deltalake(str(target), rows, **how, **signed)
    except Exception as error:  # For a type that Delta lacks, it raises the base class.
        lacking = [column.name for column in rows.schema if not _has_type(deltalake, column)]
        cause = f"Delta lacks the type of {listing(lacking)}; choose columns with --keep"
        raise DataError(
            f"Cannot write the Delta table {target}: {cause if lacking else error}"
        ) from error
    (target / MARKER).discard()


def _has_type(deltalake: Any, field: pa.Field) -> bool:
    try:
        return bool(deltalake.Schema.from_arrow(pa.schema([field])).fields)
    except Exception:
        return False


def _takes_files(table: Any, schemas: Sequence[pa.Schema], schema: pa.Schema) -> bool:
    if any(of_part != schema for of_part in schemas) or not all(
        kind in _STORED_AS_THEY_ARE or pa.types.is_decimal128(kind) for kind in schema.types
    ):
        return False
    if table is None:
        return True
    protocol = table.protocol()
    return (
        pa.schema(table.schema().to_arrow()).equals(schema, check_metadata=True)
        and not table.metadata().partition_columns
        and protocol.min_writer_version in (1, 2, 7)
        and set(protocol.writer_features or ()) <= _HARMLESS_FEATURES
    )


def _commit_files(
    target: Location,
    table: Any,
    options: Mapping[str, str],
    parts: Sequence[tuple[Location, int, pa.Schema]],
    schema: pa.Schema,
    signed: Mapping[str, Any],
) -> None:
    from deltalake import Schema
    from deltalake.transaction import AddAction, create_table_with_add_actions

    run, filesystem, actions = uuid.uuid4().hex[:8], target.filesystem, []
    target.make_folder()
    for number, (file, n_rows, _) in enumerate(parts):
        name, size = f"scores-{number:05d}-{run}.parquet", filesystem.size(file.path)
        filesystem.mv(file.path, (target / name).path)
        counts = json.dumps({"numRecords": n_rows})
        actions.append(AddAction(name, size, {}, int(1000 * time.time()), True, counts))
    if table is None:
        create_table_with_add_actions(
            str(target), Schema.from_arrow(schema), actions, storage_options=dict(options), **signed
        )
    else:
        table.create_write_transaction(actions, "overwrite", table.schema(), **signed)
