"""The decision as a model's file keeps it, so that whatever scores the model gives its actions."""

import math
from collections.abc import Mapping
from numbers import Real
from typing import Annotated

from msgspec import Meta, Struct

from rattus_dist.errors import ParameterError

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


class Limit(Struct, frozen=True, forbid_unknown_fields=True, omit_defaults=True):
    """The most that a list may raise an outcome's total, or else the most rows that it may treat.

    Parameters
    ----------
    most : a number; or with `by`, a dict that gives each group its own
    outcome : one of the model's. A negative `most` asks for a fall
    arm : count only the rows that get it
    by : a column, in each of whose groups the limit holds
    """

    most: float | dict[str, float]
    outcome: str | None = None
    arm: str | bool | int | float | None = None
    by: str | None = None

    def __post_init__(self) -> None:
        if not (isinstance(self.outcome, str | None) and isinstance(self.by, str | None)):
            raise ParameterError("A limit's outcome and by must be names.")
        if isinstance(self.most, Mapping) and self.by is None:
            raise ParameterError("A limit with a dict needs by, the column that has those groups.")
        for most in self.most.values() if isinstance(self.most, Mapping) else [self.most]:
            if not (isinstance(most, Real) and math.isfinite(most) and (self.outcome or most >= 0)):
                raise ParameterError(
                    f"A limit must be a finite number, and 0 or more for a count; got {most!r}."
                )

    def over(self, scale: float) -> "Limit":
        """For one in so many of the rows."""
        most = self.most
        most = {k: n / scale for k, n in most.items()} if isinstance(most, dict) else most / scale
        return Limit(most, self.outcome, self.arm, self.by)

    @property
    def subject(self) -> str:
        """What it limits, in words."""
        if self.outcome is None:
            return "the count of the treated" if self.arm is None else f"the count of {self.arm}"
        return f"the rise in {self.outcome}" + f" from {self.arm}" * (self.arm is not None)


class ShadowPrices(Struct, frozen=True, forbid_unknown_fields=True):
    """What a row pays out of its gain for each unit of a limit that it uses."""

    groups: tuple[tuple[str, ...], ...]
    """By limit, with any budget first. One that is overall has the one group ""."""
    prices: tuple[Annotated[float, Meta(ge=0)], ...]
    """For all those groups in a row, each of which is a *cell*."""
    jitter: Annotated[float, Meta(ge=0)]
    """The most that a row's lot takes off a gain, to put rows that tie in order."""

    def __post_init__(self) -> None:
        if len(self.prices) != sum(map(len, self.groups)):
            raise ValueError("its limits' prices are wrong")


class Rates(Struct, frozen=True, forbid_unknown_fields=True):
    """What gives each row its chances, in `evaluation.exploration`."""

    cutoff: Rank | ShadowPrices = 0
    """That of the list which explores nothing."""
    reach: Annotated[float, Meta(gt=0)] = 1.0
    """The gap at which an action's nearness has fallen by half."""
    floor: float = 0.0
    peak: float = 0.0
    dearer: float = 1.0
    """Under a budget, a factor on the chances of actions that cost more than the best."""
    cheaper: float = 0.0
    """And how far the others' are raised towards the most that they may be."""
    room: tuple[Share, ...] = ()
    """Under limits, by cell: a factor on the chances of actions that use more than the best."""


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
    cutoff: Rank | ShadowPrices
    """What an offer had to beat when the budget ran out, or 0. Under limits, their prices."""
    id_col: str | None
    """The list's, whose hash decided among the rows that tie."""
    explore: Share = 0.0
    control_group: Share = 0.0
    seed: int = 0
    rates: Rates | None = None
    claim: Claim | None = None
    worth: dict[str, Amounts] | None = None
    limits: tuple[Limit, ...] = ()
