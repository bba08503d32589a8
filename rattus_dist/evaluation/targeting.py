"""From predicted effects to whom to treat with what, and what that gains."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from rattus_dist.engines.base import RowFunction, Table
from rattus_dist.errors import ParameterError, listing
from rattus_dist.evaluation.budget import (
    NO_CUTOFF,
    Cutoff,
    choose_actions,
    find_cutoff,
    gain_per_cost_at,
)
from rattus_dist.evaluation.half_samples import N_GROUPS, Uncertainty, groups_of, replicates
from rattus_dist.evaluation.scored import Grouping, Scored, scored_blocks
from rattus_dist.inference.estimation import critical_value
from rattus_dist.kernels.blocks import Block
from rattus_dist.kernels.compiled import Array
from rattus_dist.models.base import Model
from rattus_dist.models.holder import HoldsModel, model_of
from rattus_dist.models.wrapped import unwrapped
from rattus_dist.reading.arms import Arms
from rattus_dist.tables.dispatch import as_table
from rattus_dist.tables.scoring import frame_columns, held_out, rebind, table_for, with_keys

_NO_ARMS = Arms((0,))


@dataclass(frozen=True)
class _Prices:
    """A policy for one model. Costs are also kept in whole decimal units, which add up exactly."""

    model: Model
    value: float
    costs: Array
    units: Array
    budget: int | None

    def gains(self, effects: Array) -> Array:
        """(treated arms, rows), net of cost."""
        against_control = self.model.contrasts.versus_control(effects)
        return np.ascontiguousarray((self.value * against_control - self.costs[1:]).T)

    def of_batch(self, names: Sequence[str], batch: pa.RecordBatch) -> Array:
        return self.gains(self.model.predict(self.model.binning.encode(batch, names)))

    def cutoff(self, rows: Scored) -> Cutoff:
        return (
            NO_CUTOFF if self.budget is None else find_cutoff(rows.blocks, self.units, self.budget)
        )

    def actions(self, gains: Array, keys: Array, cutoff: Cutoff) -> Array:
        return choose_actions(gains, keys, self.units, np.array(cutoff, np.uint64))


@dataclass(frozen=True)
class Policy:
    """Give each row the arm with the largest value * effect - cost, or nothing if none is positive.

    Parameters
    ----------
    value : what one unit of the outcome is worth; negative if less of it is better, as with churn
    costs : the cost of treating a row: one number, or a dict by arm
    budget : the most to spend on the table that is given. Money goes where it gains most per unit.
    """

    value: float = 1.0
    costs: float | Mapping[Any, float] = 0.0
    budget: float | None = None

    def __post_init__(self) -> None:
        costs = self.costs.values() if isinstance(self.costs, Mapping) else [self.costs]
        if not (isinstance(self.value, Real) and math.isfinite(self.value)):
            raise ParameterError(f"value must be a finite number; got {self.value!r}.")
        for name, amount in [*(("A cost", cost) for cost in costs), ("budget", self.budget or 0)]:
            if not (isinstance(amount, Real) and 0 <= float(amount) < math.inf):
                raise ParameterError(f"{name} must be a finite number, 0 or more; got {amount!r}.")

    def assign(
        self,
        model: HoldsModel,
        df: Any,
        *,
        id_col: str | None = None,
        interval: float | bool | None = None,
    ) -> Any:
        """`predict_frame`, with `action` (an arm; control is to do nothing) and `expected_gain`.

        With a budget, a few passes first find the cutoff. `id_col` then decides among rows that
        tie; without it their features do, and which of two equal rows is chosen is left open.
        """
        fitted, (model, rows, _) = model_of(model), unwrapped(model, df, {})
        if rows is not df:  # A pipeline's steps made other columns, which are not the user's.
            own, inputs = pd.DataFrame(df), pd.DataFrame(rows).rename(columns=str)
            as_table(own).require([id_col] if id_col else [])
            inputs = inputs.set_axis(own.index).assign(**{id_col: own[id_col]} if id_col else {})
            scored = self.assign(model, inputs, id_col=id_col, interval=interval)
            return pd.concat([own, scored.iloc[:, inputs.shape[1] :]], axis=1)
        table = table_for(fitted, df, model.n_jobs, id_col=id_col)
        return table.to_frame(assignment(self, fitted, table, id_col, interval))

    def evaluate(
        self,
        model: HoldsModel,
        data: Any,
        y: Any = None,
        treatment: Any = None,
        *,
        alpha: float = 0.10,
        **columns: Any,
    ) -> pd.DataFrame:
        """The net gain per row on held-out rows, over treating no one and everyone with each arm.

        The columns are `gain`, `se`, `lower`, `upper`, and the `share` of rows to which the policy
        gives that action. The arguments are as for `metrics.evaluate`.
        """
        critical_value(alpha)
        prices = _prices(self, model_of(model))
        arms = prices.model.arms
        model, data, given = unwrapped(
            model, data, {"outcome": y, "treatment": treatment} | columns
        )
        table, roles = held_out([prices.model], data, model.n_jobs, **given)
        gains = partial(prices.of_batch, roles.features)
        with scored_blocks(table, roles, gains, 8 * (len(arms) - 1), arms=arms) as rows:
            cutoff = prices.cutoff(rows)
            by_action = partial(_by_action, prices, cutoff)
            (cells,) = rows.cells(
                [Grouping((N_GROUPS, len(arms), len(arms)), by_action)], "Evaluating"
            )

        weight, total = (
            replicates(cells.weight),
            replicates(cells.total),
        )  # (replicates, action, arm)
        shares = weight.sum(axis=2) / weight.sum(axis=(1, 2))[:, None]
        with np.errstate(all="ignore"):
            means, overall = total / weight, total.sum(axis=1) / weight.sum(axis=1)
        effects = np.nan_to_num(np.diagonal(means, axis1=1, axis2=2) - means[:, :, 0])
        own = (shares * (prices.value * effects - prices.costs)).sum(axis=1, keepdims=True)
        # A half-sample that overspends would have had to give up its weakest offers.
        spent = (shares * prices.units).sum(axis=1, keepdims=True)
        own -= gain_per_cost_at(cutoff) * (spent - spent[0])
        for_everyone = prices.value * (overall - overall[:, :1]) - prices.costs
        found = Uncertainty(alpha, int(cells.n.any(axis=(1, 2)).sum())).of(own - for_everyone)
        names = ["no one", *(f"everyone: {arm}" for arm in arms.values[1:])]
        frame = pd.DataFrame(found | {"share": shares[0]}, pd.Index(names, name="against"))
        return frame.rename(columns={"value": "gain"})


def _prices(policy: Policy, model: Model) -> _Prices:
    arms = model.arms
    given = (
        policy.costs
        if isinstance(policy.costs, Mapping)
        else dict.fromkeys(arms.values[1:], policy.costs)
    )
    by_position = {0: 0.0} | {arms.position(arm): float(cost) for arm, cost in given.items()}
    if by_position[0] or len(by_position) < len(arms):
        raise ParameterError(
            f"costs needs each of {listing(arms.values[1:])}, and none for control."
        )
    costs = [Decimal(repr(by_position[j])) for j in range(len(arms))]
    unit = Decimal(10) ** (max(costs).adjusted() - 6)
    budget = (
        None
        if policy.budget is None
        else min(int(Decimal(repr(float(policy.budget))) / unit), 2**62)
    )
    units = np.array([math.ceil(cost / unit) for cost in costs])
    return _Prices(model, float(policy.value), np.array(costs, float), units, budget)


def assignment(
    policy: Policy,
    model: Model,
    table: Table,
    id_col: str | None,
    interval: float | bool | None,
) -> RowFunction:
    """The columns that `Policy.assign` adds."""
    prices = _prices(policy, model)
    of_codes, names = frame_columns(model, interval)
    names = (*names, "action", "expected_gain")
    table.require_free(names)
    if id_col is not None and not isinstance(id_col, str):
        raise ParameterError("id_col must be a column's name.")
    table, roles = rebind(prices.model, table, id_col=id_col)
    if prices.budget is None:
        compute = partial(_assigned, prices, roles.features, of_codes, NO_CUTOFF)
        function = RowFunction(roles.features, names, "float64", compute)
    else:
        gains, size = partial(prices.of_batch, roles.features), 8 * prices.model.n_contrasts
        with scored_blocks(table, roles, gains, size, arms=_NO_ARMS) as rows:
            compute = partial(_assigned, prices, roles.features, of_codes, prices.cutoff(rows))
        function = with_keys(roles, _NO_ARMS, compute, names, "float64")
    return replace(function, labels={"action": prices.model.arms.values})


def _assigned(
    prices: _Prices,
    names: Sequence[str],
    of_codes: Callable[[Array], Array],
    cutoff: Cutoff,
    batch: pa.RecordBatch,
    keys: Array | None = None,
) -> Array:
    columns = of_codes(prices.model.binning.encode(batch, names))
    gains = prices.gains(columns[:, :: columns.shape[1] // prices.model.n_contrasts])
    actions = prices.actions(
        gains, np.zeros(len(batch), np.uint64) if keys is None else keys, cutoff
    )
    gained = np.where(actions > 0, gains[actions - 1, np.arange(len(batch))], 0.0)
    return np.column_stack([columns, actions, gained])


def _by_action(prices: _Prices, cutoff: Cutoff, block: Block) -> Array:
    n_arms, actions = len(prices.costs), prices.actions(block.values, block.key, cutoff)
    return (groups_of(block.key) * n_arms + actions) * n_arms + block.arm
