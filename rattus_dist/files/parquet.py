"""Parquet files and Delta tables as sources."""

from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.dataset as ds
import pyarrow.fs
import pyarrow.parquet as pq

from rattus_dist.batches import batch_rows, cast_batch
from rattus_dist.errors import DataError
from rattus_dist.extras import require
from rattus_dist.files.filters import Filter, arrow_expression, filtered
from rattus_dist.files.listing import Listing
from rattus_dist.files.parquet_schema import common_schema, counted_index, spark_timestamps
from rattus_dist.files.source import Needs, Source
from rattus_dist.files.storage import Location

_PIECE_VALUES = 2**24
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
    suits_spark: bool
    """Whether Spark's own reader would give the same table."""

    def source(self, filters: Sequence[Filter]) -> Source:
        if any(map(counted_index, self.dataset.get_fragments())):  # Rows must keep their places.
            return filtered(dataset_source(self.dataset, counts=True), filters)
        return dataset_source(self.dataset, filters)


def _arrow_filesystem(location: Location) -> Any:
    if location.is_local:
        return pyarrow.fs.LocalFileSystem()
    return pyarrow.fs.PyFileSystem(pyarrow.fs.FSSpecHandler(location.filesystem))


def _exact_times() -> Any:
    """Arrow would read Spark's timestamps as nanoseconds, which overflow after the year 2262."""
    return ds.ParquetReadOptions(coerce_int96_timestamp_unit="us")


def _opened(listing: Listing, partitions: pa.Schema, filters: Sequence[Filter]) -> tuple[Any, ...]:
    """The dataset, the files that may match, and those whose columns count."""
    dataset = ds.dataset(
        [file.path for file in listing.files],
        partitions,
        format=ds.ParquetFileFormat(_exact_times()),
        filesystem=_arrow_filesystem(listing.root),
        partitioning=ds.partitioning(partitions, flavor="hive"),
        partition_base_dir=listing.root.path,
    )
    on_partitions = [condition for condition in filters if condition.column in partitions.names]
    fragments = list(dataset.get_fragments(arrow_expression(on_partitions, partitions)))
    described = fragments or [next(dataset.get_fragments())]
    with ThreadPoolExecutor(16) as pool:
        list(pool.map(ds.ParquetFileFragment.ensure_complete_metadata, described))
    return dataset, fragments, described


def _folder_columns(listing: Listing) -> pa.Schema:
    """The partitions, less those to which the files give a type that their folders do not show."""
    if not len(partitions := listing.partition_schema):
        return partitions
    stored = pq.read_schema(listing.files[0].path, filesystem=_arrow_filesystem(listing.root))
    return pa.schema(
        partition
        for partition in partitions
        if partition.name not in stored.names or stored.field(partition.name).type == partition.type
    )


def open_parquet(listing: Listing, filters: Sequence[Filter], needs: Needs) -> ParquetFiles:
    try:
        partitions, named = _folder_columns(listing), listing.partition_schema
        dataset, fragments, described = _opened(listing, partitions, filters)
        held = set(named.names) - set(partitions.names)
        if not all(held <= set(file.physical_schema.names) for file in described):
            dataset, fragments, described = _opened(listing, partitions := named, filters)
        is_uniform = all(file.physical_schema == described[0].physical_schema for file in described)
        # A writer that had no rows may not have known the columns.
        if filled := [fragment for fragment in fragments if fragment.metadata.num_rows]:
            fragments = described = filled
        schema = common_schema(described, partitions, needs)
    except (pa.ArrowException, OSError) as error:
        raise DataError(f"Cannot read {listing.root} as one Parquet table: {error}") from None
    is_usual = not (counted_index(described[0]) or spark_timestamps(described[0]))
    is_usual &= partitions == named and not any(
        "timestamp[ns" in str(kind) for kind in schema.types
    )
    dataset = ds.FileSystemDataset(fragments, schema, dataset.format, dataset.filesystem)
    return ParquetFiles(dataset, partitions, listing.is_plain and is_uniform and is_usual)


def dataset_source(dataset: Any, filters: Sequence[Filter] = (), counts: bool = False) -> Source:
    """Pieces of whole row groups, of about the same size. `counts` adds a `counted_index`."""
    schema = dataset.schema
    # A row group's statistics leave NaN out, so they cannot show that it has none.
    if late := [
        condition
        for condition in filters
        if condition.operator == "is null" and condition.is_on_floats(schema)
    ]:
        early = [condition for condition in filters if condition not in late]
        return filtered(dataset_source(dataset, early, counts), late)
    keep = arrow_expression(filters, schema)
    if (
        not isinstance(dataset, ds.FileSystemDataset)
        or dataset._scan_options.get("filter") is not None
    ):
        return Source(schema, [partial(_read_dataset, dataset, keep)])
    try:
        files = list(dataset.get_fragments(keep))
        groups = [group for file in files for group in _row_groups(file, keep, schema, counts)]
    except (pa.ArrowException, OSError) as error:
        raise DataError(f"Cannot read the table's files: {error}") from None
    total = sum(group.n_rows for group in groups)
    most_rows = min(_PIECE_VALUES // max(len(schema), 1), max(total // 8, batch_rows(len(schema))))
    pieces: list[list[_RowGroup]] = [[]]
    n_rows = 0
    for group in groups:
        if pieces[-1] and n_rows + group.n_rows > most_rows:
            pieces.append([])
            n_rows = 0
        pieces[-1].append(group)
        n_rows += group.n_rows
    return Source(schema, [partial(_read_groups, piece, schema, keep) for piece in pieces])


class _RowGroup(NamedTuple):
    fragment: Any
    n_rows: int
    counted: tuple[str, range] | None = None


def _row_groups(file: Any, keep: Any, schema: pa.Schema, counts: bool) -> Iterator[_RowGroup]:
    if not isinstance(file, ds.ParquetFileFragment):
        yield _RowGroup(file, _PIECE_VALUES)
        return
    index, start = counted_index(file) if counts else None, 0
    for group in file.split_by_row_group(keep, schema):
        stop = start + group.row_groups[0].num_rows
        yield _RowGroup(group, stop - start, index and (index[0], index[1][start:stop]))
        start = stop


def _scan_options(keep: Any, columns: Sequence[str]) -> dict[str, Any]:
    return {
        "columns": {name: pc.field(name) for name in columns},
        "filter": keep,
        "batch_size": batch_rows(len(columns)),
        "use_threads": False,
    }


def _read_dataset(dataset: Any, keep: Any, columns: Sequence[str]) -> Iterator[pa.RecordBatch]:
    return dataset.to_batches(**_scan_options(keep, columns))


def _read_groups(
    groups: Sequence[_RowGroup], schema: pa.Schema, keep: Any, columns: Sequence[str]
) -> Iterator[pa.RecordBatch]:
    for fragment, _, counted in groups:
        try:
            table = fragment.to_table(schema, **_scan_options(keep, columns))
        except (pa.ArrowException, OSError) as error:
            raise DataError(f"Cannot read {fragment.path}: {error}") from None
        if counted is not None and counted[0] in columns:
            (name, numbers), field = counted, schema.field(counted[0])
            index = pa.array(np.arange(numbers.start, numbers.stop, numbers.step)).cast(field.type)
            table = table.set_column(list(columns).index(name), field, index)
        yield from table.to_batches()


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
        _DELTA_OPTIONS.get(name, name): value
        for name, value in given.items()
        if isinstance(value, str)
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
        dataset = table.to_pyarrow_dataset(filesystem=files, parquet_read_options=_exact_times())
        source = dataset_source(dataset, filters)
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
    table, wanted = _delta_table(url, version, storage_options), map(schema.field, columns)
    projection = pa.schema(wanted)
    try:
        for batch in pa.RecordBatchReader.from_stream(table.scan(list(columns))):
            yield cast_batch(batch.select(columns), projection)
    except Exception as error:  # Its engine raises the base class too.
        raise DataError(f"Cannot read version {version} of {url}: {error}") from None
