"""A policy's value and costs by dose, and the doses that each row may get.

A row's floor is the least dose that it has support for. Gains are measured against that, since the
rows say nothing of a lower one.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any

import numpy as np

from rattus_dist.errors import DataError, ParameterError, listing
from rattus_dist.evaluation.fields import Fields, Forecast
from rattus_dist.evaluation.prices import Amount, ByArm, Mix, Prices
from rattus_dist.inference.aipw import AipwScores
from rattus_dist.kernels.blocks import Block
from rattus_dist.kernels.compiled import Array
from rattus_dist.reading.arms import Arms

# Of the range of the doses: how far a dict's first and last points may fall short of its ends.
_MOST_SHORT = 0.05


@dataclass(frozen=True)
class DosePrices(Prices):
    doses: tuple[float, ...] = field(kw_only=True)
    least_cost: Amount = field(kw_only=True)

    @classmethod
    def for_arms(cls, arms: Arms, value: ByArm, costs: ByArm, budget: float | None) -> "DosePrices":
        doses, values = tuple(map(float, arms.values)), cls.values_for(arms, value)
        if isinstance(costs, Mapping) or callable(costs):
            least, *others = _at_doses("costs", costs, doses)
        else:
            least, *others = (_mixed((dose,), (costs,)) for dose in doses)
        known = [cost for cost in (least, *others) if not isinstance(cost, str | Mix)]
        if len(known) == len(doses) and (np.diff(known) < 0).any():
            raise ParameterError(_FALLING)
        if min(known, default=0) < 0 or (doses[0] < 0 and isinstance(costs, str)):
            raise ParameterError(
                f"costs must be 0 or more at every dose from {doses[0]:g}; a number is per unit."
            )
        budget = None if budget is None else float(budget)
        return cls(values, values, tuple(others), budget, doses=doses, least_cost=least)

    @staticmethod
    def values_for(arms: Arms, value: Any) -> tuple[Amount, ...]:
        if isinstance(value, Mapping) or callable(value):
            return _at_doses("value", value, tuple(map(float, arms.values)))
        return (value,) * len(arms)

    @property
    def all_costs(self) -> tuple[Amount, ...]:
        return (self.least_cost, *self.costs)

    @property
    def has_free_floor(self) -> bool:
        return not (any(self.all_costs) or self.has_outlays)

    def _floors(self, amounts: Array) -> Array:
        mask = amounts[-1].astype(np.int64)
        return np.frexp(mask & -mask)[1] - 1

    def _over_floor(self, by_dose: Array, amounts: Array) -> Array:
        """For all but the least."""
        return np.asarray(by_dose[1:] - by_dose[self._floors(amounts), np.arange(by_dose.shape[1])])

    def with_costs(self, all_costs: tuple[Amount, ...]) -> Prices:
        return replace(self, least_cost=all_costs[0], costs=all_costs[1:])

    def _outlays(self, amounts: Array) -> Array:
        return np.maximum.accumulate(super()._outlays(amounts))

    def _fixed_costs(self, amounts: Array) -> Array:
        if (
            np.diff(costs := self._by_arm(self.all_costs, amounts), axis=0)
            < -1e-9 * costs[1:].clip(0)
        ).any():
            raise DataError(_FALLING)
        return self._over_floor(costs, amounts).clip(0)

    def _worth(self, forecast: Forecast, amounts: Array) -> Array:
        return self._over_floor(_from_least(super()._worth(forecast, amounts)), amounts)

    def given(self, amounts: Array, actions: Array) -> Array:
        return np.where(actions > 0, actions, self._floors(amounts))

    def _as_open(self, amounts: Array, arm: int) -> Array:
        """A row without support for it gets the nearest dose that has some."""
        gaps = np.abs(np.subtract(self.doses, self.doses[arm]))[:, None]
        nearest = np.where(self.is_open(amounts), gaps, np.inf).argmin(axis=0)
        return np.asarray(nearest * (nearest > self._floors(amounts)))

    def scores(self, fields: Fields, block: Block) -> AipwScores:
        aipw, amounts = fields.aipw(block), fields.amounts(block)
        floors = self._floors(amounts)
        # No action names the floor by its own position, so the least dose's rows may take that.
        arm = np.where(aipw.arm == floors, 0, np.where(aipw.arm == 0, floors, aipw.arm))
        ipw = (
            aipw.ipw
            if fields.has_propensity
            else aipw.ipw / fields.propensities(block)[aipw.arm, 0]
        )
        predicted = _from_least(aipw.predicted)
        over_floor = self._over_floor(predicted, amounts)
        rows = np.flatnonzero(floors)
        over_floor[floors[rows] - 1, rows] = -predicted[floors[rows], rows]
        return aipw._replace(arm=arm, ipw=ipw, predicted=over_floor)

    def pools(self, fields: Fields, actions: Array) -> Array:
        """Each dose has too few rows by itself. One that has none stays apart, as unmeasured."""
        assert fields.totals is not None
        n_rows = fields.totals.sample_weight
        return np.where((actions > 0) & (n_rows[actions] > 0), 1 + n_rows[1:].argmax(), actions)


_FALLING = "costs must not fall as the dose rises. What a higher dose brings in belongs in value."


def _from_least(by_treated: Array) -> Array:
    return np.pad(by_treated, ((1, 0), (0, 0)))


def _mixed(factors: tuple[float, ...], parts: tuple[Any, ...]) -> Amount:
    pairs = [(k, part) for k, part in zip(factors, parts) if k]
    if not any(isinstance(part, str) for _, part in pairs):
        return float(f"{sum(k * part for k, part in pairs):.15g}")
    return Mix(*zip(*pairs))


def _at_doses(name: str, amounts: Any, doses: tuple[float, ...]) -> tuple[Amount, ...]:
    if callable(amounts):
        at_doses = [amounts(dose) for dose in doses]
        for dose, amount in zip(doses, at_doses):
            is_number = isinstance(amount, Real) or getattr(amount, "shape", None) == ()
            if not (is_number and math.isfinite(amount)):
                raise ParameterError(
                    f"{name} must give a number; at {dose:g} it gave {amount!r:.40}."
                )
        return tuple(map(float, at_doses))
    try:
        by_dose = {float(dose): amount for dose, amount in amounts.items()}
    except (TypeError, ValueError):
        raise ParameterError(f"The keys of {name} must be doses; got {listing(amounts)}.") from None
    if name == "costs" and doses[0] >= 0:
        by_dose.setdefault(0.0, 0.0)
    points, slack = sorted(by_dose), _MOST_SHORT * (doses[-1] - doses[0])
    if not (points[1:] and points[0] <= doses[0] + slack and points[-1] >= doses[-1] - slack):
        raise ParameterError(
            f"{name} needs doses from {doses[0]:g} to {doses[-1]:g}; it has {listing(amounts)}."
        )
    if len(set(by_dose.values())) == 1:
        return (by_dose[points[0]],) * len(doses)
    ends = np.searchsorted(points, doses).clip(1, len(points) - 1)
    pairs = [(points[end - 1], points[end]) for end in ends]
    shares = [(dose - low) / (high - low) for dose, (low, high) in zip(doses, pairs)]
    return tuple(
        _mixed((1 - share, share), (by_dose[low], by_dose[high]))
        for share, (low, high) in zip(shares, pairs)
    )
