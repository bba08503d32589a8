"""Numbers as people read them, and as JSON holds them."""

import json
import math
from collections.abc import Sequence
from typing import Any

import msgspec
import pandas as pd


def significant(value: float, digits: int = 3, signed: bool = False) -> str:
    """At least `digits` significant digits, without an exponent for everyday sizes."""
    sign = "+" if signed else ""
    if not math.isfinite(value):
        return "n/a" if math.isnan(value) else f"{value:{sign}}"
    if value == 0 or not 1e-6 <= abs(value) < 1e15:
        return f"{value + 0.0:{sign}.{digits}g}"
    decimals = max(0, digits - 1 - math.floor(math.log10(abs(value))))
    return f"{value:{sign},.{decimals}f}"


def with_interval(value: float, lower: float, upper: float, digits: int = 3) -> str:
    if math.isnan(value):
        return "no estimate"
    low, high = (significant(bound, digits, signed=True) for bound in (lower, upper))
    return f"{significant(value, digits, signed=True)} [{low}, {high}]"


def aligned(lines: Sequence[Sequence[str]], sides: str) -> list[str]:
    """An indented table. `sides` has a < or a > for each column."""
    forms = [f"{side}{max(map(len, column))}" for side, column in zip(sides, zip(*lines))]
    return [f"  {'  '.join(map(format, line, forms))}".rstrip() for line in lines]


def records(frame: pd.DataFrame) -> list[dict[str, Any]]:
    """Rows of plain values, with None for NaN and infinity, which JSON lacks."""
    return json.loads(json.dumps(frame.to_dict("records")), parse_constant=lambda _: None)


def json_of(value: Any) -> bytes:
    """Compact, with NumPy's numbers as Python's, and null for what is not finite."""
    return msgspec.json.encode(value, enc_hook=lambda number: number.item())
