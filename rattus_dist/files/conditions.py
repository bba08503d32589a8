"""Reading a filter's text, such as "day >= today - 30 and country in ('DE', 'FR')"."""

import re
from collections.abc import Sequence
from datetime import UTC, date, datetime, timedelta
from functools import partial
from typing import NamedTuple

from rattus_dist.errors import ParameterError

_MOST_VALUES = 100_000
# Word processors curl quotes.
_TEXT = (
    r"""'(?:[^']|'')*+'|"(?:[^"]|"")*+"|[\u2018\u201a][^\u2018\u2019]*+[\u2018\u2019]"""
    r"|[\u201c\u201e][^\u201c\u201d]*+[\u201c\u201d]"
)
_TIME = r"\d{4}-\d\d-\d\d(?:[T ]\d\d:[\d:.]++(?:Z|[-+]\d\d(?::?\d\d)?)?)?"
_NUMBER = r"[-+]?(?:\d++\.?\d*+|\.\d++)(?:e[-+]?\d++)?"
_TODAY = r"today(?:\s*+[-+]\s*+\d{1,5}+(?:\s*+days?)?)?"
_VALUE = rf"(?:{_TEXT}|{_TIME}|{_NUMBER}|{_TODAY}|true|false)"
_CONDITION = re.compile(
    rf"""\s*+(?P<column>`[^`]+(?:`[^`\s<>=!]+)*`|(?:(?!\sin\s*\()[^<>=!]){{1,500}}?)(?:
        \s*+(?P<comparison>==|!=|<>|<=|>=|=|<|>)\s*+(?P<value>(?-x:{_VALUE}))
        |\s++(?P<membership>not\s++in|in)\s*+
            \(\s*+(?P<members>(?-x:{_VALUE}(?:\s*+,\s*+{_VALUE})*+))\s*+,?\s*+\)
        |\s++(?P<null>is\s++null|is\s++not\s++null)
    )(?:\s*+\Z|(?:\s++|(?<=\)))and\s++(?=\S))""",
    re.I | re.X,
)


class Condition(NamedTuple):
    column: str
    operator: str
    texts: tuple[str, ...]
    bare: tuple[str, ...] = ()
    """Those of the texts that had no quotes."""


def today() -> date:
    """In UTC, as a filter's times are."""
    return datetime.now(UTC).date()


def _matches(text: str) -> list[re.Match[str]]:
    if not isinstance(text, str) or re.search("[\r\n]", text):
        raise ParameterError(f'A filter is a line of text such as "age > 30"; got {text!r:.60}.')
    matches, start = list[re.Match[str]](), 0
    while start < len(text) or not matches:
        if (match := _CONDITION.match(text, start)) is None:
            raise ParameterError(
                f"Cannot read the filter {text[start:]!r:.200}. Write conditions such as "
                '"day >= today - 30", "country in (\'DE\', \'FR\')" or "tier is not null", joined '
                'only by "and". Put text between single quotes.'
            )
        matches.append(match)
        start = match.end()
    return matches


def _dated(day: date, value: re.Match[str]) -> str:
    """With `today - 30` as the date that it means."""
    if not re.fullmatch(_TODAY, value[0], re.I):
        return value[0]
    return str(day + timedelta(int(re.sub(r"[^-\d]", "", value[0]) or 0)))


def _with_dates(day: date, match: re.Match[str]) -> str:
    start = match.end("column")
    rest = re.sub(_VALUE, partial(_dated, day), match.string[start : match.end()], flags=re.I)
    return match.string[match.start() : start] + rest


def with_dates(texts: Sequence[str]) -> list[str]:
    """For work that may last past midnight, and that records what it read."""
    day = today()
    return ["".join(_with_dates(day, match) for match in _matches(text)) for text in texts]


def _condition(match: re.Match[str]) -> Condition:
    column, members = match["column"].strip("`"), match["members"] or ""
    operator = match["comparison"] or match["membership"] or match["null"]
    values = re.findall(_VALUE, match["value"] or members, re.I)
    if len(values) > _MOST_VALUES:
        raise ParameterError(f"A filter's list may have {_MOST_VALUES:,} values.")
    if re.fullmatch(r"\d{1,3}(,\d{3})*,0\d\d", members):
        raise ParameterError(
            f"In the filter on {column!r}, {members} could be one number or a list. Write a "
            "number without commas, or a space after each."
        )
    bare = {value for value in values if not re.fullmatch(_TEXT, value)}
    texts = (
        value if value in bare else value[1:-1].replace(value[0] * 2, value[0]) for value in values
    )
    operator = " ".join(operator.lower().split()).replace("<>", "!=")
    return Condition(column, operator, tuple(texts), tuple(sorted(bare)))


def conditions_in(text: str) -> list[Condition]:
    return [_condition(match) for match in _matches(*with_dates([text]))]
