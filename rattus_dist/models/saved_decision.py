"""The decision as a model's file keeps it, so that whatever scores the model gives its actions."""

from typing import Annotated

from msgspec import Meta, Struct

Amounts = float | str | dict[str, float | str]
"""A number or a column's name; or one for each arm, by its label as text."""


class SavedDecision(Struct, frozen=True, forbid_unknown_fields=True):
    value: Amounts
    costs: Amounts
    budget: Annotated[float, Meta(ge=0)] | None
    choice: Annotated[int, Meta(ge=0)] | None
    """None follows the model. Else the position of the one arm to give, where 0 treats no one."""
    cutoff: Annotated[int, Meta(ge=0, le=2**63 - 1)]
    """What an offer had to beat when the list's budget ran out, or 0."""
    id_col: str | None
    """The list's, whose hash decided among the rows that tie."""
