"""Giving each row of a table its action."""

from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pyarrow as pa

from rattus_dist.engines.base import RowFunction, Table
from rattus_dist.errors import DataError, ParameterError, listing
from rattus_dist.evaluation.audience import NO_ARMS, Audience, scanned_audience
from rattus_dist.evaluation.budget import NO_CUTOFF, Cutoff, choose_actions, cost_unit, parts_of
from rattus_dist.evaluation.dose_prices import prices_for
from rattus_dist.evaluation.fields import Forecast
from rattus_dist.evaluation.lots import lots_by_id, lots_by_key
from rattus_dist.evaluation.prices import Choice, Prices
from rattus_dist.kernels.compiled import Array
from rattus_dist.models.base import Model, OfCodes
from rattus_dist.reading.arms import Arms
from rattus_dist.reading.columns import labels
from rattus_dist.reading.roles import is_attached
from rattus_dist.tables.scoring import effect_columns, frame_columns, id_in, rebind, with_keys

ACTION_COLUMNS = ("action", "expected_gain")


@dataclass(frozen=True)
class Targeting:
    """All that a row's action depends on, besides the model."""

    prices: Prices
    choice: Choice = None
    cutoff: Cutoff = NO_CUTOFF
    id_col: str | None = None
    """Its hash decides among rows that tie. Without one, their features' does."""
    keeps_budget: bool = True
    """Whether to raise the cutoff, if the table at hand would cost more than the budget."""

    @property
    def draws_lots(self) -> bool:
        return self.prices.budget is not None and self.choice != 0


def saved_targeting(model: Model) -> Targeting | None:
    """That of the decision which was saved with the model."""
    if (saved := model.decision) is None:
        return None
    prices = prices_for(model, saved.value, saved.costs, saved.budget)
    return Targeting(prices, saved.choice, saved.cutoff, saved.id_col)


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
    return [*targeting.prices.names, *filter(None, [targeting.id_col] * targeting.draws_lots)]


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
    table.require(prices.names)
    table, roles = rebind(model, table, prices.names, id_col=id_col)
    return scanned_audience(model, table, roles, prices, codes=codes)


def assignment(
    targeting: Targeting,
    model: Model,
    table: Table,
    interval: float | bool | None,
) -> RowFunction:
    """The columns of `predict_frame`, and then the `ACTION_COLUMNS`."""
    prices, (of_codes, names) = targeting.prices, frame_columns(model, interval)
    if not isinstance(targeting.id_col, str | None):
        raise ParameterError("id_col must be a column's name.")
    table.require(prices.names)
    id_col = targeting.id_col if targeting.draws_lots else None
    table, roles = rebind(model, table, prices.names, id_col=id_col)
    at, names = effect_columns(model, interval), (*names, *ACTION_COLUMNS)
    assigned = partial(_assigned, model, roles.features, id_col, of_codes, at)
    needs = roles.columns or tuple(table.columns[:1])
    table.require_free(RowFunction(needs, names, "float64", partial(assigned, targeting)))
    if targeting.draws_lots and targeting.keeps_budget:
        with scanned_audience(model, table, roles, prices) as audience:
            cutoff = max(targeting.cutoff, audience.cutoff(prices, targeting.choice))
        targeting = replace(targeting, cutoff=cutoff)
    function = RowFunction(needs, names, "float64", partial(assigned, targeting))
    if targeting.draws_lots and id_col is None:
        function = with_keys(roles, NO_ARMS, partial(assigned, targeting), names, "float64")
    return replace(function, labels={"action": model.arms.values})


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
    effects = model.contrasts.versus_control(columns[:, effects_at]).T
    untreated = model.untreated(codes, effects) if prices.values_differ else None
    forecast, amounts = Forecast(effects, untreated), prices.of_batch(batch)
    if model.has_support:
        amounts = np.vstack([amounts, model.support_mask(codes)])
    keys = np.zeros(len(batch), np.uint64) if keys is None else keys
    lots = lots_by_key(keys) if id_col is None else lots_by_id(id_col, batch)
    offers = prices.offers(forecast, amounts, lots, targeting.choice)
    actions = choose_actions(offers, targeting.cutoff)
    gained = prices.predicted(forecast, amounts, actions) - prices.paid(amounts, actions)
    return np.column_stack([columns, prices.given(amounts, actions), gained])


def assignment_sql(targeting: Targeting, model: Model, table: str, dialect: str) -> str:
    """A query that gives what `assignment` gives."""
    from rattus_dist.exporting import sql_actions  # sqlglot is slow to import.

    prices, budget = targeting.prices, None
    if prices.budget is not None and targeting.draws_lots:
        if (id_col := targeting.id_col) is None:
            raise ParameterError(
                "Under a budget, a query needs an id to choose among rows that tie. Pass id_col "
                "(--id-col), or ask for the scores alone with actions=False (--no-actions)."
            )
        unit, n_units = cost_unit(prices.budget)
        budget = sql_actions.Budget(
            prices.budget, unit, n_units, id_col, *parts_of(targeting.cutoff)
        )
    offer = sql_actions.Offer(prices.values, prices.costs, targeting.choice)
    return sql_actions.actions_sql(model, offer, budget, table, dialect)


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


def tally_actions(arms: Arms, prices: Prices, batch: pa.RecordBatch) -> Array:
    """(2, actions): the rows and the cost of each, in a batch of a list."""
    actions = arm_positions(arms, "action", batch)[0].astype(np.int64)
    paid = prices.whole_cost(prices.of_batch(batch), actions)
    return np.array([np.bincount(actions, weights, len(arms)) for weights in (None, paid)], float)
