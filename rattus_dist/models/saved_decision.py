"""The decision as a model's file keeps it, so that whatever scores the model gives its actions."""

from typing import Annotated

from msgspec import Meta, Struct

Amounts = float | str | dict[str, float | str]
"""A number or a column's name; or one for each arm, by its label as text."""
Rank = Annotated[int, Meta(ge=0, le=2**63 - 1)]
Share = Annotated[float, Meta(ge=0, le=1)]

# Of what is explored: the share that goes to all rows alike, and so finds those who have begun to
# respond. The rest goes mostly to the rows with the least gaps, so many times as many as are drawn.
# Both are from the tuning tables of `decisions.rounds`.
EXPLORED_EVENLY, EXPLORING_REACH = 0.1, 2.0
# Gaps are counted in so many bins for each doubling, whose edges are no round numbers.
GAP_BINS, GAP_OFFSET, GAP_RANGE = 8, 0.37, (1e-30, 1e30)


class Rates(Struct, frozen=True, forbid_unknown_fields=True):
    """What gives each row its chances, in `evaluation.exploration`."""

    cutoff: Rank = 0
    """That of the list which explores nothing."""
    reach: Annotated[float, Meta(gt=0)] = 1.0
    """The gap at which an action's nearness has fallen by half."""
    floor: float = 0.0
    peak: float = 0.0
    dearer: float = 1.0
    """Under a budget, a factor on the chances of actions that cost more than the best."""
    cheaper: float = 0.0
    """And how far the others' are raised towards the most that they may be."""


class Claim(Struct, frozen=True, forbid_unknown_fields=True):
    list_id: int
    n_rows: Annotated[float, Meta(gt=0)]
    gain: float


class SavedDecision(Struct, frozen=True, forbid_unknown_fields=True, omit_defaults=True):
    value: Amounts
    costs: Amounts
    budget: Annotated[float, Meta(ge=0)] | None
    choice: Annotated[int, Meta(ge=0)] | None
    """None follows the model. Else the position of the one arm to give, where 0 treats no one."""
    cutoff: Rank
    """What an offer had to beat when the list's budget ran out, or 0."""
    id_col: str | None
    """The list's, whose hash decided among the rows that tie."""
    explore: Share = 0.0
    control_group: Share = 0.0
    seed: int = 0
    rates: Rates | None = None
    claim: Claim | None = None
