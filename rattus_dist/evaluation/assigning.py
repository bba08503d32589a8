"""Giving each row of a table its action."""

from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from functools import partial
from numbers import Integral, Real
from typing import Any

import msgspec
import numpy as np
import pyarrow as pa

from rattus_dist.engines.base import RowFunction, Table
from rattus_dist.errors import DataError, ParameterError, listing
from rattus_dist.evaluation.audience import NO_ARMS, Audience, scanned_audience
from rattus_dist.evaluation.budget import NO_CUTOFF, cost_unit, parts_of
from rattus_dist.evaluation.choosing import Cutoff, choose_actions
from rattus_dist.evaluation.exploration import Draw, fit_draws
from rattus_dist.evaluation.fields import Forecast
from rattus_dist.evaluation.lots import lots_by_id, lots_by_key
from rattus_dist.evaluation.prices import Choice, Prices
from rattus_dist.evaluation.pricing import prices_for
from rattus_dist.kernels.compiled import Array
from rattus_dist.limits import MOST_EXPLORED
from rattus_dist.list_columns import ACTION, CHANCE, EXPECTED_GAIN, LIST_ID
from rattus_dist.models.base import Model, OfCodes
from rattus_dist.models.saved_decision import Rates, ShadowPrices
from rattus_dist.reading.arms import Arms
from rattus_dist.reading.columns import labels
from rattus_dist.reading.roles import is_attached
from rattus_dist.tables.scoring import effect_columns, frame_columns, id_in, rebind, with_keys


@dataclass(frozen=True)
class Targeting:
    """All that a row's action depends on, besides the model."""

    prices: Prices
    choice: Choice = None
    cutoff: Cutoff = NO_CUTOFF
    id_col: str | None = None
    """Its hash decides among rows that tie. Without one, their features' does."""
    keeps_budget: bool = True
    """Whether to raise the cutoff, if the table at hand would break the budget or a limit."""
    rates: Rates | None = None
    """Of a list that draws. Without them, they are fitted to the table at hand."""

    @property
    def spends(self) -> bool:
        return self.prices.is_bounded and (self.choice != 0 or self.prices.draws)

    @property
    def draws_lots(self) -> bool:
        return self.spends or self.prices.draws

    def fitted_to(self, audience: Audience) -> "Targeting":
        """With its rates, and with a cutoff that keeps the budget."""
        if not self.prices.draws:
            return replace(self, cutoff=audience.cutoff(self.prices, self.choice, self.cutoff))
        rates, cutoff = fit_draws(audience, self.prices, self.choice, self.rates, self.cutoff)
        return replace(self, cutoff=cutoff, rates=rates)

    @property
    def needs_fitting(self) -> bool:
        return (self.spends and self.keeps_budget) or (self.prices.draws and self.rates is None)

    def columns(self, model: Model) -> tuple[str, ...]:
        """Those that follow the scores."""
        logged = (*(f"{CHANCE}{arm}" for arm in model.arms.values), LIST_ID)
        return (ACTION, EXPECTED_GAIN, *logged * self.prices.draws)


def saved_targeting(model: Model, **drawing: float | None) -> Targeting | None:
    """That of the model's decision, with any other `explore`, `control_group` or `seed`."""
    if (saved := model.decision) is None:
        return None
    changes = {k: new for k, new in drawing.items() if new not in (None, getattr(saved, k))}
    check_drawing(**changes)
    if changes.keys() - {"seed"}:
        saved = msgspec.structs.replace(saved, cutoff=NO_CUTOFF, rates=None)
    prices = prices_for(model, msgspec.structs.replace(saved, **changes))
    return Targeting(prices, saved.choice, saved.cutoff, saved.id_col, rates=saved.rates)


def check_drawing(explore: Any = 0, control_group: Any = 0, seed: Any = 0) -> None:
    for name, share in (("explore", explore), ("control_group", control_group)):
        if isinstance(share, bool) or not (
            isinstance(share, Real) and 0 <= float(share) <= MOST_EXPLORED
        ):
            raise ParameterError(
                f"{name} must be a share from 0 to {MOST_EXPLORED}; got {share!r}."
            )
    if not (isinstance(seed, Integral) and abs(int(seed)) < 2**63):
        raise ParameterError(f"seed must be a whole number; got {seed!r}.")


def named_id(model: Model) -> str | None:
    """The column that names a row of a list: the fit's id, or else its cluster."""
    names = filter(None, (model.roles.id_col, model.roles.cluster))
    return next((name for name in names if not is_attached(name)), None)


def id_for_lots(model: Model, table: Table) -> str | None:
    """A log of sends has a list of their customers, which has only the cluster."""
    return id_in(table, model.roles.id_col, model.roles.cluster)


def decision_inputs(model: Model) -> list[str]:
    """The columns that its saved decision reads, besides the features."""
    targeting = saved_targeting(model)
    assert targeting is not None
    return [*targeting.prices.needs, *filter(None, [targeting.id_col] * targeting.draws_lots)]


def require_decision_inputs(model: Model, table: Table) -> None:
    if lacking := [name for name in decision_inputs(model) if not table.has(name)]:
        raise DataError(
            f"The model's decision needs the column {listing(lacking)}. Add it, or ask for the "
            "scores alone: --no-actions, actions=False or predict_frame."
        )


def audience_in(
    model: Model, table: Table, prices: Prices, id_col: str | None, codes: bool = False
) -> AbstractContextManager[Audience]:
    """The rows of a table that is to be scored."""
    table.require(prices.needs)
    table, roles = rebind(model, table, prices.needs, id_col=id_col)
    return scanned_audience(model, table, roles, prices, codes=codes)


def assignment(
    targeting: Targeting,
    model: Model,
    table: Table,
    interval: float | bool | None,
) -> RowFunction:
    """The columns of `predict_frame`, and then those of the targeting."""
    prices, (of_codes, names) = targeting.prices, frame_columns(model, interval)
    if not isinstance(targeting.id_col, str | None):
        raise ParameterError("id_col must be a column's name.")
    table.require(prices.needs)
    prices.require_id(targeting.id_col)
    id_col = targeting.id_col if targeting.draws_lots else None
    table, roles = rebind(model, table, prices.needs, id_col=id_col)
    at, names = effect_columns(model, interval), (*names, *targeting.columns(model))
    assigned = partial(_assigned, model, roles.features, id_col, of_codes, at)
    needs = roles.columns or tuple(table.columns[:1])
    table.require_free(RowFunction(needs, names, "float64", partial(assigned, targeting)))
    if targeting.needs_fitting:
        with scanned_audience(model, table, roles, prices) as audience:
            targeting = targeting.fitted_to(audience)
    function = RowFunction(needs, names, "float64", partial(assigned, targeting))
    if targeting.draws_lots and id_col is None:
        function = with_keys(roles, NO_ARMS, partial(assigned, targeting), names, "float64")
    of_list = {LIST_ID: [prices.exploration.list_id]} if prices.draws else {}
    return replace(function, labels={ACTION: model.arms.values, **of_list})


def _assigned(
    model: Model,
    features: Sequence[str],
    id_col: str | None,
    of_codes: OfCodes,
    effects_at: slice,
    targeting: Targeting,
    batch: pa.RecordBatch,
    keys: Array | None = None,
) -> Array:
    prices, codes = targeting.prices, model.binning.encode(batch, features)
    columns = of_codes(codes)
    if model.outputs[0] is model:
        by_outcome = np.split(columns[:, effects_at], len(model.outputs), axis=1)
    else:
        by_outcome = [model.predict(codes)]
    effects = [model.contrasts.versus_control(of_outcome).T for of_outcome in by_outcome]
    untreated = model.untreated(codes, effects[0]) if prices.values_differ else None
    forecast, amounts = (
        Forecast(effects[0], untreated),
        prices.amounts(model, batch, codes, effects),
    )
    keys = np.zeros(len(batch), np.uint64) if keys is None else keys
    lots = lots_by_key(keys) if id_col is None else lots_by_id(id_col, prices.n_lots, batch)
    if prices.draws:
        assert targeting.rates is not None
        draw = Draw(prices, targeting.choice, targeting.rates, forecast, amounts, lots)
        offers, logged = draw.offers, [*draw.chances_by_arm(targeting.cutoff), np.zeros(len(batch))]
    else:
        offers, logged = prices.offers(forecast, amounts, lots, targeting.choice), []
    actions = choose_actions(offers, targeting.cutoff)
    gained = prices.predicted(forecast, amounts, actions) - prices.paid(amounts, actions)
    return np.column_stack([columns, prices.given(amounts, actions), gained, *logged])


def assignment_sql(targeting: Targeting, model: Model, table: str, dialect: str) -> str:
    """A query that gives what `assignment` gives."""
    from rattus_dist.exporting import sql_actions, sql_limits  # sqlglot is slow to import.

    prices, cutoff, rates = targeting.prices, targeting.cutoff, targeting.rates
    budget, drawing, limits = None, None, None
    prices.require_id(id_col := targeting.id_col)
    if targeting.spends and id_col is None:
        raise ParameterError(
            "Under a budget or a limit, a query needs an id to choose among rows that tie. "
            "Pass id_col (--id-col), or ask for the scores alone with actions=False "
            "(--no-actions)."
        )
    if targeting.spends and prices.limits:
        if not isinstance(cutoff, ShadowPrices):
            raise ParameterError(
                "A query cannot find the prices of limits. Pass the rows that it is for as data=, "
                "or export the model that decide saved."
            )
        limits = sql_limits.Limits(prices.limits, prices.budget, cutoff)
    elif targeting.spends and prices.budget is not None and isinstance(cutoff, int):
        budget = sql_actions.Budget(prices.budget, *cost_unit(prices.budget), parts_of(cutoff))
    if prices.draws:
        explore, control_group, _, list_id = prices.exploration
        unexplored = parts_of(
            rates.cutoff if rates and isinstance(rates.cutoff, int) else NO_CUTOFF
        )
        drawing = sql_actions.Drawing(explore, control_group, list_id, rates, unexplored)
    money = prices.values, prices.costs, prices.worths, prices.cost_rates, prices.has_discount
    offer, names = sql_actions.Offer(*money, targeting.choice, id_col), targeting.columns(model)
    return sql_actions.actions_sql(model, offer, budget, limits, drawing, names, table, dialect)


def arm_positions(arms: Arms, name: str, batch: pa.RecordBatch) -> Array:
    """(1, rows), of a column of actions."""
    column = labels(batch[name])
    texts = [*column.levels.to_pylist(), None]
    used = np.flatnonzero(np.bincount(column.indices, minlength=len(texts)))
    if unknown := [texts[k] for k in used if texts[k] is None or arms.find(texts[k]) is None]:
        raise DataError(
            f"The action {name!r} has {listing(unknown, 3)}; the arms are {listing(arms.values)}."
        )
    return arms.of_rows(column)[None]


def tally_actions(
    model: Model, features: Sequence[str], prices: Prices, batch: pa.RecordBatch
) -> Array:
    """(2, actions): each one's rows and cost, in a batch of a list. Outlays need `features`."""
    arms, amounts = model.arms, prices.of_batch(batch)
    if prices.has_outlays:
        amounts = prices.amounts(model, batch, model.binning.encode(batch, features, is_new=False))
    actions = arm_positions(arms, ACTION, batch)[0].astype(np.int64)
    paid = prices.whole_cost(amounts, actions)
    return np.array([np.bincount(actions, weights, len(arms)) for weights in (None, paid)], float)
