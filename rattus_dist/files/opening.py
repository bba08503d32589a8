"""From a path to the pieces of its files."""

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from rattus_dist.errors import DataError, ParameterError
from rattus_dist.files.csv_source import csv_source
from rattus_dist.files.filters import filtered, parse_filters
from rattus_dist.files.iceberg import iceberg_source, is_iceberg_table
from rattus_dist.files.listing import Listing, inside_delta, is_delta, list_files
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


def format_of(location: Location, options: ReadOptions) -> tuple[str, Listing | None]:
    """Also the files, unless they are a Delta table's."""
    kind, listing = options.format, None
    if is_delta(location):
        if kind not in (None, "delta"):
            raise inside_delta(location, location)
        kind = "delta"
    if kind != "delta":
        listing = list_files(location)
        kind = kind or _format_of(listing.files)
        if options.version is not None:
            raise ParameterError(f"Only Delta tables have versions, and {location} is {kind}.")
    return kind, listing


def _format_of(files: Sequence[Location]) -> str:
    named = [file for file in files if file.name.endswith(".parquet")]
    if named and (others := [file for file in files if re.search(r"\.[ct]sv\b", file.name)]):
        raise DataError(
            f"{named[0]} and {others[0]} are of two formats; choose one with a pattern."
        )
    first = files[0]
    is_parquet = named or first.filesystem.cat_file(first.path, start=0, end=4) == b"PAR1"
    return "parquet" if is_parquet else "csv"


def open_source(
    path: Any, options: ReadOptions | None = None, needs: Needs | None = None
) -> Source:
    options = options or ReadOptions()
    if options.format == "iceberg" or is_iceberg_table(path):
        filters = parse_filters(options.filters)
        return iceberg_source(path, options.version, filters, options.storage_options)
    if not isinstance(path, str | os.PathLike):
        return dataset_source(path)
    location = Location.from_url(path, options.storage_options)
    filters = parse_filters(options.filters)
    (kind, listing), needs = format_of(location, options), needs or Needs({})
    if listing is None:
        return delta_source(location, options.version, filters, options.storage_options)
    if kind == "parquet":
        return open_parquet(listing, filters, needs).source(filters)
    if kind != "csv":
        raise ParameterError(
            f"The format {kind!r} needs the Spark engine; the others read parquet, delta, "
            "iceberg and csv."
        )
    wants = {
        condition.column: "any" if condition.is_ordering else "category" for condition in filters
    }
    needs = replace(needs, columns=wants | dict(needs.columns))
    source = csv_source(listing, needs, options.encoding, options.delimiter, options.decimal)
    return filtered(source, filters)
