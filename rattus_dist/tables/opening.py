"""From a path to a table on an engine."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

from rattus_dist.errors import ParameterError
from rattus_dist.extras import require
from rattus_dist.files.iceberg import iceberg_folder, is_iceberg_table
from rattus_dist.files.opening import ReadOptions, open_source
from rattus_dist.files.source import Needs
from rattus_dist.files.storage import PathLike

ENGINES = ("local", "dask", "spark")


def open_on(
    engine: str, path: PathLike, options: ReadOptions, needs: Needs
) -> tuple[Any, int | None]:
    """The table in the engine's own kind, and its version if it is a Delta or Iceberg table."""
    if engine not in ENGINES:
        raise ParameterError(f"engine must be one of {ENGINES}; got {engine!r}.")
    if engine == "spark":
        require("pyspark", "spark")
        from rattus_dist.spark.engine.reading import read

        return read(path if is_iceberg_table(path) else os.fspath(path), options, needs)
    source = open_source(path, options, needs)
    if engine == "dask":
        require("dask.dataframe", "dask")
        from rattus_dist.dask.table import frame_from

        return frame_from(source), source.version
    return source, source.version


def places_of(engine: str, path: str, options: ReadOptions) -> list[str]:
    """Where a table's rows lie, for `require_apart`. A name is looked up in its catalog."""
    if engine == "spark":
        from rattus_dist.spark.engine.catalog import places_of_table
        from rattus_dist.spark.engine.reading import is_in_catalog

        if is_in_catalog(path, options):
            return places_of_table(path)
    is_named = options.format == "iceberg" and "/" not in path
    return [iceberg_folder(path, options.storage_options) if is_named else path]


def read_table(
    path: PathLike,
    engine: str = "local",
    *,
    format: str | None = None,
    filters: str | Sequence[str] | None = None,
    version: int | None = None,
    storage_options: Mapping[str, Any] | None = None,
    text_columns: Sequence[str] = (),
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
) -> Any:
    """A lazy table from Parquet, Delta or CSV at a path or an fsspec URL, or from Iceberg.

    The result is a Dask DataFrame, a DataFrame of the active Spark session or, locally, an object
    that estimators read in batches and whose `to_arrow()` loads it.

    Parameters
    ----------
    format : found from the files unless given. With "iceberg", `path` is
        catalog.namespace.table, and `storage_options` are the catalog's properties. Spark also
        takes "table", for a catalog's table, and any format that it has a reader for.
    filters : conditions that rows must meet, such as "day >= 2026-01-01" or "tier != 'free'"
    version : of a Delta table, or an Iceberg snapshot's id; by default the latest
    text_columns, encoding, delimiter, decimal : for CSV, where the file leaves them open
    """
    options = ReadOptions(
        format, filters, version, storage_options or {}, encoding, delimiter, decimal
    )
    return open_on(engine, path, options, Needs(dict.fromkeys(text_columns, "text")))[0]
