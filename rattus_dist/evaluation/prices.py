"""A policy's value and costs for one set of arms, as constants or from columns."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from rattus_dist.errors import DataError, ParameterError, listing
from rattus_dist.evaluation.budget import Offers
from rattus_dist.evaluation.fields import Fields, Forecast
from rattus_dist.evaluation.lots import N_LOTS
from rattus_dist.evaluation.rows import Columns
from rattus_dist.inference.aipw import AipwScores
from rattus_dist.kernels.blocks import Block
from rattus_dist.kernels.compiled import Array
from rattus_dist.models.base import Model
from rattus_dist.reading.arms import Arms
from rattus_dist.reading.columns import numbers


class Mix(NamedTuple):
    """A sum of multiples of numbers and columns."""

    factors: tuple[float, ...]
    parts: tuple[float | str, ...]


Amount = float | str | Mix
"""Text is the name of a column that has one for each row."""
ByArm = float | str | Mapping[Any, float | str] | Callable[[float], float]
"""One for all arms, or one for each. A function is of a dose."""
Choice = int | None
"""None follows the model. An arm's position gives it to all, or at random as the budget allows."""


class Exploration(NamedTuple):
    """As a `Policy` has them. A list's id follows from its seed and its model."""

    explore: float = 0.0
    control_group: float = 0.0
    seed: int = 0
    list_id: int = 0


@dataclass(frozen=True)
class Prices:
    """An *action* is an arm's position. At 0 a row keeps its *floor*, which for arms is control."""

    values: tuple[Amount, ...]
    """For each arm, of a unit of the outcome that the model predicts."""
    measured_values: tuple[Amount, ...]
    """And of the outcome that is measured."""
    costs: tuple[Amount, ...]
    """For each treated arm."""
    budget: float | None
    exploration: Exploration = field(default=Exploration(), kw_only=True)

    @classmethod
    def for_arms(
        cls,
        arms: Arms,
        value: ByArm,
        costs: ByArm,
        budget: float | None,
    ) -> "Prices":
        _require_no_function(costs)
        given: Any = costs if isinstance(costs, Mapping) else dict.fromkeys(arms.values[1:], costs)
        by_position = {0: 0.0} | {arms.position(arm): cost for arm, cost in given.items()}
        if by_position[0] or len(by_position) < len(arms):
            raise ParameterError(
                f"costs needs each of {listing(arms.values[1:])}, and none for control."
            )
        in_order = tuple(by_position[j] for j in range(1, len(arms)))
        values = cls.values_for(arms, value)
        return cls(values, values, in_order, None if budget is None else float(budget))

    @staticmethod
    def values_for(arms: Arms, value: Any) -> tuple[Amount, ...]:
        _require_no_function(value)
        if not isinstance(value, Mapping):
            return (value,) * len(arms)
        by_position = {arms.position(arm): amount for arm, amount in value.items()}
        if not len(by_position) == len(value) == len(arms):
            raise ParameterError(
                f"A value by arm needs one for each of {listing(arms.values)}, control too."
            )
        return tuple(by_position[j] for j in range(len(arms)))

    @property
    def all_costs(self) -> tuple[Amount, ...]:
        """The control's too."""
        return (0.0, *self.costs)

    @property
    def has_free_floor(self) -> bool:
        return True

    @cached_property
    def values_differ(self) -> bool:
        return len(set(self.values)) > 1

    @property
    def lower_is_better(self) -> bool:
        return all(isinstance(value, Real) and value < 0 for value in self.measured_values)

    @property
    def draws(self) -> bool:
        """Whether chance has a say in the list, which then logs it."""
        return bool(self.exploration.explore or self.exploration.control_group)

    @property
    def n_lots(self) -> int:
        return N_LOTS if self.draws else int(self.budget is not None)

    def require_id(self, id_col: str | None) -> None:
        if self.draws and id_col is None:
            raise ParameterError(
                "explore and control_group draw by each row's id, and the list has none. Pass "
                "id_col (--id-col)."
            )

    def require_outcomes_of(self, model: Model) -> None:
        if self.values_differ:
            model.require_outcomes("A value that differs by arm")

    @cached_property
    def names(self) -> list[str]:
        return _names_in((*self.values, *self.measured_values, *self.all_costs))

    @property
    def columns(self) -> Columns:
        widths, needs = {"prices": len(self.names)}, dict.fromkeys(self.names, "number")
        return Columns(
            widths, self.of_batch, needs, needs_untreated=self.values_differ, n_lots=self.n_lots
        )

    def of_batch(self, batch: pa.RecordBatch) -> Array:
        """(names, rows). The other methods take this as `amounts`, with any support after it."""
        amounts = np.empty((len(self.names), len(batch)))
        for name, row in zip(self.names, amounts):
            row[:] = numbers(batch[name], name)
            is_cost = name in _names_in(self.all_costs)
            if not np.isfinite(row).all() or (is_cost and (row < 0).any()):
                what = "cost must be a number, 0 or more," if is_cost else "value must be a number"
                raise DataError(f"The {what} in every row of {name!r}.")
        return amounts

    def by_row(self, amount: Amount, amounts: Array) -> Array:
        if isinstance(amount, str):
            return amounts[self.names.index(amount)]
        if isinstance(amount, Mix):
            return np.asarray(sum(k * self.by_row(part, amounts) for k, part in zip(*amount)))
        return np.full(amounts.shape[1], float(amount))

    def costs_by_row(self, amounts: Array) -> Array:
        """(treated arms, rows), beyond the floor's."""
        return np.array([self.by_row(cost, amounts) for cost in self.costs])

    def paid(self, amounts: Array, actions: Array) -> Array:
        return _of_actions(self.costs_by_row(amounts), actions)

    def given(self, amounts: Array, actions: Array) -> Array:
        """The positions of the arms that the rows get."""
        return actions

    def whole_cost(self, amounts: Array, given: Array) -> Array:
        if not _names_in(self.all_costs):
            return np.array(self.all_costs, float)[given]
        return self._by_arm(self.all_costs, amounts)[given, np.arange(len(given))]

    def is_open(self, amounts: Array) -> Array:
        """(arms, rows): those that like rows had a chance of."""
        if len(amounts) == len(self.names):
            return np.ones((1 + len(self.costs), amounts.shape[1]), bool)
        return open_arms(amounts[-1], 1 + len(self.costs))

    def for_all(self, amounts: Array, arm: int) -> Array:
        """The actions, if one arm is to go to everyone who can have it."""
        actions = self._as_open(amounts, arm)
        if self.budget is None or not _names_in(self.costs):
            return actions
        return actions * (self.paid(amounts, actions) <= self.budget)

    def _as_open(self, amounts: Array, arm: int) -> Array:
        return arm * self.is_open(amounts)[arm]

    def scores(self, fields: Fields, block: Block) -> AipwScores:
        """Against each row's floor."""
        return fields.aipw(block)

    def pools(self, fields: Fields, actions: Array) -> Array:
        """Rows of one pool have their residuals averaged together."""
        return actions

    def _by_arm(self, values: tuple[Amount, ...], amounts: Array) -> Array:
        """(arms, rows)."""
        if len(set(values)) == 1:
            return np.broadcast_to(self.by_row(values[0], amounts), (len(values), amounts.shape[1]))
        return np.array([self.by_row(value, amounts) for value in values])

    def under(
        self, values: tuple[Amount, ...], amounts: Array, actions: Array
    ) -> tuple[Array, Array]:
        """Each row's value at its floor, and under its action."""
        if len(set(values)) == 1:
            return (self.by_row(values[0], amounts),) * 2
        by_arm, rows = self._by_arm(values, amounts), np.arange(len(actions))
        floor, given = (self.given(amounts, chosen) for chosen in (np.zeros_like(actions), actions))
        return by_arm[floor, rows], by_arm[given, rows]

    def _worth(self, forecast: Forecast, amounts: Array) -> Array:
        """(treated arms, rows). A lower value is also lost on what would have happened anyway."""
        values = self._by_arm(self.values, amounts)
        worth = values[1:] * forecast.effects
        return (
            worth + (values[1:] - values[0]) * forecast.untreated if self.values_differ else worth
        )

    def predicted(self, forecast: Forecast, amounts: Array, actions: Array) -> Array:
        """What each row's action is expected to bring, before its cost. Unknown is 0."""
        return np.nan_to_num(_of_actions(self._worth(forecast, amounts), actions))

    def stakes(self, amounts: Array, actions: Array) -> Array:
        """What an error of 1 in each treated row's effect is worth."""
        return np.maximum(*map(np.abs, self.under(self.values, amounts, actions))) * (actions > 0)

    def unseen_error(self, errors: Array, amounts: Array, actions: Array) -> Array:
        """What `Fields.shared_errors` are worth in each row's measured gain."""
        floors, given = (
            self.given(amounts, chosen) for chosen in (np.zeros_like(actions), actions)
        )
        values = self.under(self.measured_values, amounts, actions)[1]
        return np.asarray(values * (errors[given] - errors[floors]))

    def offers(
        self, forecast: Forecast, amounts: Array, lots: Array, choice: Choice = None
    ) -> Offers:
        """An offer that the whole budget cannot buy is not made."""
        costs = self.costs_by_row(amounts)
        if choice is None:
            gains = self._worth(forecast, amounts) - costs
        else:  # All offers of that arm tie, so the rows' lots put them in order.
            is_chosen = np.arange(1, len(costs) + 1)[:, None] == self.for_all(amounts, choice)
            gains = np.where(is_chosen, costs + (costs == 0), -np.inf)
        if self.budget is not None:
            gains[costs > self.budget] = -np.inf
        if len(amounts) > len(self.names):
            gains[~self.is_open(amounts)[1:]] = -np.inf
        return Offers(np.ascontiguousarray(gains), costs, lots[0].astype(np.int64))


def open_arms(masks: Array, n_arms: int) -> Array:
    """(arms, rows), from `Model.support_mask`."""
    return (masks.astype(np.int64) >> np.arange(n_arms)[:, None]) & 1 > 0


def _require_no_function(amounts: ByArm) -> None:
    if callable(amounts):
        raise ParameterError(
            "A value or a cost may be a function only of a dose; pass a dict by arm."
        )


def _names_in(amounts: tuple[Amount, ...]) -> list[str]:
    parts = (
        part
        for amount in amounts
        for part in (amount.parts if isinstance(amount, Mix) else [amount])
    )
    return list(dict.fromkeys(part for part in parts if isinstance(part, str)))


def _of_actions(by_arm: Array, actions: Array) -> Array:
    return np.where(actions > 0, by_arm[actions - 1, np.arange(len(actions))], 0.0)
