"""Writing a table so that it appears whole or not at all.

Workers write parts to a hidden folder. Only the parts that finished tasks report are published,
so a task that ran twice leaves no duplicates.
"""

import gzip
import re
import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from functools import partial
from itertools import groupby
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from rattus_dist import progress
from rattus_dist.batches import cast_batch
from rattus_dist.engines.base import Table
from rattus_dist.errors import DataError, ParameterError
from rattus_dist.files.inputs import require_apart
from rattus_dist.files.listing import is_delta
from rattus_dist.files.publishing import PartsFolder
from rattus_dist.files.storage import Location
from rattus_dist.tables.csv_output import write_csv
from rattus_dist.tables.delta_output import delta_type, publish_delta, replaceable_delta

_BY_SUFFIX = {"csv": "csv", "tsv": "csv", "parquet": "parquet"}
_OTHER_SUFFIXES = re.compile(
    r"\.(xls[xmb]?|ods|txt|tab|dat|jsonl?|ndjson|xml|html?|feather|arrow|orc|avro|pq|parq|pkl|"
    r"pickle|npy|h5|hdf5?|db|sqlite|rds|sav|dta|zip|gz|bz2|xz|zst|lz4|tar|pdf)$"
)

_Part = tuple[Location, int, pa.Schema]
"""A file that a task wrote, with its row count."""


@dataclass(frozen=True)
class Tally:
    """Something to add up over the rows as they are written."""

    needs: Sequence[str]
    of_batch: Callable[[pa.RecordBatch], Any]

    def _of_batches(self, batches: Iterator[pa.RecordBatch]) -> list[Any]:
        return [sum(map(self.of_batch, batches))]

    def totals_in(self, table: Table) -> Any:
        with table.scan(self.needs) as batches:
            return sum(batches.map(self._of_batches).collect("Counting"))


@dataclass(frozen=True)
class Output:
    """A place for scores. A folder or a table is replaced only if this package wrote it."""

    url: str
    """Or the name of a table in a Spark catalog."""
    format: str
    storage_options: Mapping[str, Any]
    overwrite: bool = False

    @property
    def location(self) -> Location:
        return Location.from_url(self.url, self.storage_options).resolved()

    @classmethod
    def at(
        cls,
        url: str,
        format: str | None,
        storage_options: Mapping[str, Any],
        overwrite: bool = False,
    ) -> "Output":
        if format is None:
            format = _format_of(Location.from_url(url, storage_options))
        return cls(url, format, storage_options, overwrite)

    def check(self, engine: str, inputs: Sequence[str]) -> None:
        """What would otherwise fail after all the work. `inputs` are as `places_of` gives them."""
        if self.format == "table":
            if engine != "spark":
                raise ParameterError("Only the Spark engine writes to a catalog's table.")
            from rattus_dist.spark.engine.catalog import require_replaceable

            require_replaceable(self.url, inputs, self.overwrite)
            return
        require_apart(self.url, inputs)
        location = self.location
        if self.format in ("csv", "parquet"):
            if location.is_folder():
                raise ParameterError(f"The output {location} is a folder.")
        elif location.exists() and not location.is_folder():
            raise ParameterError(f"The output {location} is a file, not a folder.")
        elif self.format == "folder":
            PartsFolder(location, self.overwrite).require_ours()
        else:
            replaceable_delta(location, self.storage_options, self.overwrite)
        location.require_writable()

    def write(
        self,
        table: Table,
        columns: Mapping[str, str],
        ids: Sequence[str] = (),
        tally: Tally | None = None,
    ) -> tuple[int, Any]:
        """Write `columns`, a map from the table's names to the output's.

        Returns the row count, and the sum of any `tally` over those rows.
        """
        if self.format == "table":
            n_rows = table.save_as(self.url, columns)
            return n_rows, tally.totals_in(table) if tally else None
        draft = self.location.hidden_sibling()
        draft.make_folder()
        try:
            read = list(dict.fromkeys([*columns, *(tally.needs if tally else ())]))
            with progress.job(), table.scan(read) as batches:
                write = partial(_write_parts, draft, columns, self.format == "delta", tally)
                written = batches.map(write).collect("Scoring")
            parts = [(draft / name, n, schema) for name, n, schema, _ in written]
            files, n_rows = [file for file, *_ in parts], sum(n for _, n, _ in parts)
            if not n_rows:
                raise DataError("The table has no rows to score.")
            if not all(file.exists() for file in files):
                raise DataError(f"The workers wrote to another {draft.parent}; use shared storage.")
            if self.format == "folder":
                self._publish_folder(draft, files)
            else:
                self._publish_stream(parts, ids)
        finally:
            draft.discard()
        return n_rows, sum(total for *_, total in written)

    def _publish_folder(self, draft: Location, files: Sequence[Location]) -> None:
        run = uuid.uuid4().hex[:8]
        parts = {f"scores-{number:05d}-{run}.parquet": file for number, file in enumerate(files)}
        PartsFolder(self.location, self.overwrite).replace_with(parts, draft)

    def _publish_stream(self, parts: Sequence[_Part], ids: Sequence[str]) -> None:
        schema = pa.unify_schemas([of_part for *_, of_part in parts], promote_options="permissive")
        batches = (cast_batch(batch, schema) for file, *_ in parts for batch in _batches_of(file))
        if self.format == "delta":
            rows = pa.RecordBatchReader.from_batches(schema, batches)
            publish_delta(self.location, self.storage_options, parts, rows, self.overwrite)
            return
        name, is_csv = self.url.lower(), self.format == "csv"
        with (
            self.location.writing() as file,
            gzip.open(file, "wb") if name.endswith(".gz") else nullcontext(file) as sink,
        ):
            try:
                if is_csv:
                    delimiter = "\t" if name.removesuffix(".gz").endswith(".tsv") else ","
                    write_csv(batches, sink, delimiter, ids)
                    return
                with pq.ParquetWriter(sink, schema) as writer:
                    for batch in batches:
                        writer.write_batch(batch)
            except pa.ArrowInvalid as error:
                raise DataError(
                    f"Cannot write {self.location} ({error}); choose columns with --keep."
                ) from None


def _format_of(location: Location) -> str:
    if location.is_folder():
        return "delta" if is_delta(location) else "folder"
    name = location.name.lower()
    stem = name.removesuffix(".gz")
    format = _BY_SUFFIX.get(stem.rpartition(".")[2] if "." in stem else "", "folder")
    if format != "csv" and _OTHER_SUFFIXES.search(name):
        raise ParameterError(
            f"Cannot write a file like {location.name}. End its name in .csv, .tsv, "
            ".csv.gz or .parquet, or give --output-format."
        )
    return format


def _write_parts(
    folder: Location,
    columns: Mapping[str, str],
    for_delta: bool,
    tally: Tally | None,
    batches: Iterator[pa.RecordBatch],
) -> Iterator[tuple[str, int, pa.Schema, Any]]:
    def as_stored(read: pa.RecordBatch) -> tuple[pa.RecordBatch, Any]:
        batch = read.select(range(len(columns)))
        kinds = map(delta_type, batch.schema.types) if for_delta else batch.schema.types
        stored = cast_batch(batch, pa.schema(zip(columns.values(), kinds)), safe=False)
        return stored, tally.of_batch(read) if tally else 0

    renamed = (as_stored(batch) for batch in batches if len(batch))
    for schema, alike in groupby(renamed, lambda pair: pair[0].schema):
        name, n_rows, total = f"{uuid.uuid4().hex}.parquet", 0, 0
        folder.make_folder()
        with (
            folder.filesystem.open((folder / name).path, "wb") as file,
            pq.ParquetWriter(file, schema) as writer,
        ):
            for batch, tallied in alike:
                writer.write_batch(batch)
                n_rows, total = n_rows + len(batch), total + tallied
        yield name, n_rows, schema, total


def _batches_of(part: Location) -> Iterator[pa.RecordBatch]:
    with part.filesystem.open(part.path, "rb") as file:
        yield from pq.ParquetFile(file).iter_batches(use_threads=False)
