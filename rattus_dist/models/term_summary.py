"""What a term adds to the effect, as the fit's sample showed it."""

from dataclasses import dataclass
from typing import Annotated, Literal

from msgspec import Meta

Codes = tuple[Annotated[int, Meta(ge=0, le=255)], ...]
Input = Annotated[int, Meta(ge=-1)]
"""A feature's position, or BASELINE."""
BASELINE = -1
Form = Literal["segment", "rising", "falling", "bending", "levels", "joint", "rest"]


@dataclass(frozen=True)
class TermSummary:
    """Terms with the same arm, conditions and inputs count as one, as a line and its curve do."""

    form: Form
    share: float = 0.0
    """Of the effect's variance, beyond what more telling terms explain. All add up to 1."""
    arm: Annotated[int, Meta(ge=0)] = 0
    """Its position, or 0 for all treated arms."""
    conditions: tuple[tuple[Input, Codes], ...] = ()
    inputs: tuple[Input, ...] = ()
    """Where those hold, it varies with these."""
    high: Codes = ()
    low: Codes = ()
    """These two are of the only such input, if they can be put in words."""
    size: float | None = None
    """In the outcome's units: from low to high, or inside the conditions less outside them."""
    t2: float | None = None
