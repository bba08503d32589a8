"""From a path to the pieces of its files."""

import glob
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from rattus_dist.errors import DataError, ParameterError
from rattus_dist.files.csv_source import csv_source
from rattus_dist.files.filters import filtered, parse_filters
from rattus_dist.files.parquet import dataset_source, delta_source, open_parquet
from rattus_dist.files.source import Needs, Source
from rattus_dist.files.storage import Location


@dataclass(frozen=True)
class ReadOptions:
    format: str | None = None
    filters: str | Sequence[str] | None = None
    version: int | None = None
    storage_options: Mapping[str, Any] = field(default_factory=dict)
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None


def data_files(location: Location) -> list[Location]:
    """A file, a pattern's matches, or what a folder holds apart from hidden files and markers."""
    filesystem, root = location.filesystem, location.path
    if location.is_folder():
        paths = [
            path
            for path in filesystem.find(root)
            if not any(
                part.startswith(".") or (part.startswith("_") and "=" not in part)
                for part in path.removeprefix(root).split("/")
            )
        ]
    elif location.exists():
        paths = [root]
    else:
        paths = filesystem.glob(root) if glob.has_magic(root) else []
    if not paths:
        raise MissingDataError(f"There is no data at {location}.")
    return [Location(filesystem, path) for path in sorted(paths)]


class MissingDataError(DataError, FileNotFoundError):
    pass


def format_of(location: Location, options: ReadOptions) -> str:
    is_delta = location.is_folder() and (location / "_delta_log").exists()
    found = options.format
    if found is None:
        first = None if is_delta else data_files(location)[0]
        magic = first and first.filesystem.cat_file(first.path, start=0, end=4)
        found = (
            "delta"
            if first is None
            else "parquet"
            if magic == b"PAR1" or first.name.endswith(".parquet")
            else "csv"
        )
    if is_delta and found != "delta":
        raise DataError(f"{location} is a Delta table; its files alone include overwritten rows.")
    if options.version is not None and found != "delta":
        raise ParameterError(f"Only Delta tables have versions, and {location} is {found}.")
    return found


def open_source(
    path: Any, options: ReadOptions | None = None, needs: Needs | None = None
) -> Source:
    if not isinstance(path, str | os.PathLike):
        return dataset_source(path)
    options = options or ReadOptions()
    location, filters = Location.of(path, options.storage_options), parse_filters(options.filters)
    found = format_of(location, options)
    if found == "delta":
        return delta_source(location, options.version, filters, options.storage_options)
    if found == "parquet":
        return dataset_source(
            open_parquet(location, data_files(location), filters).dataset, filters
        )
    if found != "csv":
        raise ParameterError(
            f"The format {found!r} needs the Spark engine; the others read parquet, delta and csv."
        )
    needs = needs or Needs({})
    needs = replace(
        needs, columns={one.column: "category" for one in filters} | dict(needs.columns)
    )
    source = csv_source(
        data_files(location), needs, options.encoding, options.delimiter, options.decimal
    )
    return filtered(source, filters)
