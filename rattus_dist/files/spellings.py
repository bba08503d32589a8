"""Amounts, dates and answers as people write them, and the plain forms that Arrow can cast."""

import re

import pyarrow as pa
import pyarrow.compute as pc
from dateutil import parser

GROUPING = " \u00a0\u202f'\u2019"
YES, NO = ("yes", "y", "true", "t"), ("no", "n", "false", "f")
_CURRENCIES = (
    "USD|EUR|GBP|JPY|CHF|CAD|AUD|NZD|CNY|RMB|HKD|SGD|INR|KRW|BRL|MXN|ARS|CLP|COP|PEN|ZAR|SEK|NOK|"
    "DKK|ISK|PLN|CZK|HUF|RON|BGN|RUB|UAH|TRY|ILS|AED|SAR|EGP|NGN|KES|THB|IDR|MYR|PHP|VND|TWD|PKR"
)
_UNIT = rf"(?:[A-Z]{{0,3}}\p{{Sc}}|{_CURRENCIES}|(?:[Kk]r|S?Fr|Rs|Rp)\.?|zł|Kč|Ft|lei|TL|RM)"
_SPACE = "[ \u00a0\u202f]*"
_AMOUNT = (
    rf"^(?P<open>\(?)(?P<sign>[-+\x{{2212}}]?){_SPACE}(?P<before>{_UNIT}?){_SPACE}"
    rf"(?P<inner>[-(\x{{2212}}]?)(?P<digits>[.,]?\d(?:[\d.,{GROUPING}]*\d)?)"
    rf"{_SPACE}(?P<after>(?:{_UNIT}|%)?)(?P<close>[-)]?)$"
)

_MONTH = (
    r"(?i:jan(uary)?|feb(ruary)?|mar(ch)?|apr(il)?|may|june?|july?|aug(ust)?|sep(t|tember)?"
    r"|oct(ober)?|nov(ember)?|dec(ember)?)\.?"
)
_WEEKDAY = r"((?i:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
_DAY = r"\d\d?(st|nd|rd|th)?"
YEAR_LAST = r"\d\d?[-/.]\d\d?[-/.]\d{4}"
DATE = (
    rf"(\d{{4}}[-/.]\d\d?[-/.]\d\d?|{YEAR_LAST}"
    rf"|{_WEEKDAY}({_DAY}[-./ ]*{_MONTH}[-/, ]*|{_MONTH} +{_DAY},? +)\d{{4}})"
)
TIME = r"(T|,? +|:)\d\d?:\d\d(:\d\d(\.\d+)?)?( ?[AaPp][Mm])?"
ZONE = r" ?(Z|UTC|GMT|[-+]\d\d(:?\d\d)?( UTC)?)"
# What is likely a quantity or a date, though it cannot be read as one.
MEASURED = (
    rf"""["'=(]*[-+\x{{2212}}]?({_UNIT} *)?[-+]?\d[\d.,{GROUPING}]*( *{_UNIT}|%|-)?[")]*"""
    r"|\pL{0,4} ?-?\d[\d,]*[.,]\d+ ?[\pL/²³]{1,6}|\pL{1,4} -?\d[\d,]*[.,]\d\d"
    r"|\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}([T ,].*)?"
    rf"|{_WEEKDAY}({_DAY}[-./ ]*\pL{{3,9}}\.?[-/, ]*\d{{4}}"
    rf"|({_DAY}[-./ ]*{_MONTH}|{_MONTH} +{_DAY})"
    r"[-/, ]*\d{2,4})([T ,:].*)?"
)


def matches(cells: pa.Array, pattern: str) -> pa.Array:
    return pc.match_substring_regex(cells, f"^(?:{pattern})$")


def bare_amounts(cells: pa.Array) -> tuple[pa.Array, pa.Array]:
    """Each amount as a signed number, and its unit. Other cells stay, with a null for the unit."""
    found = pc.extract_regex(cells, _AMOUNT)
    part = dict(zip((field.name for field in found.type), found.flatten()))

    def joined(*names: str) -> pa.Array:
        return pc.binary_join_element_wise(*(part[name] for name in names), "")

    signs = joined("open", "sign", "inner", "close")
    is_negative = matches(signs, r"[-\x{2212}]|\(\)")
    is_amount = pc.or_(is_negative, matches(signs, r"\+?")).fill_null(False)
    signed = pc.binary_join_element_wise(pc.if_else(is_negative, "-", ""), part["digits"], "")
    units = pc.if_else(is_amount, joined("before", "after"), pa.scalar(None, pa.string()))
    is_plain = pc.and_(pc.equal(units, ""), matches(signs, r"[-+]?"))
    is_plain = pc.and_(is_plain, pc.equal(part["close"], ""))
    is_spelt = pc.and_(is_amount, pc.invert(is_plain).fill_null(False))
    return pc.if_else(is_spelt, signed, cells), pc.if_else(is_spelt, units, None)


def iso_times(cells: pa.Array, is_day_first: bool) -> pa.Array:
    """Cells of the form DATE, with any TIME and ZONE, in ISO 8601 to the microsecond."""
    for pattern, replacement in (
        (r"(:\d\d\.\d{6})\d+", r"\1"),
        (r"(\d) UTC$|(\d) ?(?:UTC|GMT)$", r"\1\2Z"),
        (r"([-+]\d\d:?\d\d)Z$", r"\1"),
        (r"(:\d\d(?:\.\d+)?) ([-+Z])", r"\1\2"),
    ):
        cells = pc.replace_substring_regex(cells, pattern, replacement)
    iso = r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d(\.\d+)?)?(Z|[-+]\d\d(:?\d\d)?)?)?"
    is_other = pc.invert(matches(cells, iso)).fill_null(False)
    others = cells.filter(is_other).dictionary_encode()
    spelt = [_iso_time(text, is_day_first) for text in others.dictionary.to_pylist()]
    return pc.replace_with_mask(cells, is_other, pa.array(spelt, pa.string()).take(others.indices))


def _iso_time(text: str, is_day_first: bool) -> str:
    starts_with_year = re.match(r"\d{4}", text) is not None
    try:
        spaced = re.sub(r"(?<=\d{4}):", " ", text)
        time = parser.parse(spaced, dayfirst=is_day_first and not starts_with_year)
    except (ValueError, OverflowError):
        raise pa.ArrowInvalid(f"{text!r} is no date") from None
    return time.isoformat() if ":" in text else time.date().isoformat()


def folded(levels: pa.Array) -> pa.Array:
    """Without the case, the spaces and the leading zeros that spreadsheets and people change."""
    text = pc.replace_substring_regex(pc.utf8_lower(levels), r"[\s\p{Z}]+", " ")
    return pc.replace_substring_regex(pc.utf8_trim_whitespace(text), r"^0*(\d+?)(\.0+)?$", r"\1")
