"""From the terms of a policy or of a saved decision, to their prices for one model."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import pyarrow as pa

from rattus_dist.errors import ParameterError
from rattus_dist.evaluation.dose_prices import DosePrices
from rattus_dist.evaluation.lots import list_id_of
from rattus_dist.evaluation.prices import Exploration, PlacedLimit, Prices
from rattus_dist.models.base import Model
from rattus_dist.models.saved_decision import Limit
from rattus_dist.reading.columns import labels


def _worths(model: Model, worth: Mapping[str, Any]) -> list[Any]:
    """By outcome."""
    by_place = {model.outcome_place(name): amount for name, amount in worth.items()}
    for place, amount in by_place.items():
        if place and (isinstance(amount, Mapping) or callable(amount)):
            raise ParameterError(
                "Only the fit's first outcome may have a worth by arm. List "
                f"{model.by_outcome[place].label!r} first."
            )
    return [by_place.get(place, 0.0) for place in range(len(model.by_outcome))]


def _cost_rates(model: Model, worths: Sequence[Any]) -> tuple[tuple[float, ...], ...]:
    """An outcome of negative worth is a cost under the arms that raise it. Churn is not."""
    return tuple(
        tuple(
            -float(worth) if isinstance(worth, Real) and worth < 0 and effect > 0 else 0.0
            for effect in own.average.effect[0]
        )
        for own, worth in zip(model.by_outcome, worths)
    )


def _may_fall(values: Sequence[Any]) -> bool:
    """Below the control's."""
    control, *others = values
    return any(
        value < control
        if isinstance(control, Real) and isinstance(value, Real)
        else value != control
        for value in others
    )


def _group(key: Any) -> str:
    """As a table's own label is spelt."""
    return str(labels(pa.array([key])).levels[0].as_py())


def plain_limit(model: Model, limit: Limit) -> Limit:
    """As a file holds it."""
    most: Any = limit.most
    most = (
        {_group(k): float(n) for k, n in most.items()} if isinstance(most, Mapping) else float(most)
    )
    arm = None if limit.arm is None else model.arms.values[model.arms.position(limit.arm)]
    return Limit(most, limit.outcome, arm, limit.by)


def _placed(model: Model, limit: Limit) -> PlacedLimit:
    if limit.arm is not None and model.roles.is_dose:
        raise ParameterError(
            "A dose has no arms to limit. Leave out arm, to count all who get more."
        )
    arm = None if limit.arm is None else model.arms.position(limit.arm)
    if arm == 0:
        raise ParameterError(f"{limit.arm!r} is the control, which no limit can count.")
    outcome = None if limit.outcome is None else model.outcome_place(limit.outcome)
    return PlacedLimit(plain_limit(model, limit), outcome, arm)


def prices_for(model: Model, terms: Any) -> Prices:
    """`terms` is a `Policy` or a `SavedDecision`."""
    kind = DosePrices if model.roles.is_dose else Prices
    value, *others = worths = [terms.value] if terms.worth is None else _worths(model, terms.worth)
    prices = kind.for_arms(model.arms, value, terms.costs, terms.budget)
    limits = tuple(_placed(model, limit) for limit in terms.limits)
    prices = replace(prices, limits=limits, has_discount=_may_fall(prices.values))
    if others:
        by_arm = tuple((worth,) * model.n_contrasts for worth in (0.0, *others))
        prices = replace(prices, worths=by_arm, cost_rates=_cost_rates(model, worths))
    if model.by_outcome[1:] or prices.has_discount or any(limit.outcome for limit in terms.limits):
        prices = replace(prices, n_outcomes=len(model.by_outcome))
    if terms.explore or terms.control_group:
        shares, seed = (float(terms.explore), float(terms.control_group)), int(terms.seed)
        prices = replace(prices, exploration=Exploration(*shares, seed, list_id_of(model, seed)))
    prices.require_outcomes_of(model)
    return prices
