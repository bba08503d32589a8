"""CSV files as a source: surveyed once on the driver, then read by any worker, a file each."""

import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from functools import partial

import pyarrow as pa

from rattus_dist.batches import batch_of
from rattus_dist.errors import DataError, ParameterError, listing
from rattus_dist.files.csv_layout import Layout
from rattus_dist.files.csv_types import Reading, Survey
from rattus_dist.files.source import Needs, Source, as_written
from rattus_dist.files.storage import Location


def _folded(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def _names(header: Sequence[str], needs: Needs) -> dict[str, int]:
    """Each column's position by name, spelt as it is needed if it differs in case or spaces."""
    names = [cell.strip() for cell in header]
    for wanted in needs.columns:
        alike = [j for j, name in enumerate(names) if _folded(name) == _folded(wanted)]
        if wanted not in names and len(alike) == 1 and names[alike[0]] not in needs.columns:
            names[alike[0]] = wanted
    if repeated := {name for name in names if name and names.count(name) > 1}:
        raise DataError(f"The header has {listing(sorted(repeated))} more than once; rename one.")
    # A column without a name is a row index or the trace of a trailing delimiter.
    return {name: j for j, name in enumerate(names) if name}


def _read(
    layout: Layout, readings: Mapping[str, tuple[int, Reading]], columns: Sequence[str]
) -> Iterator[pa.RecordBatch]:
    for cells in layout.cells():
        parsed = {}
        for name in columns:
            position, reading = readings[name]
            try:
                parsed[name] = reading.parse(cells[position])
            except pa.ArrowInvalid as error:
                raise DataError(f"Column {name!r} of {layout.location}: {error}.") from None
        yield batch_of(parsed)


def _decimal_mark(given: str | None, layout: Layout, surveys: Sequence[Survey]) -> str | None:
    if given not in (None, ".", ","):
        raise ParameterError(f"decimal must be '.' or ','; got {given!r}.")
    if given is not None:
        return "dot" if given == "." else "comma"
    proven = {survey.decimal for survey in surveys} - {None}
    if len(proven) == 1:
        return proven.pop()
    # Where the comma separates cells, a dot is the decimal mark unless a column shows otherwise.
    has_commas = any(survey.has_commas for survey in surveys)
    return "dot" if layout.delimiter != ";" and not proven and not has_commas else None


def csv_source(
    files: Sequence[Location],
    needs: Needs,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
) -> Source:
    layouts = [Layout.of(file, encoding, delimiter) for file in files]
    positions = [_names(layout.header, needs) for layout in layouts]
    surveys = {name: Survey(name) for name in positions[0]}
    for layout, own in zip(layouts, positions):
        if own.keys() != surveys.keys():
            raise DataError(
                f"{layout.location} and {files[0]} differ in the columns "
                f"{listing(sorted(own.keys() ^ surveys.keys()))}."
            )
        for cells in layout.cells():
            for name, survey in surveys.items():
                survey.add(cells[own[name]])

    mark = _decimal_mark(decimal, layouts[0], list(surveys.values()))
    readings = {
        name: (
            name,
            survey.reading(needs.columns.get(name, needs.others), mark, needs.levels.get(name, ())),
        )
        for name, survey in surveys.items()
    }
    for name, (_, reading) in list(readings.items()) if needs.keeps_writing else []:
        if reading.kind == "text" or surveys[name].has_leading_zeros:
            readings[as_written(name)] = (name, Reading("written"))
    readers = [
        partial(_read, layout, {name: (own[cell], how) for name, (cell, how) in readings.items()})
        for layout, own in zip(layouts, positions)
    ]
    return Source(pa.schema({name: how.type for name, (_, how) in readings.items()}), readers)
