"""Amounts, dates and answers as people write them, and the plain forms that Arrow can cast."""

import re
import unicodedata
from collections.abc import Sequence
from datetime import datetime

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from dateutil import parser

from rattus_dist.errors import listing

GROUPING = " \u00a0\u202f'\u2019"
UTC_NAMES = ("UTC", "Etc/UTC", "+00:00", "GMT", "Z")
YES, NO = ("yes", "y", "true", "t"), ("no", "n", "false", "f")
MISSING_TEXT = ["", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "null", "<NA>", "\\N"]
# Among text these may be meant, as the name of an arm or a level.
MISSING_NUMBER = [*MISSING_TEXT, "None", "none", "na", "NaT", "Null", "-", ".", "?"]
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
MONTH = rf"\d{{4}}[-/M](0[1-9]|1[0-2])|(0?[1-9]|1[0-2])/\d{{4}}|{_MONTH}[-/, ]*\d{{4}}"
# Jan-20 is a month of 2020 to some, and a day to others.
UNSURE_MONTH = rf"{_MONTH}[-/ ']+\d\d|\d\d[-/ ]{_MONTH}|\d{{4}}[-/ ]{_MONTH}"
TIME = r"(T|,? +|:)\d\d?:\d\d(:\d\d(\.\d+)?)?( ?[AaPp][Mm])?"
ZONE = r" ?(Z|UTC|GMT|[-+]\d\d(:?\d\d)?( UTC)?)"
ISO_TIME = r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d(\.\d+)?)?(Z|[-+]\d\d(:?\d\d)?)?)?"
_CLOCK = r"\d+:\d\d:\d\d(\.\d+)?"
# As pandas, Python and PostgreSQL write them, and in ISO 8601.
DURATION = rf"-?\d+ days?(,? \+?{_CLOCK})?|-?{_CLOCK}|P-?\d+DT\d+H\d+M\d+(\.\d+)?S"
# What is likely a quantity or a date, though it cannot be read as one.
MEASURED = (
    rf"""["'=(]*[-+\x{{2212}}]?({_UNIT} *)?[-+]?\d[\d.,{GROUPING}]*( *{_UNIT}|%|-)?[")]*"""
    r"|\pL{0,4} ?-?\d[\d,]*[.,]\d+ ?[\pL/²³]{1,6}|\pL{1,4} -?\d[\d,]*[.,]\d\d"
    r"|\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}([T ,].*)?"
    rf"|{_WEEKDAY}({_DAY}[-./ ]*\pL{{3,9}}\.?[-/, ]*\d{{4}}"
    rf"|({_DAY}[-./ ]*{_MONTH}|{_MONTH} +{_DAY})"
    r"[-/, ]*\d{2,4})([T ,:].*)?"
)
# What a spreadsheet's row of totals or of averages starts with.
TOTAL = (
    r"(?i:(.* |sub-?)?(total(s|e|es| general| général)?|sum(me|a)?|soma|somme"
    r"|gesamt(ergebnis|summe)?|zwischensumme|totaal|итого|合計|合计|总计|小計|小计))( ?[:(].*)?"
)
SUMMARY = rf"{TOTAL}|(?i:average|avg|mean|median|mittelwert|durchschnitt|moyenne|promedio|平均):?"


def matches(cells: pa.Array, pattern: str) -> pa.Array:
    return pc.match_substring_regex(cells, f"^(?:{pattern})$")


# What a spreadsheet would run, and of that what is plainly a number, such as "-5" or "+44 20".
_FORMULA, _SIGNED = r"^'*\s*[-+=@]", r"^'*\s*[-+](\p{Sc}?[\d\s.,/-]*([eE][-+]?\d+)?%?|inf)$"


def _are_formulas(cells: pa.Array) -> pa.Array:
    """After any apostrophes."""
    return pc.and_not(*(pc.match_substring_regex(cells, form) for form in (_FORMULA, _SIGNED)))


def escaped(cells: pa.Array) -> pa.Array:
    """A leading apostrophe makes a spreadsheet show the text."""
    return pc.if_else(_are_formulas(cells), pc.utf8_replace_slice(cells, 0, 0, "'"), cells)


def unescaped(cells: pa.Array) -> pa.Array:
    if not pc.any(has_mark := pc.starts_with(cells, "'")).as_py():
        return cells
    is_escaped = pc.and_(has_mark, _are_formulas(cells))
    return pc.if_else(is_escaped, pc.utf8_replace_slice(cells, 0, 1, ""), cells)


def trimmed(cells: pa.Array, missing: list[str]) -> pa.Array:
    """With null for the `missing` spellings."""
    cells = pc.utf8_trim_whitespace(cells)
    return pc.if_else(pc.is_in(cells, pa.array(missing)), pa.scalar(None, cells.type), cells)


def bare_amounts(cells: pa.Array) -> tuple[pa.Array, pa.Array]:
    """Each amount as a signed number, and its unit. Other cells stay, with a null for the unit."""
    groups = pc.extract_regex(cells, _AMOUNT)
    part = dict(zip((field.name for field in groups.type), groups.flatten()))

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
    is_other = pc.invert(matches(cells, ISO_TIME)).fill_null(False)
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


def months_as_dates(cells: pa.Array) -> pa.Array:
    """With each cell of the form MONTH as its first day."""
    is_month = matches(cells, MONTH).fill_null(False)
    texts = [re.sub(r"(?<=\d)M", "-", text) for text in cells.filter(is_month).to_pylist()]
    days = [parser.parse(text, default=datetime(2000, 1, 1)).date().isoformat() for text in texts]
    return pc.replace_with_mask(cells, is_month, pa.array(days, cells.type))


def durations(cells: pa.Array) -> pa.Array:
    """Of cells of the form DURATION."""
    # pandas reads the sign of ISO's days as that of the whole, though it does not write it so.
    iso = r"^P(-?\d+)DT(\d+)H(\d+)M(.+)S$"
    plain = pc.replace_substring_regex(cells, iso, r"\1 days +\2:\3:\4").dictionary_encode()
    try:
        microseconds = [
            pd.Timedelta(text) // pd.Timedelta(1, "us") for text in plain.dictionary.tolist()
        ]
    except (ValueError, OverflowError) as error:
        raise pa.ArrowInvalid(str(error)) from None
    return pa.array(microseconds, pa.duration("us")).take(plain.indices)


def encodings_of(text: str) -> tuple[str, str]:
    """An accent may be part of its letter, or a character of its own."""
    return unicodedata.normalize("NFC", text), unicodedata.normalize("NFD", text)


def folded(levels: pa.Array) -> pa.Array:
    """Without what people and programs change: case, accents, spaces, dashes and leading zeros."""
    text = pc.utf8_lower(levels)
    if not pc.all(pc.string_is_ascii(text), min_count=0).as_py():
        text = pc.utf8_lower(pc.utf8_normalize(text, "NFKD"))
        for pattern, replacement in (
            (r"[\x{300}-\x{36f}\p{Cf}]", ""),
            (r"[\p{Pd}\x{2212}]", "-"),
            (r"[\x{2018}\x{2019}]", "'"),
            ("ß", "ss"),
        ):
            text = pc.replace_substring_regex(text, pattern, replacement)
    text = pc.replace_substring_regex(text, r"([a-z])[-_]([a-z])", r"\1 \2")
    text = pc.replace_substring_regex(text, r"[\s\p{Z}]+", " ")
    return pc.replace_substring_regex(pc.utf8_trim_whitespace(text), r"^0*(\d+?)(\.0+)?$", r"\1")


def twins_in(texts: Sequence[str]) -> str | None:
    """For a message: some that differ only in what `folded` takes out."""
    spellings: dict[str, list[str]] = {}
    for text, plain in zip(texts, folded(pa.array(texts, pa.string())).to_pylist()):
        spellings.setdefault(plain, []).append(text)
    return next((listing(twins) for twins in spellings.values() if len(twins) > 1), None)
