"""Reading on Spark: with its own reader where that gives the same rows, else with Arrow's."""

import glob
import re
from typing import Any

import pyarrow as pa
from py4j.protocol import Py4JError
from pyspark.errors import PySparkException
from pyspark.sql import functions as F
from pyspark.sql import types

from rattus_dist.errors import DataError, EngineError, ParameterError
from rattus_dist.files.filters import ISO_DATE, parse_filters
from rattus_dist.files.iceberg import catalog_of, is_iceberg_table
from rattus_dist.files.listing import inside_delta
from rattus_dist.files.opening import ReadOptions, format_of, open_source
from rattus_dist.files.parquet import open_parquet
from rattus_dist.files.source import Needs, Source
from rattus_dist.files.storage import Location
from rattus_dist.spark.engine.columns import arrow_type
from rattus_dist.spark.engine.sessions import running_session, setting_of
from rattus_dist.spark.engine.sources import SOURCES, executors_reach, frame_from, is_read_by_spark

# Hadoop's names for file systems. The driver's Python may have no way to look into these.
_SPARKS_OWN = ("s3a://", "hdfs://", "viewfs://", "dbfs:/", "abfss://", "wasbs://")


def read(path: Any, options: ReadOptions, needs: Needs) -> tuple[Any, int | None]:
    session = running_session()
    if session is None:
        raise EngineError("There is no active SparkSession; create one first.")
    if is_iceberg_table(path) or (options.format == "iceberg" and not _is_sparks(session, path)):
        return _from_python(session, open_source(path, options, needs))
    if path.startswith(_SPARKS_OWN) or options.format not in (None, "csv", "parquet", "delta"):
        kind = _hadoop_format(session, path, options)
        try:
            return _native(session, path, kind, options)
        except (PySparkException, Py4JError) as error:
            cause = str(getattr(error, "java_exception", error)).strip().splitlines()[0]
            raise DataError(f"Spark cannot read {path} as {kind}: {cause}") from None

    location = Location.of(path, options.storage_options)
    (found, listing), filters = format_of(location, options), parse_filters(options.filters)
    if found == "delta" and "delta" in setting_of(session, "spark.sql.extensions").lower():
        return _native(session, _url(location), found, options)
    if found != "parquet" or listing is None:
        source = open_source(path, options, needs)
    else:
        files = open_parquet(listing, filters, needs)
        source = files.source(filters)
        if (
            files.suits_spark
            and all(map(is_read_by_spark, source.schema.types))
            and not options.storage_options
            and _reaches(session, listing.files[0])
        ):
            codes = [one.name for one in files.partition_schema if one.type == pa.string()]
            frame, _ = _native(session, _url(location), found, options, codes)
            frame = frame.drop(*(set(frame.columns) - set(source.schema.names)))
            # Only Spark knows which nested columns are vectors.
            is_flat = not any(map(pa.types.is_nested, source.schema.types))
            if is_flat and (location.is_local or executors_reach(session, source)):
                SOURCES[frame] = source
            return frame, None
    return _from_python(session, source)


def _from_python(session: Any, source: Source) -> tuple[Any, int | None]:
    SOURCES[frame := frame_from(session, source)] = source
    return frame, source.version


def _is_sparks(session: Any, name: str) -> bool:
    """Whether Spark is to read this Iceberg table: a path, or a name in a catalog that it has."""
    if "/" in name or name.count(".") < 2:
        return True
    return bool(setting_of(session, f"spark.sql.catalog.{catalog_of(name)}"))


def _hadoop_format(session: Any, path: str, options: ReadOptions) -> str:
    """Spark without Delta's extension would read a Delta table as plain Parquet."""
    found = options.format
    if found in (None, "parquet"):
        folder = path = path.rstrip("/")
        while re.search(r"[^:/]/", folder) and not _has_delta_log(session, folder):
            folder = folder.rpartition("/")[0]
        if folder == path and found is None and _has_delta_log(session, folder):
            return "delta"
        if _has_delta_log(session, folder):
            raise inside_delta(path, folder)
    if options.version is not None and found in (None, "parquet", "csv"):
        raise ParameterError(f"Only Delta tables have versions, and {path} is none.")
    return found or "parquet"


def _has_delta_log(session: Any, folder: str) -> bool:
    try:
        return bool(session.read.format("binaryFile").load(f"{folder}/_delta_log/*.json").columns)
    except Exception as error:  # With the extension, Spark refuses to look inside a table.
        return "DELTA_" in str(error)


def _url(location: Location) -> str:
    return f"file://{location.path}" if location.is_local else str(location)


def _reaches(session: Any, location: Location) -> bool:
    """Whether Spark has the file system's jars. A lack of them arrives as any kind of exception."""
    try:
        return bool(session.read.parquet(_url(location)).columns)
    except Exception:
        return False


def _native(
    session: Any, path: str, kind: str, options: ReadOptions, codes: list[str] | None = None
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
    if kind == "csv":
        reader = reader.options(header=True, inferSchema=True)
    frame = reader.table(path) if is_named else reader.format(kind).load(path)
    matched = frame.inputFiles() if glob.has_magic(path) and not is_named else []
    if drafts := [name for name in matched if "/_temporary/" in name]:
        raise DataError(f"{path} matches a failed write's {drafts[0]}; name the folder instead.")
    if codes:  # Spark would read the partition zip=007 as the number 7.
        fields = [
            types.StructField(one.name, types.StringType()) if one.name in codes else one
            for one in frame.schema
        ]
        frame = reader.schema(types.StructType(fields)).load(path)
    own = {one.name: one.dataType for one in frame.schema}
    for one in parse_filters(options.filters):
        known = {name: arrow_type(own[name]) if name == one.column else pa.null() for name in own}
        values = one.values(pa.schema(known)).to_pylist()
        if isinstance(own[one.column], types.TimestampNTZType):
            values = [F.lit(str(value)).cast(own[one.column]) for value in values]
        column = F.col(quoted := f"`{one.column.replace('`', '``')}`")
        if spelt := one.text_as(pa.schema(known)):
            value = F.when(column.rlike(ISO_DATE), column)
            value = F.expr(f"try_cast({quoted} AS DOUBLE)") if spelt == "number" else value
            fault = F.raise_error(f"The filter on {one.column!r} needs a {spelt} in every row.")
            column = F.when(column.isNotNull(), F.coalesce(value, fault))
        is_missing = column.isNull()
        if one.is_on_floats(pa.schema(known)):  # Spark puts NaN above every number.
            is_missing |= F.isnan(column)
        frame = frame.where(one.condition(column, values, is_missing))
    return frame, version
