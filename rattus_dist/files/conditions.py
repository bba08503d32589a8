"""Reading a filter's text, such as "day >= 2026-01-01 and country in (DE, FR)".

Values need no quotes, which rules out a SQL parser. What is not plainly a condition is refused.
"""

import re
from collections.abc import Iterator, Sequence
from datetime import UTC, date, datetime, timedelta
from typing import NamedTuple

from rattus_dist.errors import ParameterError

_MOST_CHARACTERS = _MOST_VALUES = 100_000
_MOST_LIST_CHARACTERS, _MOST_CONDITIONS = 10_000_000, 100
_QUOTED = r"""'(?:[^']|'')*+'|"(?:[^"]|"")*+"|[\u2018\u201a][^\u2018\u2019]*+[\u2018\u2019]"""
_QUOTED += r"|[\u201c\u201e][^\u201c\u201d]*+[\u201c\u201d]"
_QUOTES = "'\"`\u2018\u201a\u201c\u201e"
_COLUMN = r"(`[^`]+(?:`[^`\s<>=!]+)*`|[^<>=!]{1,500}?)"
_COMPARISON = re.compile(rf"{_COLUMN}\s*(==|!=|<>|<=|>=|=|<|>)\s*([^<>=\s].*)")
_MEMBERSHIP = re.compile(rf"{_COLUMN}\s+(not\s+in|in)\s*\((.+)\)", re.I)
_NULL_TEST = re.compile(rf"{_COLUMN}\s+(is\s+null|is\s+not\s+null)", re.I)
_MEMBER = re.compile(rf"\s*+((?:{_QUOTED})(?=\s*(?:,|\Z))|[^,]*+)\s*(?:,|\Z)")
_AND = re.compile(rf"(?<![\w])(?:{_QUOTED}|`[^`]*`)|(?P<and>(?<=[\s)])and\s)", re.I)
_MORE_CONDITIONS = re.compile(
    r"(\b(and|or)\b|[&|;]).{0,500}(\s(is|like|between)\s|\sin\s*\(|[<>=])|^select\s.*\sfrom\s", re.I
)
# A value such as Trinidad and Tobago is allowed, but the same words may mean something else.
_LIKE_CODE = re.compile(r"\s(and|or)\s|^not\s|^null$|[,;&|()\[\]{}*`]|--|\s#|^[%:]|[a-z]%$", re.I)
_FROM_TODAY = re.compile(r"today(?:\s*([-+])\s*(\d{1,5})(?:\s*days?)?)?", re.I)


class Condition(NamedTuple):
    column: str
    operator: str
    texts: tuple[str, ...]
    bare: tuple[str, ...] = ()
    """Those of the texts that had no quotes."""


def today() -> date:
    """In UTC, as a filter's times are."""
    return datetime.now(UTC).date()


def _unreadable(text: str) -> ParameterError:
    return ParameterError(
        f"Cannot read the filter {text!r:.200}. Write conditions such as "
        '"day >= 2026-01-01", "country in (DE, FR)" or "tier is not null", joined only by "and". '
        "Put a value that has quotes or operators between single quotes."
    )


def _parts(text: str) -> list[str]:
    """Cut at each "and" that stands between two whole conditions."""
    if not isinstance(text, str) or re.search("[\r\n]", text):
        raise ParameterError(f'A filter is a line of text such as "age > 30"; got {text!r:.60}.')
    has_list = re.search(r"\sin\s*\(", text[:_MOST_CHARACTERS], re.I)
    if len(text) > (_MOST_LIST_CHARACTERS if has_list else _MOST_CHARACTERS):
        raise _too_long()
    ends = [one.span() for one in _AND.finditer(text) if one["and"]][:_MOST_CONDITIONS]
    starts, parts, start = [*(one for one, _ in ends[1:]), len(text)], [], 0
    for (stop, after), next_stop in zip(ends, starts):
        follows = _form(text[after:next_stop].strip()) or _form(text[after:].strip())
        if follows and _form(text[start:stop].strip()) and " and " not in follows[1].lower():
            parts.append(text[start:stop].strip())
            start = after
    return [*parts, text[start:].strip()]


def _too_long() -> ParameterError:
    return ParameterError(
        f"A filter may have {_MOST_CHARACTERS:,} characters, or a list of {_MOST_VALUES:,} values."
    )


def _form(part: str) -> re.Match[str] | None:
    return _MEMBERSHIP.fullmatch(part) or _COMPARISON.fullmatch(part) or _NULL_TEST.fullmatch(part)


def _dated(part: str, day: date) -> str:
    """With `today - 30` as the date that it means. `status = today` compares with a word."""
    if (found := _COMPARISON.fullmatch(part)) is None:
        return part
    offset, is_ordering = _FROM_TODAY.fullmatch(found[3]), found[2] in ("<", "<=", ">", ">=")
    if offset is None and is_ordering and re.match(r"today\b", found[3], re.I):
        raise ParameterError(f'Cannot read the filter {part!r}. Count in days: "today - 30".')
    if offset is None or not (offset[1] or is_ordering):
        return part
    days = int(offset[1] + offset[2]) if offset[1] else 0
    return f"{part[: found.start(3)]}{day + timedelta(days)}"


def with_dates(texts: Sequence[str]) -> list[str]:
    """For work that may last past midnight, and that records what it read."""
    day, found = today(), []
    for text in texts:
        dated = [_dated(part, day) for part in _parts(text)]
        found.append(text if dated == _parts(text) else " and ".join(dated))
    return found


def _members(text: str) -> Iterator[str]:
    start = 0
    while start < len(text) and (found := _MEMBER.match(text, start)):
        yield found[1].strip()
        start = found.end()


def _condition(part: str) -> Condition:
    if (found := _form(part)) is None:
        raise _unreadable(part)
    column, operator = found[1].strip("`"), " ".join(found[2].lower().split()).replace("<>", "!=")
    if found.re is _NULL_TEST:
        return Condition(column, operator, ())
    is_list = found.re is _MEMBERSHIP
    values = list(_members(found[3])) if is_list else [found[3]]
    if len(values) > _MOST_VALUES:
        raise _too_long()
    if is_list and re.fullmatch(r"\s*\d{1,3}(,\d{3})*,0\d\d\s*", found[3]):
        raise ParameterError(
            f"In the filter on {column!r}, {found[3]} could be one number or a list. Write a "
            "number without commas, or a space after each."
        )
    texts, bare = [], []
    for value in values:
        if re.fullmatch(_QUOTED, value):
            texts.append(value[1:-1].replace(value[0] * 2, value[0]))
            continue
        has_syntax = not is_list and re.search(r"""['"<>=]""", value)
        if has_syntax or value.startswith(tuple(_QUOTES)) or _MORE_CONDITIONS.search(value):
            raise _unreadable(part)
        texts.append(value)
        bare.append(value)
    for odd in [one for one in bare if _LIKE_CODE.search(one)][:1]:
        raise ParameterError(
            f"The filter on {column!r} would compare it with the whole text {odd!r:.60}. If that "
            "is meant, put it in quotes."
        )
    return Condition(column, operator, tuple(texts), tuple(bare))


def conditions_in(text: str) -> list[Condition]:
    return [_condition(_dated(part, today())) for part in _parts(text)]
