"""What becomes of a column that is of one kind in fitting, and of another in scoring.

Every source and serving path comes through here. The same thing in another type is converted.
"""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rattus_dist.errors import DataError, warn
from rattus_dist.files import spellings
from rattus_dist.kernels.compiled import Array, read_only
from rattus_dist.reading.columns import TIME_KINDS, Kind, kind_of, numbers

DAY = 86_400e6
_IN_WORDS = {
    "number": "numbers",
    "code": "numbers",
    "duration": "durations",
    "date": "dates",
    "timestamp": "times without a zone",
    "instant": "times with a zone",
    "text": "text",
    "boolean": "booleans",
}


def other_kind(name: str, fitted: Kind, found: Kind, remedy: str = "convert it") -> DataError:
    return DataError(
        f"Column {name!r} is of kind {found} ({_IN_WORDS[found]}), but held {_IN_WORDS[fitted]} in "
        f"fitting, and its values do not match; {remedy}."
    )


def is_convertible(fitted: Kind, found: Kind) -> bool:
    """Whether the kinds alone allow it. Text must also spell what was fitted."""
    if "empty" in (fitted, found) or (found == "text" and fitted != "number"):
        return True
    return len({"time" if one in TIME_KINDS else one == "duration" for one in (fitted, found)}) == 1


def warn_of_zone(name: str, fitted: Kind, found: Kind) -> None:
    if {fitted, found} == {"timestamp", "instant"} or (fitted, found) == ("instant", "date"):
        warn(
            f"Column {name!r} has {_IN_WORDS[found]}, but held {_IN_WORDS[fitted]} in fitting. "
            "Those without one are taken to be in UTC. If they are local, convert the column."
        )


def as_quantities(array: pa.Array, name: str, fitted: Kind) -> Array:
    """The numbers to bin, for a feature that is no category."""
    if pa.types.is_dictionary(array.type):
        array = array.dictionary_decode()
    if kind_of(array, name) == "text" and fitted != "number":
        if not len(array):
            return read_only(np.empty(0))
        array = _parsed(array, name, fitted)
    found = kind_of(array, name)
    if not is_convertible(fitted, found) and found != "text":
        raise other_kind(name, fitted, found)
    if found == "instant" and fitted == "date":
        return _days_of(array, name)
    if found == "instant" and fitted == "timestamp" and array.type.tz not in spellings.UTC_NAMES:
        remedy = (
            f"take the zone {array.type.tz} off, or convert it to UTC if the fit's times were in "
            "that. On Spark, cast it to timestamp_ntz"
        )
        raise other_kind(name, fitted, found, remedy)
    warn_of_zone(name, fitted, found)
    values = numbers(array, name)
    return read_only(np.floor(values / DAY) * DAY) if fitted == "date" != found else values


def _days_of(instants: pa.Array, name: str) -> Array:
    """Midnight plainly stands for a date. Another moment falls on two, by the zone."""
    days = numbers(pc.local_timestamp(instants), name)
    if (days % DAY > 0).any():
        raise other_kind(name, "date", "instant", "convert it to dates, in the zone that you mean")
    return days


def _parsed(texts: pa.Array, name: str, fitted: Kind) -> pa.Array:
    """Only spellings that have one meaning, as JSON and Dask's conversion of objects give."""
    cells = spellings.trimmed(texts.cast(pa.string()), spellings.MISSING_NUMBER)
    form = spellings.DURATION if fitted == "duration" else spellings.ISO_TIME
    example = "1 days 02:30:00" if fitted == "duration" else "2026-01-31T12:00:00"
    for odd in cells.filter(pc.invert(spellings.matches(cells, form)))[:1].tolist():
        raise other_kind(name, fitted, "text", f"convert {odd!r}, or write it like {example}")
    has_zone = pc.match_substring_regex(cells, r":\d\d(\.\d+)?(Z|[-+]\d\d(:?\d\d)?)$")
    zone = "UTC" if pc.any(has_zone).as_py() else None
    try:
        if fitted == "duration":
            return spellings.durations(cells)
        if fitted == "date":  # Each is the date in its own zone.
            return pc.utf8_slice_codeunits(cells, 0, 10).cast(pa.date32())
        if cells.null_count == len(cells):
            return cells.cast(pa.timestamp("us", "UTC" if fitted == "instant" else None))
        is_utc = pc.all(pc.match_substring_regex(cells, r"(Z|\+00(:?00)?)$")).as_py()
        if zone and fitted == "timestamp" and not is_utc:
            raise other_kind(name, fitted, "instant", "write them without one")
        return spellings.iso_times(cells, False).cast(pa.timestamp("us", zone))
    except pa.ArrowInvalid as error:
        raise other_kind(name, fitted, "text", f"correct it. {error}") from None
