"""A policy's value and costs for one set of arms, as constants or from columns."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa

from rattus_dist.errors import DataError, ParameterError, listing
from rattus_dist.evaluation.budget import Offers
from rattus_dist.evaluation.fields import Forecast
from rattus_dist.evaluation.rows import Columns
from rattus_dist.kernels.compiled import Array
from rattus_dist.models.base import Model
from rattus_dist.reading.arms import Arms
from rattus_dist.reading.columns import numbers

Amount = float | str
"""A number, or the name of a column that has one for each row."""
ByArm = Amount | Mapping[Any, Amount]
"""One for all arms, or one for each."""
Choice = int | None
"""None follows the model. An arm's position gives it to all, or at random as the budget allows."""


@dataclass(frozen=True)
class Prices:
    values: tuple[Amount, ...]
    """For each arm, of a unit of the outcome that the model predicts."""
    measured_values: tuple[Amount, ...]
    """And of the outcome that is measured."""
    costs: tuple[Amount, ...]
    """For each treated arm."""
    budget: float | None

    @classmethod
    def of(
        cls,
        arms: Arms,
        value: ByArm,
        costs: ByArm,
        budget: float | None,
    ) -> "Prices":
        given = costs if isinstance(costs, Mapping) else dict.fromkeys(arms.values[1:], costs)
        by_position = {0: 0.0} | {arms.position(arm): cost for arm, cost in given.items()}
        if by_position[0] or len(by_position) < len(arms):
            raise ParameterError(
                f"costs needs each of {listing(arms.values[1:])}, and none for control."
            )
        in_order = tuple(by_position[j] for j in range(1, len(arms)))
        values = values_by_arm(arms, value)
        return cls(values, values, in_order, None if budget is None else float(budget))

    @cached_property
    def values_differ(self) -> bool:
        return len(set(self.values)) > 1

    def require_outcomes_of(self, model: Model) -> None:
        if self.values_differ:
            model.require_outcomes("A value that differs by arm")

    @cached_property
    def names(self) -> list[str]:
        amounts = (*self.values, *self.measured_values, *self.costs)
        return list(dict.fromkeys(one for one in amounts if isinstance(one, str)))

    @property
    def columns(self) -> Columns:
        widths, needs = {"prices": len(self.names)}, dict.fromkeys(self.names, "number")
        return Columns(widths, self.of_batch, needs, needs_untreated=self.values_differ)

    def of_batch(self, batch: pa.RecordBatch) -> Array:
        """(names, rows). The other methods take this as `amounts`."""
        amounts = np.empty((len(self.names), len(batch)))
        for name, row in zip(self.names, amounts):
            row[:] = numbers(batch[name], name)
            is_cost = name in self.costs
            if not np.isfinite(row).all() or (is_cost and (row < 0).any()):
                what = "cost must be a number, 0 or more," if is_cost else "value must be a number"
                raise DataError(f"The {what} in every row of {name!r}.")
        return amounts

    def by_row(self, amount: Amount, amounts: Array) -> Array:
        if isinstance(amount, str):
            return amounts[self.names.index(amount)]
        return np.full(amounts.shape[1], float(amount))

    def costs_by_row(self, amounts: Array) -> Array:
        """(treated arms, rows)."""
        return np.array([self.by_row(cost, amounts) for cost in self.costs])

    def paid(self, amounts: Array, actions: Array) -> Array:
        return _of_actions(self.costs_by_row(amounts), actions)

    def _by_arm(self, values: tuple[Amount, ...], amounts: Array) -> Array:
        """(arms, rows)."""
        if len(set(values)) == 1:
            return np.broadcast_to(self.by_row(values[0], amounts), (len(values), amounts.shape[1]))
        return np.array([self.by_row(one, amounts) for one in values])

    def under(
        self, values: tuple[Amount, ...], amounts: Array, actions: Array
    ) -> tuple[Array, Array]:
        """Each row's value under control, and under its action."""
        by_arm = self._by_arm(values, amounts)
        return by_arm[0], by_arm[actions, np.arange(len(actions))]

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
        return np.abs(self.under(self.values, amounts, actions)).max(axis=0) * (actions > 0)

    def offers(self, forecast: Forecast, amounts: Array, choice: Choice = None) -> Offers:
        """An offer that the whole budget cannot buy is not made."""
        costs = self.costs_by_row(amounts)
        if choice is None:
            gains = self._worth(forecast, amounts) - costs
        else:  # All offers of that arm tie, so the rows' hashes put them in order.
            is_chosen = np.arange(1, len(costs) + 1)[:, None] == choice
            gains = np.where(is_chosen, costs + (costs == 0), -np.inf)
        if self.budget is not None:
            gains[costs > self.budget] = -np.inf
        return Offers(np.ascontiguousarray(gains), costs)


def values_by_arm(arms: Arms, value: ByArm) -> tuple[Amount, ...]:
    if not isinstance(value, Mapping):
        return (value,) * len(arms)
    by_position = {arms.position(arm): one for arm, one in value.items()}
    if not len(by_position) == len(value) == len(arms):
        raise ParameterError(
            f"A value by arm needs one for each of {listing(arms.values)}, control too."
        )
    return tuple(by_position[j] for j in range(len(arms)))


def _of_actions(by_arm: Array, actions: Array) -> Array:
    return np.where(actions > 0, by_arm[actions - 1, np.arange(len(actions))], 0.0)
