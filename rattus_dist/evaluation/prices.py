"""A policy's value and costs for one set of arms, as constants or from columns."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa

from rattus_dist.errors import DataError, ParameterError, listing
from rattus_dist.evaluation.budget import Offers
from rattus_dist.evaluation.rows import Columns
from rattus_dist.kernels.compiled import Array
from rattus_dist.reading.arms import Arms
from rattus_dist.reading.columns import numbers

Amount = float | str
"""A number, or the name of a column that has one for each row."""
Choice = int | None
"""None follows the model. An arm's position gives it to all, or at random as the budget allows."""


@dataclass(frozen=True)
class Prices:
    value: Amount
    """Of a unit of the outcome that the model predicts."""
    measured_value: Amount
    """Of a unit of the outcome that is measured."""
    costs: tuple[Amount, ...]
    """For each treated arm."""
    budget: float | None

    @classmethod
    def of(
        cls,
        arms: Arms,
        value: Amount,
        costs: Amount | Mapping[object, Amount],
        budget: float | None,
    ) -> "Prices":
        given = costs if isinstance(costs, Mapping) else dict.fromkeys(arms.values[1:], costs)
        by_position = {0: 0.0} | {arms.position(arm): cost for arm, cost in given.items()}
        if by_position[0] or len(by_position) < len(arms):
            raise ParameterError(
                f"costs needs each of {listing(arms.values[1:])}, and none for control."
            )
        in_order = tuple(by_position[j] for j in range(1, len(arms)))
        return cls(value, value, in_order, None if budget is None else float(budget))

    @cached_property
    def names(self) -> list[str]:
        amounts = (self.value, self.measured_value, *self.costs)
        return list(dict.fromkeys(one for one in amounts if isinstance(one, str)))

    @property
    def columns(self) -> Columns:
        return Columns(
            {"prices": len(self.names)}, self.of_batch, dict.fromkeys(self.names, "number")
        )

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

    def predicted(self, effects: Array, amounts: Array, actions: Array) -> Array:
        """What each row's action is expected to bring, before its cost. Unknown is 0."""
        return self.by_row(self.value, amounts) * np.nan_to_num(_of_actions(effects, actions))

    def stakes(self, amounts: Array, actions: Array) -> Array:
        """What an error of 1 in each treated row's effect is worth."""
        return np.abs(self.by_row(self.value, amounts)) * (actions > 0)

    def offers(self, effects: Array, amounts: Array, choice: Choice = None) -> Offers:
        """From (treated arms, rows). An offer that the whole budget cannot buy is not made."""
        costs = self.costs_by_row(amounts)
        if choice is None:
            gains = self.by_row(self.value, amounts) * effects - costs
        else:  # All offers of that arm tie, so the rows' hashes put them in order.
            is_chosen = np.arange(1, len(costs) + 1)[:, None] == choice
            gains = np.where(is_chosen, costs + (costs == 0), -np.inf)
        if self.budget is not None:
            gains[costs > self.budget] = -np.inf
        return Offers(np.ascontiguousarray(gains), costs)


def _of_actions(by_arm: Array, actions: Array) -> Array:
    return np.where(actions > 0, by_arm[actions - 1, np.arange(len(actions))], 0.0)
