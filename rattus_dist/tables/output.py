"""Writing a table so that it appears whole or not at all.

Workers write parts to a hidden folder. Only the parts that finished tasks report are published,
so a task that ran twice leaves no duplicates.
"""

import gzip
import os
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
from rattus_dist.files.storage import Location
from rattus_dist.tables.csv_output import write_csv
from rattus_dist.tables.delta_output import delta_type, publish_delta

_MARKER = "_SUCCESS"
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

    def of(self, table: Table) -> Any:
        with table.scan(self.needs) as batches:
            return sum(batches.map(self._of_batches).collect("Counting"))


@dataclass(frozen=True)
class Output:
    location: Location
    format: str
    storage_options: Mapping[str, Any]
    table_name: str | None = None
    """In a Spark catalog."""

    def require_engine(self, engine: str) -> None:
        if self.table_name is not None and engine != "spark":
            raise ParameterError("Only the Spark engine writes to a catalog's table.")

    @classmethod
    def at(cls, url: str, format: str | None, storage_options: Mapping[str, Any]) -> "Output":
        """Checks now what would otherwise fail after all the work."""
        location = Location.of(url, storage_options)
        if format == "table":
            return cls(location, format, storage_options, url)
        is_folder, name = location.is_folder(), location.name.lower().removesuffix(".gz")
        held = location.names() if is_folder else []
        if format is None:
            by_name = _BY_SUFFIX.get(name.rpartition(".")[2] if "." in name else "")
            format = (
                "delta" if "_delta_log" in held else "folder" if is_folder else by_name or "folder"
            )
            is_unknown = format == "folder" and not is_folder
            if _OTHER_SUFFIXES.search(location.name.lower()) and (
                is_unknown or format == "parquet"
            ):
                raise ParameterError(
                    f"Cannot write a file like {location.name}. End its name in .csv, .tsv, "
                    ".csv.gz or .parquet, or give --output-format."
                )
        if format in ("csv", "parquet") and is_folder:
            raise ParameterError(f"The output {location} is a folder.")
        if format in ("folder", "delta") and location.exists() and not is_folder:
            raise ParameterError(f"The output {location} is a file, not a folder.")
        is_ours = all(one == _MARKER or one.startswith("scores-") for one in held)
        if format == "delta":  # Parts without a marker are those of a run that did not commit.
            is_ours = "_delta_log" in held or (is_ours and _MARKER not in held)
        if format in ("folder", "delta") and not is_ours:
            raise ParameterError(f"The output {location} holds other files; name a new folder.")
        return cls(location, format, storage_options)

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
        if self.table_name is not None:
            n_rows = table.save_as(self.table_name, columns)
            return n_rows, tally.of(table) if tally else None
        draft = self.location.hidden_sibling()
        draft.make_folder()
        try:
            read = list(dict.fromkeys([*columns, *(tally.needs if tally else ())]))
            with progress.job(), table.scan(read) as batches:
                write = partial(_write_parts, draft, columns, self.format == "delta", tally)
                found = batches.map(write).collect("Scoring")
            parts = [(draft / name, n, schema) for name, n, schema, _ in found]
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
        return n_rows, sum(total for *_, total in found)

    def _publish_folder(self, draft: Location, files: Sequence[Location]) -> None:
        target, filesystem = self.location, self.location.filesystem
        run = uuid.uuid4().hex[:8]
        names = [f"scores-{number:05d}-{run}.parquet" for number in range(len(files))]
        folder = draft / "whole" if target.is_local else target
        stale = [name for name in folder.names() if name != _MARKER]
        folder.make_folder()
        # An object store cannot rename a folder, so there the marker says when it is whole.
        (folder / _MARKER).remove()
        for file, name in zip(files, names):
            filesystem.mv(file.path, (folder / name).path)
        for name in stale:
            (folder / name).remove()
        (folder / _MARKER).write(b"")
        if target.is_local:
            _swap_in(folder.path, target.path, (draft / "old").path)

    def _publish_stream(self, parts: Sequence[_Part], ids: Sequence[str]) -> None:
        schema = pa.unify_schemas([one for *_, one in parts], promote_options="permissive")
        batches = (cast_batch(batch, schema) for file, *_ in parts for batch in _batches_of(file))
        if self.format == "delta":
            rows = pa.RecordBatchReader.from_batches(schema, batches)
            publish_delta(self.location, self.storage_options, parts, rows)
            return
        name, is_csv = self.location.name.lower(), self.format == "csv"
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


def _swap_in(new: str, target: str, old: str) -> None:
    if os.path.exists(target):
        os.rename(target, old)
    try:
        os.rename(new, target)
    except BaseException:
        if os.path.exists(old) and not os.path.exists(target):
            os.rename(old, target)
        raise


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
            for batch, own in alike:
                writer.write_batch(batch)
                n_rows, total = n_rows + len(batch), total + own
        yield name, n_rows, schema, total


def _batches_of(part: Location) -> Iterator[pa.RecordBatch]:
    with part.filesystem.open(part.path, "rb") as file:
        yield from pq.ParquetFile(file).iter_batches(use_threads=False)
