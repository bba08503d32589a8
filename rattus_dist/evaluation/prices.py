"""A policy's value and costs for one set of arms, as constants or from columns."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from rattus_dist.errors import DataError, ParameterError, listing
from rattus_dist.evaluation.budget import Offers
from rattus_dist.evaluation.fields import Fields, Forecast
from rattus_dist.evaluation.loads import Loads, group_codes
from rattus_dist.evaluation.lots import N_LOTS
from rattus_dist.evaluation.outlook import outlook_of
from rattus_dist.evaluation.rows import Columns
from rattus_dist.inference.aipw import N_PARTS, PREDICTED, AipwScores
from rattus_dist.kernels.blocks import Block
from rattus_dist.kernels.compiled import Array
from rattus_dist.models.base import Model
from rattus_dist.models.saved_decision import Limit
from rattus_dist.reading.arms import Arms
from rattus_dist.reading.columns import numbers


class Mix(NamedTuple):
    """A sum of multiples of numbers and columns."""

    factors: tuple[float, ...]
    parts: tuple[Any, ...]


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


class PlacedLimit(NamedTuple):
    limit: Limit
    outcome: int | None
    arm: int | None


@dataclass(frozen=True)
class Prices:
    """An *action* is an arm's position. At 0 a row keeps its *floor*, which for arms is control.

    An *outlay* is a cost that only the model can foresee: a discount, or the rise in an outcome.
    It is in what an action costs, and so also in what it brings before costs.
    """

    values: tuple[Amount, ...]
    """For each arm, of a unit of the outcome that the model predicts."""
    measured_values: tuple[Amount, ...]
    """And of the outcome that is measured."""
    costs: tuple[Amount, ...]
    """For each treated arm."""
    budget: float | None
    _: KW_ONLY
    exploration: Exploration = field(default=Exploration())
    worths: tuple[tuple[Amount, ...], ...] = ()
    """By outcome and treated arm: of a unit of the effect, beyond what `values` count."""
    cost_rates: tuple[tuple[float, ...], ...] = ()
    """Alike: the outlay for each unit by which it rises."""
    has_discount: bool = False
    """Whether a value that is lower than the control's is an outlay."""
    limits: tuple[PlacedLimit, ...] = ()
    n_outcomes: int = 0
    """In the rows' outlook, if they carry one."""
    read: tuple[str, ...] = ()
    """The `names` of the prices whose rows these are used on."""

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
    def has_outlays(self) -> bool:
        return self.has_discount or any(map(any, self.cost_rates))

    @property
    def has_costs(self) -> bool:
        return any(self.costs) or self.has_outlays

    @property
    def costs_vary(self) -> bool:
        return self.has_outlays or bool(_names_in(self.all_costs))

    @property
    def is_bounded(self) -> bool:
        return self.budget is not None or bool(self.limits)

    def loads_vary(self, arm: int) -> bool:
        """Whether rows differ in what that arm takes of the money, or of a limit."""
        on_outcomes = (limit for limit in self.limits if limit.outcome is not None)
        return self.costs_vary or any(limit.arm in (None, arm) for limit in on_outcomes)

    @property
    def has_other_outcomes(self) -> bool:
        return any(map(any, self.worths))

    def counting(
        self, values: Sequence[Amount], worths: Sequence[Sequence[Amount]] = ()
    ) -> "Prices":
        """For the same rows, to measure something else than the gain. They have no costs."""
        nothing: dict[str, Any] = {"cost_rates": (), "has_discount": False, "budget": None}
        free = self.with_costs((0.0,) * len(values))
        counted = tuple(values), tuple(map(tuple, worths))
        return replace(
            free,
            values=counted[0],
            measured_values=counted[0],
            worths=counted[1],
            read=tuple(self.names),
            **nothing,
        )

    def with_costs(self, all_costs: tuple[Amount, ...]) -> "Prices":
        return replace(self, costs=all_costs[1:])

    @property
    def draws(self) -> bool:
        """Whether chance has a say in the list, which then logs it."""
        return bool(self.exploration.explore or self.exploration.control_group)

    @property
    def n_lots(self) -> int:
        return N_LOTS if self.draws else int(self.is_bounded)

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
        worths = (worth for by_arm in self.worths for worth in by_arm)
        return _names_in(
            (*self.read, *self.values, *self.measured_values, *self.all_costs, *worths)
        )

    @cached_property
    def group_names(self) -> list[str]:
        return list(dict.fromkeys(limit.by for limit, _, _ in self.limits if limit.by))

    @property
    def needs(self) -> dict[str, str]:
        """The columns that they read, as `Needs` has them."""
        return dict.fromkeys(self.group_names, "category") | dict.fromkeys(self.names, "number")

    @property
    def columns(self) -> Columns:
        return Columns(
            {"prices": len(self.names) + len(self.group_names)},
            self.of_batch,
            self.needs,
            needs_untreated=self.values_differ,
            needs_outlook=self.n_outcomes > 0,
            needs_outcomes=self.has_other_outcomes,
            n_lots=self.n_lots,
        )

    def of_batch(self, batch: pa.RecordBatch) -> Array:
        """The first of the `amounts`: the `names`, and then the groups."""
        amounts = np.empty((len(self.names), len(batch)))
        for name, row in zip(self.names, amounts):
            row[:] = numbers(batch[name], name)
            is_cost = name in _names_in(self.all_costs)
            if not np.isfinite(row).all() or (is_cost and (row < 0).any()):
                what = "cost must be a number, 0 or more," if is_cost else "value must be a number"
                raise DataError(f"The {what} in every row of {name!r}.")
        return np.vstack([amounts, *(group_codes(batch[name], name) for name in self.group_names)])

    def amounts(
        self, model: Model, batch: pa.RecordBatch, codes: Array, effects: Sequence[Array] = ()
    ) -> Array:
        """What the other methods take: `of_batch`, any outlook, and any support."""
        parts = [self.of_batch(batch)]
        parts += [outlook_of(model, codes, self.has_discount, effects)] if self.n_outcomes else []
        return np.vstack(parts + ([model.support_mask(codes)] if model.has_support else []))

    @property
    def _outlook_at(self) -> slice:
        first = len(self.names) + len(self.group_names)
        return slice(first, first + self.n_outcomes * len(self.values))

    def outlook(self, amounts: Array) -> Array:
        """(outcomes, arms, rows)."""
        return amounts[self._outlook_at].reshape(
            self.n_outcomes, len(self.values), amounts.shape[1]
        )

    def by_row(self, amount: Amount, amounts: Array) -> Array:
        if isinstance(amount, str):
            return amounts[self.names.index(amount)]
        if isinstance(amount, Mix):
            return np.asarray(sum(k * self.by_row(part, amounts) for k, part in zip(*amount)))
        return np.full(amounts.shape[1], float(amount))

    def costs_by_row(self, amounts: Array) -> Array:
        """(treated arms, rows), beyond the floor's."""
        costs = self._fixed_costs(amounts)
        return costs + self._added_outlays(amounts) if self.has_outlays else costs

    def _fixed_costs(self, amounts: Array) -> Array:
        return np.array([self.by_row(cost, amounts) for cost in self.costs])

    def _over_floor(self, by_arm: Array, amounts: Array) -> Array:
        """(treated arms, rows), from (arms, rows) in which the control's are 0."""
        return by_arm[1:]

    def _outlays(self, amounts: Array) -> Array:
        """(arms, rows)."""
        outlook, outlays = self.outlook(amounts), np.zeros((len(self.values), amounts.shape[1]))
        if self.has_discount:
            values = self._by_arm(self.values, amounts)
            outlays[1:] = ((values[0] - values[1:]) * (outlook[0, 0] + outlook[0, 1:])).clip(0)
        for rates, expected in zip(self.cost_rates, outlook):
            outlays[1:] += np.array(rates)[:, None] * expected[1:].clip(0)
        return outlays

    def _added_outlays(self, amounts: Array) -> Array:
        return self._over_floor(self._outlays(amounts), amounts)

    def paid(self, amounts: Array, actions: Array) -> Array:
        return _of_actions(self.costs_by_row(amounts), actions)

    def given(self, amounts: Array, actions: Array) -> Array:
        """The positions of the arms that the rows get."""
        return actions

    def whole_cost(self, amounts: Array, given: Array) -> Array:
        if not self.costs_vary:
            return np.array(self.all_costs, float)[given]
        costs = self._by_arm(self.all_costs, amounts)
        costs = costs + self._outlays(amounts) if self.has_outlays else costs
        return np.asarray(costs[given, np.arange(len(given))])

    def is_open(self, amounts: Array) -> Array:
        """(arms, rows): those that like rows had a chance of."""
        if len(amounts) == self._outlook_at.stop:
            return np.ones((1 + len(self.costs), amounts.shape[1]), bool)
        return open_arms(amounts[-1], 1 + len(self.costs))

    def for_all(self, amounts: Array, arm: int) -> Array:
        """The actions, if one arm is to go to everyone who can have it."""
        actions = self._as_open(amounts, arm)
        if self.budget is None or not self.costs_vary:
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
        if self.values_differ:
            worth += (values[1:] - values[0]) * forecast.untreated
        for worths, expected in zip(self.worths, self.outlook(amounts)):
            worth += self._by_arm(worths, amounts) * expected[1:]
        return np.asarray(worth + self._outlays(amounts)[1:] if self.has_outlays else worth)

    def brought(
        self,
        fields: Fields,
        block: Block,
        scores: AipwScores,
        amounts: Array,
        actions: Array,
        centre: float,
    ) -> Array:
        """The `AipwScores.summands` of what the actions brought, before their costs."""
        values, outcome = self.under(self.measured_values, amounts, actions), fields.outcomes(block)
        summands = scores.worth(actions, *values, outcome=outcome.astype(float) + centre)
        weights, weighted = summands[:N_PARTS], summands[N_PARTS:]
        if self.has_other_outcomes:
            outlook = self.outlook(fields.amounts(block))
            for place, (worths, expected) in enumerate(zip(self.worths, outlook)):
                residual = fields.residuals(place, expected, block)
                parts = [residual, residual, _of_actions(expected[1:], actions)]
                weighted += weights * _of_actions(self._by_arm(worths, amounts), actions) * parts
        if self.has_outlays:
            weighted[PREDICTED] += weights[PREDICTED] * _of_actions(
                self._added_outlays(amounts), actions
            )
        return summands

    def predicted(self, forecast: Forecast, amounts: Array, actions: Array) -> Array:
        """What each row's action is expected to bring, before its cost. Unknown is 0."""
        return np.nan_to_num(_of_actions(self._worth(forecast, amounts), actions))

    def stakes(self, amounts: Array, actions: Array) -> Array:
        """What an error of 1 in each treated row's effect is worth."""
        return np.asarray(sum(self.stakes_by_outcome(amounts, actions)))

    def stakes_by_outcome(self, amounts: Array, actions: Array) -> list[Array]:
        first = np.maximum(*map(np.abs, self.under(self.values, amounts, actions))) * (actions > 0)
        stakes = [
            np.abs(_of_actions(self._by_arm(worths, amounts), actions)) for worths in self.worths
        ]
        return [first + sum(stakes[:1]), *stakes[1:]]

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
        if len(amounts) > self._outlook_at.stop:
            gains[~self.is_open(amounts)[1:]] = -np.inf
        loads = self.loads(amounts, costs) if self.limits else None
        return Offers(np.ascontiguousarray(gains), costs, lots[0].astype(np.int64), loads)

    def loads(self, amounts: Array, costs: Array) -> Loads:
        """Any budget is the first limit."""
        overall, arms = np.zeros(costs.shape[1]), np.arange(1, len(costs) + 1)[:, None]
        pairs = [(costs, overall)] * (self.budget is not None)
        for limit, outcome, arm in self.limits:
            load = np.ones(costs.shape)
            if outcome is not None:
                effects = np.pad(self.outlook(amounts)[outcome, 1:], ((1, 0), (0, 0)))
                load = self._over_floor(effects, amounts)
            groups = (
                amounts[len(self.names) + self.group_names.index(limit.by)] if limit.by else overall
            )
            pairs.append((load * (arms == arm) if arm else load, groups))
        return Loads(*map(np.array, zip(*pairs)))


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
        for part in (_names_in(amount.parts) if isinstance(amount, Mix) else [amount])
    )
    return list(dict.fromkeys(part for part in parts if isinstance(part, str)))


def _of_actions(by_arm: Array, actions: Array) -> Array:
    return np.where(actions > 0, by_arm[actions - 1, np.arange(len(actions))], 0.0)
