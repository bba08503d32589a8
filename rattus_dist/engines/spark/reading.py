"""Reading on Spark: with its own reader where that gives the same rows, else with Arrow's."""

from typing import Any

import pyarrow as pa
from pyspark.errors import PySparkException
from pyspark.sql import functions as F
from pyspark.sql import types

from rattus_dist.engines.spark.columns import arrow_type
from rattus_dist.engines.spark.sessions import running_session
from rattus_dist.engines.spark.sources import SOURCES, executors_reach, frame_from
from rattus_dist.errors import DataError, EngineError
from rattus_dist.files.filters import parse_filters
from rattus_dist.files.opening import ReadOptions, data_files, format_of, open_source
from rattus_dist.files.parquet import dataset_source, open_parquet
from rattus_dist.files.source import Needs
from rattus_dist.files.storage import Location

# Hadoop's names for file systems. The driver's Python may have no way to look into these.
_SPARKS_OWN = ("s3a://", "hdfs://", "viewfs://", "dbfs:/", "abfss://", "wasbs://")


def read(path: str, options: ReadOptions, needs: Needs) -> tuple[Any, int | None]:
    session = running_session()
    if session is None:
        raise EngineError("There is no active SparkSession; create one first.")
    if path.startswith(_SPARKS_OWN) or options.format not in (None, "csv", "parquet", "delta"):
        try:
            return _native(session, path, options.format or "parquet", options)
        except PySparkException as error:
            raise DataError(f"Spark cannot read {path}: {str(error).splitlines()[0]}") from None

    location = Location.of(path, options.storage_options)
    found = format_of(location, options)
    if found == "delta" and "delta" in _extensions(session):
        return _native(session, _url(location), found, options)
    if found == "parquet" and not options.storage_options and _reaches(session, location):
        files = open_parquet(location, data_files(location), parse_filters(options.filters))
        schema = files.dataset.schema
        if files.is_uniform and not any("timestamp[ns" in str(one.type) for one in schema):
            codes = [one.name for one in files.partition_schema if one.type == pa.string()]
            frame, _ = _native(session, _url(location), found, options, codes)
            frame = frame.drop(*(set(frame.columns) - set(schema.names)))
            source = dataset_source(files.dataset, parse_filters(options.filters))
            is_flat = not any(pa.types.is_nested(one.type) for one in schema)
            # Only Spark knows which nested columns are vectors.
            if is_flat and (location.is_local or executors_reach(session, source)):
                SOURCES[frame] = source
            return frame, None
    source = open_source(path, options, needs)
    SOURCES[frame := frame_from(session, source)] = source
    return frame, source.version


def _url(location: Location) -> str:
    return f"file://{location.path}" if location.is_local else str(location)


def _extensions(session: Any) -> str:
    try:
        return (session.conf.get("spark.sql.extensions", None) or "").lower()
    except PySparkException:
        return ""


def _reaches(session: Any, location: Location) -> bool:
    """Whether Spark has the file system's jars. A lack of them arrives as any kind of exception."""
    try:
        return bool(session.read.parquet(_url(data_files(location)[0])).columns)
    except Exception:
        return False


def _native(
    session: Any, path: str, kind: str, options: ReadOptions, codes: list[str] | None = None
) -> tuple[Any, int | None]:
    reader, version = session.read, options.version
    if kind == "delta" and version is None:
        history = session.sql(f"DESCRIBE HISTORY delta.`{path.replace('`', '``')}` LIMIT 1")
        version = history.first()["version"]
    if version is not None:
        reader = reader.option("versionAsOf", version)
    if kind == "csv":
        reader = reader.options(header=True, inferSchema=True)
    frame = reader.table(path) if kind == "table" else reader.format(kind).load(path)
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
        frame = frame.where(one.condition(F.col(f"`{one.column.replace('`', '``')}`"), values))
    return frame, version
