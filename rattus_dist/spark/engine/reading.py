"""Reading on Spark: with its own reader where that gives the same rows, else with Arrow's."""

import glob
from typing import Any

import pyarrow as pa
from py4j.protocol import Py4JError
from pyspark.errors import PySparkException
from pyspark.sql import functions as F
from pyspark.sql import types

from rattus_dist.errors import DataError
from rattus_dist.files.filters import parse_filters
from rattus_dist.files.iceberg import catalog_of, is_iceberg_table
from rattus_dist.files.opening import ReadOptions, format_of, open_source
from rattus_dist.files.parquet import open_parquet
from rattus_dist.files.source import Needs, Source
from rattus_dist.files.storage import Location
from rattus_dist.spark.engine.columns import arrow_type
from rattus_dist.spark.engine.hadoop import csv_through_driver, hadoop_format, has_subfolders
from rattus_dist.spark.engine.sessions import active_session, setting_of
from rattus_dist.spark.engine.sources import SOURCES, executors_reach, frame_from, is_read_by_spark

# Hadoop's names for file systems. The driver's Python may have no way to look into these.
_SPARKS_OWN = ("s3a://", "hdfs://", "viewfs://", "dbfs:/", "abfss://", "wasbs://")


def read(path: Any, options: ReadOptions, needs: Needs) -> tuple[Any, int | None]:
    session = active_session()
    if is_iceberg_table(path) or (options.format == "iceberg" and not _is_sparks(session, path)):
        return _from_python(session, open_source(path, options, needs))
    if path.startswith(_SPARKS_OWN) or options.format not in (None, "csv", "parquet", "delta"):
        kind = hadoop_format(session, path, options)
        try:
            if kind == "csv":
                return _from_python(session, csv_through_driver(session, path, options, needs))
            is_nested = kind == "parquet" and has_subfolders(session, path)
            return _native(session, path, kind, options, is_nested=is_nested)
        except (PySparkException, Py4JError) as error:
            cause = str(getattr(error, "java_exception", error)).strip().splitlines()[0]
            raise DataError(f"Spark cannot read {path} as {kind}: {cause}") from None

    location = Location.from_url(path, options.storage_options)
    (kind, listing), filters = format_of(location, options), parse_filters(options.filters)
    if kind == "delta" and "delta" in setting_of(session, "spark.sql.extensions").lower():
        return _native(session, _url(location), kind, options)
    if kind != "parquet" or listing is None:
        source = open_source(path, options, needs)
    else:
        files = open_parquet(listing, filters, needs)
        source = files.source(filters)
        if (
            files.suits_spark
            and all(map(is_read_by_spark, source.schema.types))
            and not options.storage_options
            and _finds(session, location, len(listing.files))
        ):
            codes = [column.name for column in files.partition_schema if column.type == pa.string()]
            frame, _ = _native(session, _url(location), kind, options, codes)
            frame = frame.drop(*(set(frame.columns) - set(source.schema.names)))
            # Only Spark knows which nested columns are vectors.
            is_flat = not any(map(pa.types.is_nested, source.schema.types))
            if is_flat and (location.is_local or executors_reach(session, source)):
                SOURCES[frame] = source
            return frame, None
    return _from_python(session, source)


def is_in_catalog(path: str, options: ReadOptions) -> bool:
    """Whether the path is a name that Spark looks up."""
    is_iceberg = options.format == "iceberg" and "/" not in path
    return options.format == "table" or (is_iceberg and _is_sparks(active_session(), path))


def _from_python(session: Any, source: Source) -> tuple[Any, int | None]:
    SOURCES[frame := frame_from(session, source)] = source
    return frame, source.version


def _is_sparks(session: Any, name: str) -> bool:
    """Whether Spark is to read this Iceberg table: a path, or a name in a catalog that it has."""
    if "/" in name or name.count(".") < 2:
        return True
    return bool(setting_of(session, f"spark.sql.catalog.{catalog_of(name)}"))


def _url(location: Location) -> str:
    return f"file://{location.path}" if location.is_local else str(location)


def _finds(session: Any, location: Location, n_files: int) -> bool:
    """Whether Spark's reader lists as many. It passes over subfolders, and some names."""
    try:
        return len(session.read.parquet(_url(location)).inputFiles()) == n_files
    except Exception:  # A lack of the file system's jars arrives as any kind of exception.
        return False


def _native(
    session: Any,
    path: str,
    kind: str,
    options: ReadOptions,
    codes: list[str] | None = None,
    is_nested: bool = False,
) -> tuple[Any, int | None]:
    reader, version = session.read, options.version
    if kind == "delta" and version is None:
        history = session.sql(f"DESCRIBE HISTORY delta.`{path.replace('`', '``')}` LIMIT 1")
        version = history.first()["version"]
    is_named = kind == "table" or (kind == "iceberg" and "/" not in path)
    if kind == "iceberg" and is_named and version is None:
        main = session.table(f"{path}.refs").where("name = 'main'").first()
        version = None if main is None else main["snapshot_id"]
    if version is not None:
        reader = reader.option("versionAsOf", version)
    if is_nested:
        reader = reader.option("recursiveFileLookup", True)
    frame = reader.table(path) if is_named else reader.format(kind).load(path)
    matched = frame.inputFiles() if glob.has_magic(path) and not is_named else []
    if drafts := [name for name in matched if "/_temporary/" in name]:
        raise DataError(f"{path} matches a failed write's {drafts[0]}; name the folder instead.")
    if codes:  # Spark would read the partition zip=007 as the number 7.
        fields = [
            types.StructField(field.name, types.StringType()) if field.name in codes else field
            for field in frame.schema
        ]
        frame = reader.schema(types.StructType(fields)).load(path)
    dtypes = {field.name: field.dataType for field in frame.schema}
    for row_filter in parse_filters(options.filters):
        known = {
            name: arrow_type(dtypes[name]) if name == row_filter.column else pa.null()
            for name in dtypes
        }
        values = row_filter.values(pa.schema(known)).to_pylist()
        if isinstance(dtypes[row_filter.column], types.TimestampNTZType):
            values = [F.lit(str(value)).cast(dtypes[row_filter.column]) for value in values]
        column = F.col(quoted := f"`{row_filter.column.replace('`', '``')}`")
        if spelt := row_filter.text_as(pa.schema(known)):
            value = F.when(column.rlike(row_filter.date_form), column)
            value = F.expr(f"try_cast({quoted} AS DOUBLE)") if spelt == "number" else value
            fault = F.raise_error(
                f"The filter on {row_filter.column!r} needs a {spelt} in every row, spelt alike."
            )
            column = F.when(column.isNotNull(), F.coalesce(value, fault))
        is_missing = column.isNull()
        if row_filter.is_on_floats(pa.schema(known)):  # Spark puts NaN above every number.
            is_missing |= F.isnan(column)
        frame = frame.where(row_filter.condition(column, values, is_missing))
    return frame, version
