"""Files under Hadoop's schemes, which only Spark can reach. They give the rows that others do."""

import glob
import re
import uuid
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any
from urllib.parse import unquote

import pyarrow as pa

from rattus_dist.errors import DataError, ParameterError
from rattus_dist.files.listing import inside_delta
from rattus_dist.files.opening import ReadOptions, open_source
from rattus_dist.files.source import Needs, Source
from rattus_dist.files.stale_parts import versioned
from rattus_dist.files.storage import Location

_MOST_CSV_BYTES = 100 * 2**20
_CSV_NAME = re.compile(r"\.(csv|tsv|txt)(\.(gz|bz2|xz|zst|lz4))?$", re.I)


def _holds(session: Any, pattern: str) -> bool:
    try:
        return bool(session.read.format("binaryFile").load(pattern).columns)
    except Exception as error:  # With Delta's extension, Spark refuses to look inside a table.
        return "DELTA_" in str(error)


def _folders_from(path: str) -> Iterator[str]:
    yield (folder := path.rstrip("/"))
    while re.search(r"[^:/]/", folder):
        yield (folder := folder.rpartition("/")[0])


def hadoop_format(session: Any, path: str, options: ReadOptions) -> str:
    """Spark would read the files of a Delta or an Iceberg table as plain Parquet."""
    kind = options.format or ("csv" if _CSV_NAME.search(path) else None)
    for folder in _folders_from(path) if kind in (None, "parquet") else ():
        if _holds(session, f"{folder}/_delta_log/*.json"):
            if kind is None and folder == path.rstrip("/"):
                return "delta"
            raise inside_delta(path, folder)
        if _holds(session, f"{folder}/metadata/*.metadata.json"):
            raise versioned(path, "Iceberg")
    if options.version is not None and kind in (None, "parquet", "csv"):
        raise ParameterError(f"Only Delta tables have versions, and {path} is none.")
    return kind or "parquet"


def _all_files(session: Any, path: str) -> Any:
    return session.read.format("binaryFile").option("recursiveFileLookup", True).load(path)


def has_subfolders(session: Any, path: str) -> bool:
    """Whether some files lie where Spark looks only if it is told to."""
    files = set(_all_files(session, path).inputFiles())
    plain = session.read.format("binaryFile").load(path)
    if files <= set(plain.inputFiles()):
        return False
    if any("=" in name for name in _within(path, files)):
        raise DataError(
            f"{path} has both partitions and other subfolders, of which Spark would read only "
            "some. Move those files into partitions."
        )
    return True


def _within(path: str, files: Any) -> list[str]:
    """Each file's path from the folder in which the path or its pattern starts."""
    root = next(folder for folder in _folders_from(path) if not glob.has_magic(folder))
    n_above = len(re.sub(r"^[^:]*:(//[^/]*)?", "", root).strip("/").split("/"))
    parts = (re.sub(r"^[^:]*:(//[^/]*)?", "", file).strip("/").split("/") for file in files)
    return ["/".join(part[min(n_above, len(part) - 1) :]) for part in parts]


def csv_through_driver(session: Any, path: str, options: ReadOptions, needs: Needs) -> Source:
    """Spark's own CSV reader has other rules for quotes, codes and missing values."""
    files = _all_files(session, path)
    if sum(row.length for row in files.select("length").collect()) > _MOST_CSV_BYTES:
        raise DataError(
            f"{path} has over {_MOST_CSV_BYTES // 2**20} MiB of CSV, too much to pass through the "
            "driver. Give its fsspec URL, such as s3:// for s3a://, or convert it to Parquet."
        )
    rows = files.select("path", "content").collect()
    folder = Location.from_url(f"memory://{uuid.uuid4()}")
    try:
        for name, row in zip(_within(path, [row.path for row in rows]), rows):
            (folder / unquote(name)).write(bytes(row.content))
        plain = replace(options, format="csv", storage_options={})
        table = open_source(str(folder), plain, needs).to_arrow()
    except DataError as error:
        raise DataError(str(error).replace(f"{folder}/", "")) from None
    finally:
        folder.discard()
    return Source(table.schema, [partial(_selected, table)])


def _selected(table: pa.Table, columns: Sequence[str]) -> Iterator[pa.RecordBatch]:
    return iter(table.select(columns).to_batches())
