"""What becomes of a column that is of one kind in fitting, and of another in scoring.

Every source and serving path comes through here. The same thing in another type is converted.
"""

from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rattus_dist.errors import DataError
from rattus_dist.files import spellings
from rattus_dist.kernels.compiled import Array, read_only
from rattus_dist.reading.columns import TIME_KINDS, Kind, kind_of, labels, numbers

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
_ZONE = r":\d\d(\.\d+)?(Z|[-+]\d\d(:?\d\d)?)$"
_ZONE_REMEDIES = {
    "timestamp": "convert it to the zone of the fit's times, and take that off. On Spark, cast it "
    "to timestamp_ntz",
    "instant": "give it its zone, or end its text in Z or an offset",
}


def other_kind(name: str, fitted: Kind, given: Kind, remedy: str = "convert it") -> DataError:
    return DataError(
        f"Column {name!r} is of kind {given} ({_IN_WORDS[given]}), but held {_IN_WORDS[fitted]} in "
        f"fitting, and its values do not match; {remedy}."
    )


def is_convertible(fitted: Kind, given: Kind) -> bool:
    """Whether the kinds alone allow it. Text must also spell what was fitted."""
    if "empty" in (fitted, given) or (given == "text" and fitted != "number"):
        return True
    if {fitted, given} == {"timestamp", "instant"} or (fitted, given) == ("instant", "date"):
        return False
    families = {"time" if kind in TIME_KINDS else kind == "duration" for kind in (fitted, given)}
    return len(families) == 1


def time_kind_of(texts: pa.Array) -> Kind | None:
    """If all are months, or dates or times in ISO 8601."""
    cells = spellings.trimmed(texts, spellings.MISSING_NUMBER).drop_null()
    is_time = partial(spellings.matches, pattern=f"{spellings.ISO_TIME}|{spellings.MONTH}")
    if not (len(cells) and is_time(cells[:1])[0].as_py() and pc.all(is_time(cells)).as_py()):
        return None
    if not pc.any(pc.match_substring(cells, ":")).as_py():
        return "date"
    return "instant" if pc.any(pc.match_substring_regex(cells, _ZONE)).as_py() else "timestamp"


def as_quantities(array: pa.Array, name: str, fitted: Kind) -> Array:
    """The numbers to bin, for a feature that is no category."""
    if pa.types.is_dictionary(array.type):
        array = array.dictionary_decode()
    if (given := kind_of(array, name)) == "text" and fitted != "number":
        column = labels(array)
        times = _parsed(column.levels, name, fitted) if len(column.levels) else pa.nulls(0)
        return read_only(column.spread(as_quantities(times, name, fitted), np.nan))
    if not is_convertible(fitted, given) and given != "text":
        are_times = fitted in TIME_KINDS and given in TIME_KINDS
        raise other_kind(name, fitted, given, _ZONE_REMEDIES[fitted] if are_times else "convert it")
    if given == "instant" and fitted == "date":
        return _days_of(array, name)
    values = numbers(array, name)
    return read_only(np.floor(values / DAY) * DAY) if fitted == "date" != given else values


def _days_of(instants: pa.Array, name: str) -> Array:
    """Midnight plainly stands for a date. Another moment falls on two, by the zone."""
    days = numbers(pc.local_timestamp(instants), name)
    if (days % DAY > 0).any():
        raise other_kind(name, "date", "instant", "convert it to dates, in the zone that you mean")
    return days


def _parsed(texts: pa.Array, name: str, fitted: Kind) -> pa.Array:
    """Only spellings that have one meaning, as JSON and Dask's conversion of objects give."""
    cells = spellings.trimmed(texts.cast(pa.string()), spellings.MISSING_NUMBER)
    cells = cells if fitted == "duration" else spellings.months_as_dates(cells)
    form = spellings.DURATION if fitted == "duration" else spellings.ISO_TIME
    example = "1 days 02:30:00" if fitted == "duration" else "2026-01-31T12:00:00"
    for odd in cells.filter(pc.invert(spellings.matches(cells, form)))[:1].tolist():
        raise other_kind(name, fitted, "text", f"convert {odd!r}, or write it like {example}")
    has_zone = pc.match_substring_regex(cells, _ZONE)
    zone = "UTC" if pc.any(has_zone).as_py() else None
    try:
        if fitted == "duration":
            return spellings.durations(cells)
        if fitted == "date":  # Each is the date in its own zone.
            return pc.utf8_slice_codeunits(cells, 0, 10).cast(pa.date32())
        if cells.null_count == len(cells):
            return cells.cast(pa.timestamp("us", "UTC" if fitted == "instant" else None))
        return spellings.iso_times(cells, False).cast(pa.timestamp("us", zone))
    except pa.ArrowInvalid as error:
        raise other_kind(name, fitted, "text", f"correct it. {error}") from None
