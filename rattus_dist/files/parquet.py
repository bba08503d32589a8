"""Parquet files and Delta tables as sources."""

import re
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from typing import Any
from urllib.parse import unquote

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.dataset as ds
import pyarrow.fs

from rattus_dist.batches import STRING_VIEW, batch_rows, cast_batch
from rattus_dist.errors import DataError
from rattus_dist.extras import require
from rattus_dist.files.filters import Filter, arrow_expression, filtered
from rattus_dist.files.source import Source
from rattus_dist.files.storage import Location

_PIECE_VALUES = 2**24
_HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"
# fsspec's names for S3 options, and deltalake's.
_DELTA_OPTIONS = {
    "key": "aws_access_key_id",
    "secret": "aws_secret_access_key",
    "token": "aws_session_token",
}


@dataclass(frozen=True)
class ParquetFiles:
    dataset: Any
    partition_schema: pa.Schema
    is_uniform: bool
    """Whether all files have one schema."""


def _arrow_filesystem(location: Location) -> Any:
    if location.is_local:
        return pyarrow.fs.LocalFileSystem()
    return pyarrow.fs.PyFileSystem(pyarrow.fs.FSSpecHandler(location.filesystem))


def _partition_schema(root: Location, files: Sequence[Location]) -> pa.Schema:
    """Types as Spark infers them, except that codes keep their leading zeros."""
    values: dict[str, set[str]] = {}
    for file in files:
        for name, value in re.findall(r"([^/=]+)=([^/]*)/", file.path.removeprefix(root.path)):
            values.setdefault(unquote(name), set()).update({unquote(value)} - {_HIVE_NULL})
    forms = {
        r"0|-?[1-9]\d{0,17}": pa.int64(),
        r"-?(0|[1-9]\d{0,14})(\.\d+)?": pa.float64(),
        r"\d{4}-\d\d-\d\d": pa.date32(),
    }
    return pa.schema(
        (
            name,
            next(
                (t for form, t in forms.items() if all(re.fullmatch(form, v) for v in found)),
                pa.string(),
            ),
        )
        for name, found in values.items()
    )


def open_parquet(
    root: Location, files: Sequence[Location], filters: Sequence[Filter]
) -> ParquetFiles:
    partitions = _partition_schema(root, files)
    try:
        dataset = ds.dataset(
            [file.path for file in files],
            partitions,
            format="parquet",
            filesystem=_arrow_filesystem(root),
            partitioning=ds.partitioning(partitions, flavor="hive"),
            partition_base_dir=root.path,
        )
        on_partitions = [one for one in filters if one.column in partitions.names]
        fragments = list(dataset.get_fragments(arrow_expression(on_partitions, partitions)))
        with ThreadPoolExecutor(16) as pool:
            schemas = list(
                pool.map(
                    lambda one: one.physical_schema, fragments or [next(dataset.get_fragments())]
                )
            )
        own = [
            pa.schema(field for field in one if field.name not in partitions.names)
            for one in schemas
        ]
        schema = pa.unify_schemas([*own, partitions], promote_options="permissive")
    except pa.ArrowException as error:
        raise DataError(f"Cannot read {root} as one Parquet table: {error}") from None
    # pandas stores a shuffled index in a column of this name. It is no part of the table.
    schema = pa.schema(field for field in schema if not field.name.startswith("__index_level_"))
    schema = pa.schema(
        one.with_type(pa.large_string()) if one.type == STRING_VIEW else one for one in schema
    )
    dataset = ds.FileSystemDataset(fragments, schema, dataset.format, dataset.filesystem)
    return ParquetFiles(dataset, partitions, all(one == own[0] for one in own))


def dataset_source(dataset: Any, filters: Sequence[Filter] = ()) -> Source:
    """Pieces of whole row groups, of about the same size."""
    keep, schema = arrow_expression(filters, dataset.schema), dataset.schema
    if (
        not isinstance(dataset, ds.FileSystemDataset)
        or dataset._scan_options.get("filter") is not None
    ):
        return Source(schema, [partial(_read_dataset, dataset, keep)])
    groups = [
        one for file in dataset.get_fragments(keep) for one in _row_groups(file, keep, schema)
    ]
    total = sum(size for _, size in groups)
    most_rows = min(_PIECE_VALUES // max(len(schema), 1), max(total // 8, batch_rows(len(schema))))
    pieces: list[list[Any]] = [[]]
    n_rows = 0
    for group, size in groups:
        if pieces[-1] and n_rows + size > most_rows:
            pieces.append([])
            n_rows = 0
        pieces[-1].append(group)
        n_rows += size
    return Source(schema, [partial(_read_fragments, piece, schema, keep) for piece in pieces])


def _row_groups(file: Any, keep: Any, schema: pa.Schema) -> list[tuple[Any, int]]:
    if not isinstance(file, ds.ParquetFileFragment):
        return [(file, _PIECE_VALUES)]
    return [(one, one.row_groups[0].num_rows) for one in file.split_by_row_group(keep, schema)]


def _scan_options(keep: Any, columns: Sequence[str]) -> dict[str, Any]:
    return {
        "columns": {name: pc.field(name) for name in columns},
        "filter": keep,
        "batch_size": batch_rows(len(columns)),
        "use_threads": False,
    }


def _read_dataset(dataset: Any, keep: Any, columns: Sequence[str]) -> Iterator[pa.RecordBatch]:
    return dataset.to_batches(**_scan_options(keep, columns))


def _read_fragments(
    fragments: Sequence[Any], schema: pa.Schema, keep: Any, columns: Sequence[str]
) -> Iterator[pa.RecordBatch]:
    for fragment in fragments:
        try:
            yield from fragment.to_table(schema, **_scan_options(keep, columns)).to_batches()
        except (pa.ArrowException, OSError) as error:
            raise DataError(f"Cannot read {fragment.path}: {error}") from None


def _delta_table(url: str, version: int | None, storage_options: Mapping[str, Any]) -> Any:
    deltalake = require("deltalake", "delta")
    try:
        return deltalake.DeltaTable(url, version, delta_options(storage_options))
    except deltalake.exceptions.DeltaError as error:
        which = "" if version is None else f"version {version} of "
        raise DataError(f"Cannot open {which}the Delta table {url}: {error}") from None


def delta_options(storage_options: Mapping[str, Any]) -> dict[str, str]:
    given = {**storage_options, **storage_options.get("client_kwargs", {})}
    options = {
        _DELTA_OPTIONS.get(name, name): one for name, one in given.items() if isinstance(one, str)
    }
    is_plain_http = options.get("endpoint_url", "").startswith("http://")
    return options | ({"allow_http": "true"} if is_plain_http else {})


def delta_source(
    location: Location,
    version: int | None,
    filters: Sequence[Filter],
    storage_options: Mapping[str, Any],
) -> Source:
    """One version, fixed now, so that a write during the fit changes nothing."""
    table = _delta_table(str(location), version, storage_options)
    try:
        files = pyarrow.fs.SubTreeFileSystem(location.path, _arrow_filesystem(location))
        source = dataset_source(table.to_pyarrow_dataset(filesystem=files), filters)
    except require("deltalake", "delta").exceptions.DeltaProtocolError:
        # Deletion vectors and column mapping need deltalake's own scan, which is one stream.
        schema = pa.schema(table.schema().to_arrow())
        read = partial(_scan_delta, str(location), table.version(), storage_options, schema)
        source = filtered(Source(schema, [read]), filters)
    return replace(source, version=table.version())


def _scan_delta(
    url: str,
    version: int,
    storage_options: Mapping[str, Any],
    schema: pa.Schema,
    columns: Sequence[str],
) -> Iterator[pa.RecordBatch]:
    stream = _delta_table(url, version, storage_options).scan(list(columns))
    for batch in pa.RecordBatchReader.from_stream(stream):
        yield cast_batch(batch.select(columns), pa.schema(map(schema.field, columns)))
