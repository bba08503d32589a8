"""CSV files as a source: surveyed once on the driver, then read by any worker, a file each."""

import unicodedata
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial

import pyarrow as pa
import pyarrow.compute as pc

from rattus_dist.batches import batch_of
from rattus_dist.errors import DataError, ParameterError, listing
from rattus_dist.files.csv_cells import cells_of
from rattus_dist.files.csv_layout import Layout, is_blank, layout_of
from rattus_dist.files.csv_types import KnownForms, Reading, Survey
from rattus_dist.files.listing import Listing
from rattus_dist.files.source import Needs, Source, as_written
from rattus_dist.files.spellings import TOTAL, matches, trimmed, unescaped
from rattus_dist.limits import MAX_FEATURES
from rattus_dist.list_columns import may_be_of_a_list

_USUAL_MARKS = {",": "dot", ";": "comma"}


def _folded(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def _names(header: Sequence[str], needs: Needs) -> dict[str, int]:
    """Each column's position by name, spelt as it is needed if it differs in case or spaces."""
    names = [cell.strip() for cell in unescaped(pa.array(header, pa.string())).to_pylist()]
    for wanted in needs.columns.keys() - set(names):
        alike = [j for j, name in enumerate(names) if _folded(name) == _folded(wanted)]
        if len(alike) == 1 and names[alike[0]] not in needs.columns:
            names[alike[0]] = wanted
    if repeated := [name for name, count in Counter(names).items() if name and count > 1]:
        raise DataError(f"The header has {listing(sorted(repeated))} more than once; rename one.")
    if needs.takes_all and (n_features := len(set(names) - {"", *needs.columns})) > MAX_FEATURES:
        raise ParameterError(f"There are {n_features:,} features; the limit is {MAX_FEATURES:,}.")
    # A column without a name is a row index or the trace of a trailing delimiter.
    return {name: j for j, name in enumerate(names) if name}


def _read(
    layout: Layout,
    readings: Mapping[str, tuple[int, Reading]],
    constants: Mapping[str, pa.Scalar],
    columns: Sequence[str],
) -> Iterator[pa.RecordBatch]:
    for cells in cells_of(layout):
        parsed = {}
        for name in columns:
            if name in constants:
                parsed[name] = pa.repeat(constants[name], len(cells[0]))
                continue
            position, reading = readings[name]
            try:
                parsed[name] = reading.parse(cells[position])
            except pa.ArrowInvalid as error:
                raise DataError(f"Column {name!r} of {layout.location}: {error}.") from None
        yield batch_of(parsed)


def _decimal_mark(given: str | None, delimiter: str, used: Sequence[Survey]) -> str | None:
    if given not in (None, ".", ","):
        raise ParameterError(f"decimal must be '.' or ','; got {given!r}.")
    if given is not None:
        return "dot" if given == "." else "comma"
    proven = {survey.decimal for survey in used if survey.decimal}
    if len(proven) == 1:  # One file has one mark, unless its delimiter speaks for the other.
        (mark,) = proven
        return mark if _USUAL_MARKS.get(delimiter, mark) == mark else None
    # Where the comma separates cells, a dot is the decimal mark unless a column shows otherwise.
    has_commas = any(survey.has_commas for survey in used)
    return "dot" if delimiter == "," and not proven and not has_commas else None


def _surveyed(
    layouts: Sequence[Layout], positions: Sequence[Mapping[str, int]], needs: Needs
) -> dict[str, Survey]:
    """What the cells of each column show, over all files."""
    known: KnownForms = {}
    names = dict.fromkeys(name for places in positions for name in places)
    surveys = {name: Survey(name, needs.want(name), known) for name in names}
    for layout, places in zip(layouts, positions):
        # A round that was plainly random has none of a list's columns.
        differing = places.keys() ^ positions[0].keys()
        if odd := [
            name for name in differing if name in needs.columns or not may_be_of_a_list(name)
        ]:
            raise DataError(
                f"{layout.location} and {layouts[0].location} differ in the columns "
                f"{listing(sorted(odd))}."
            )
        for cells in cells_of(layout, tells=True):
            _require_rows_of_customers(layout, places, needs, cells)
            for name, place in places.items():
                surveys[name].add(cells[place])
    return surveys


def _require_rows_of_customers(
    layout: Layout, places: Mapping[str, int], needs: Needs, cells: list[pa.Array]
) -> None:
    if not layout.header[-1].strip() and len(extra := trimmed(cells[-1], [""]).drop_null()):
        raise DataError(
            f"{layout.location} has {extra[0].as_py()!r} after the last named column. Name that "
            "column or, if a cell holds the delimiter, quote it."
        )
    for name in (name for name in places if needs.columns.get(name) == "id"):
        ids = cells[places[name]]
        for text in ids.filter(pc.or_(matches(ids, TOTAL), pc.equal(ids, name)))[:1].to_pylist():
            raise DataError(
                f"{layout.location} has {text!r} in the column {name!r}. Remove the rows of "
                "subtotals, and any header that is repeated."
            )


def csv_source(
    listed: Listing,
    needs: Needs,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
) -> Source:
    files = [file for file in listed.files if not is_blank(file)] or listed.files
    layouts = [layout_of(file, encoding, delimiter) for file in files]
    positions = [_names(layout.header, needs) for layout in layouts]
    surveys = _surveyed(layouts, positions, needs)

    used = [survey for survey in surveys.values() if survey.want in ("any", "number")]
    mark = _decimal_mark(decimal, layouts[0].delimiter, used)
    readings = {
        name: (name, survey.reading(mark, needs.levels.get(name, ())))
        for name, survey in surveys.items()
    }
    for name, (_, reading) in list(readings.items()) if needs.keeps_writing else []:
        is_apart = name in needs.only_listed
        if reading.kind == "text" or surveys[name].has_leading_zeros or is_apart:
            readings[as_written(name)] = (name, Reading("written"))
    for name, (cell, reading) in readings.items():  # An id is written with no escape.
        readings[name] = cell, replace(reading, is_id=needs.columns.get(cell) == "id")
    partitions = [field for field in listed.partition_schema if field.name not in readings]
    readers = []
    for layout, places in zip(layouts, positions):
        texts = listed.partitions_of(layout.location)
        values = {
            partition.name: _partition_value(texts.get(partition.name), partition)
            for partition in partitions
        }
        placed = {
            name: (places[cell], how) for name, (cell, how) in readings.items() if cell in places
        }
        values |= {
            name: pa.scalar(None, readings[name][1].type)
            for name in readings.keys() - placed.keys()
        }
        readers.append(partial(_read, layout, placed, values))
    fields = [pa.field(name, how.type) for name, (_, how) in readings.items()]
    return Source(pa.schema(fields + partitions), readers)


def _partition_value(text: str | None, field: pa.Field) -> pa.Scalar:
    try:
        return pa.array([text], pa.string()).cast(field.type)[0]
    except pa.ArrowInvalid:
        raise DataError(f"The folder {field.name}={text} names no {field.type}.") from None
