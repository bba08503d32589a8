"""From predicted effects to whom to treat with what, and what that gains."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import KW_ONLY, dataclass, fields, replace
from functools import partial
from numbers import Real
from typing import Any

import msgspec
import numpy as np
import pandas as pd

from rattus_dist.errors import ParameterError, warn
from rattus_dist.evaluation.assigning import (
    Targeting,
    arm_positions,
    assignment,
    assignment_sql,
    audience_in,
    check_drawing,
    id_for_lots,
    named_id,
    saved_targeting,
)
from rattus_dist.evaluation.audience import Audience, own_audience
from rattus_dist.evaluation.consequences import consequences_of, limit_lines
from rattus_dist.evaluation.decision import Decision
from rattus_dist.evaluation.earnings import earnings
from rattus_dist.evaluation.model_rows import estimator_rows
from rattus_dist.evaluation.planning import SHARES, plan_for
from rattus_dist.evaluation.prices import ByArm, Prices
from rattus_dist.evaluation.pricing import plain_limit, prices_for
from rattus_dist.evaluation.rows import Columns, EvaluationRows
from rattus_dist.evaluation.valuation import (
    budget_curve,
    gains_table,
    model_choice,
    value_actions,
    value_model,
)
from rattus_dist.inference.estimation import critical_value
from rattus_dist.list_columns import may_be_of_a_list
from rattus_dist.models.base import Model
from rattus_dist.models.dose import require_arms
from rattus_dist.models.holder import HoldsModel, model_of
from rattus_dist.models.saved_decision import Claim, Limit, SavedDecision
from rattus_dist.models.wrapped import inner_model, unwrapped, with_own_columns
from rattus_dist.reading.roles import is_attached
from rattus_dist.tables.scoring import table_for


@dataclass(frozen=True)
class Policy:
    """Give each row the arm with the largest value * effect - cost, or nothing if none is positive.

    Parameters
    ----------
    value : what one unit of the outcome is worth; negative if less of it is better, as with churn.
        A dict has one for each arm, control too: a discount lowers it for every purchase.
    costs : the cost of treating a row: one, or a dict by arm
    budget : the most to spend on the table that is given. Money goes where it gains most per unit.
        It counts the costs, what a discount is expected to give away, and outcomes that are costs.
    worth : in the place of `value`, a dict with one for each outcome that counts. One whose worth
        is a negative number is a cost, under the arms that raise it
    limits : a list of `Limit`, which all hold for the table that is given
    explore : the expected share of the rows whose action is drawn otherwise than the best, so that
        the list is the next experiment
    control_group : a share of the ids that is never treated, and is the same in every list
    seed : of the draws. A retrained model draws anew under the same one

    Each value and each cost is a number, or the name of a column with one for each row.

    For a model of a dose, a single cost is per unit of the dose. Either may also be a function of
    the dose, or a dict by dose, between whose points it runs straight.
    """

    value: ByArm = 1.0
    costs: ByArm = 0.0
    budget: float | None = None
    _: KW_ONLY
    worth: Mapping[str, ByArm] | None = None
    limits: Sequence[Limit] = ()
    explore: float = 0.0
    control_group: float = 0.0
    seed: int = 0

    def __post_init__(self) -> None:
        check_drawing(self.explore, self.control_group, self.seed)
        _check_value("value", self.value)
        if self.worth is not None:
            _check_worth(self.worth, self.value)
        limits = (self.limits,) if isinstance(self.limits, Limit) else self.limits
        if not (isinstance(limits, Sequence) and all(isinstance(one, Limit) for one in limits)):
            raise ParameterError(f"limits must be a list of Limit; got {self.limits!r:.60}.")
        object.__setattr__(self, "limits", tuple(limits))
        amounts = [("A cost", cost) for cost in _each(self.costs) if not isinstance(cost, str)]
        for name, amount in [*amounts, ("budget", self.budget or 0)]:
            if not (isinstance(amount, Real) and 0 <= float(amount) < math.inf):
                raise ParameterError(f"{name} must be a finite number, 0 or more; got {amount!r}.")

    def assign(
        self,
        model: HoldsModel,
        df: Any,
        *,
        id_col: str | None = None,
        interval: float | bool | None = None,
        kind: str | None = None,
    ) -> Any:
        """`predict_frame`, with `action` (an arm; control is to do nothing) and `expected_gain`.

        With a budget, a few passes first find the cutoff. `id_col`, by default the model's, then
        decides among rows that tie. Without one their features do, and which of two equal rows is
        chosen is left open. With `explore` or a `control_group` it needs an id, and adds each
        arm's `chance_<arm>` and the `list_id`.
        """
        fitted, (model, rows, _) = model_of(model), unwrapped(model, df, {})
        names = columns_of(self)
        if rows is not df:  # A pipeline's steps made other columns, which are not the user's.
            original = pd.DataFrame(df)
            inputs = with_own_columns(rows, df, [*names, *filter(None, [id_col])])
            scored = self.assign(model, inputs, id_col=id_col, interval=interval, kind=kind)
            return pd.concat([original, scored.iloc[:, inputs.shape[1] :]], axis=1)
        fitted = fitted.with_interval_kind(kind)
        table = table_for(fitted, df, model.n_jobs, id_col=id_col or named_id(fitted), prices=names)
        id_col = id_for_lots(fitted, table) if id_col is None else id_col
        targeting = Targeting(prices_of(self, fitted), id_col=id_col)
        return table.to_frame(assignment(targeting, fitted, table, interval))

    def to_sql(
        self,
        model: HoldsModel,
        table: str,
        dialect: str = "spark",
        *,
        id_col: str | None = None,
        data: Any = None,
    ) -> str:
        """A SELECT that gives what `assign` gives, for the `table` of that name.

        Under a budget or to draw, it needs an id, which is by default the model's. Limits also need
        that table's rows as `data`. The query holds their prices, and stops if a limit is broken.
        """
        if inner_model(model)[1]:
            raise ParameterError("A pipeline's steps have no SQL; pass only its last model.")
        fitted = model_of(model)
        targeting = Targeting(prices_of(self, fitted), id_col=id_col or named_id(fitted))
        if self.limits and data is not None:
            with self._audience(model, data, id_col, targeting.prices) as audience:
                targeting = targeting.fitted_to(audience)
        return assignment_sql(targeting, fitted, table, dialect)

    def evaluate(
        self,
        model: HoldsModel,
        data: Any,
        y: Any = None,
        treatment: Any = None,
        *,
        alpha: float = 0.10,
        action: str | None = None,
        outcome_value: ByArm | None = None,
        **columns: Any,
    ) -> pd.DataFrame:
        """The net gain on held-out rows, over treating no one and everyone with each arm.

        `gain`, `se`, `lower` and `upper` are per row. `over_random`, with its bounds, is the gain
        per row over giving the line's arm at random for the same money, and `share` is that
        action's. These use any weights. `rows`, `cost` and `total` with its bounds are of the list
        that `assign` gives, in which each row counts once.

        Parameters
        ----------
        action : a column of your own choices of arm, to value in place of the policy's
        outcome_value : what a unit of `y` is worth, if that is not the model's own outcome

        The other arguments are as for `metrics.evaluate`.
        """
        critical_value(alpha)
        given = {"outcome": y, "treatment": treatment} | columns
        with self._rows(model, data, given, outcome_value, action) as (rows, audience, prices):
            valuation = (value_model if action is None else value_actions)(rows, audience, prices)
        if np.isnan(valuation.policy.total[0]):
            warn(
                "The gain cannot be estimated: the rows that are given an action have none that "
                "got that arm, or none in control, or had no chance of one. Use more rows, or a "
                "larger budget."
            )
        elif share := np.nanmax(
            [
                0,
                *(
                    valued.measured.unmatched
                    for valued in (valuation.policy, *valuation.everyone)
                    if np.isfinite(valued.total[0])
                ),
            ]
        ):
            warn(
                f"Up to {share:.0%} of the rows that a line treats had no chance of that arm, or "
                "of control. Their part is the model's, corrected by what it missed of the others."
            )
        return gains_table(rows, valuation, alpha)

    def curve(
        self,
        model: HoldsModel,
        data: Any,
        y: Any = None,
        treatment: Any = None,
        *,
        alpha: float = 0.10,
        outcome_value: ByArm | None = None,
        **columns: Any,
    ) -> pd.DataFrame:
        """The table's net gain at rising budgets, up to all that is predicted to pay.

        The columns are `budget`, the `share` treated, `gain`, `se`, `lower`, `upper`, and the gain
        of the best arm given `at_random` for the same money. The arguments are as for `evaluate`.
        """
        critical_value(alpha)
        given = {"outcome": y, "treatment": treatment} | columns
        with self._rows(model, data, given, outcome_value, None) as (rows, audience, prices):
            return budget_curve(rows, audience, prices, alpha)

    def plan(
        self,
        model: HoldsModel,
        df: Any,
        shares: Sequence[float] = SHARES,
        *,
        id_col: str | None = None,
        alpha: float = 0.10,
    ) -> pd.DataFrame:
        """Before sending: a line for each share that might be explored, and for the policy's own.

        `cost` is the gain that the model expects exploring to forgo, and `expected_gain` what is
        left. `width` is that of the range which `earned` will give next round.
        """
        critical_value(alpha)
        for share in shares:
            check_drawing(share)
        prices = prices_of(replace(self, explore=0), model_of(model))
        with self._audience(model, df, id_col, prices, codes=True) as audience:
            return plan_for(audience, prices, None, sorted({*shares, self.explore}), alpha)

    def limit_prices(
        self, model: HoldsModel, df: Any, *, id_col: str | None = None
    ) -> pd.DataFrame:
        """A line for the budget, and for each limit and group, of the list before any draw.

        `most` is the limit, and `used` what the model expects the list to use of it. `price` is the
        net gain that one more unit would earn.
        """
        if not self.limits:
            raise ParameterError("This policy has no limits. For a budget alone, use curve.")
        prices = prices_of(undrawn(self), model_of(model))
        with self._audience(model, df, id_col, prices) as audience:
            cutoff = audience.cutoff(prices)
            lines = limit_lines(audience, prices, cutoff, audience.actions(prices, cutoff))
        return pd.DataFrame(lines).drop(columns="is_shown")

    def outcomes(
        self,
        model: HoldsModel,
        data: Any,
        y: Any = None,
        treatment: Any = None,
        *,
        alpha: float = 0.10,
        **columns: Any,
    ) -> pd.DataFrame:
        """How far the list of these rows raises each outcome in all, and then what it costs.

        `expected` is the model's word, and `value`, `se`, `lower` and `upper` are measured. The
        cost has a line if it includes a discount or an outcome. See `evaluate` for the arguments.
        """
        critical_value(alpha)
        given = {"outcome": y, "treatment": treatment} | columns
        with self._rows(model, data, given, None, None) as (rows, audience, prices):
            found = consequences_of(
                rows, audience, prices, *model_choice(rows, audience, prices), alpha
            )
        lines = found.outcomes + ([{"outcome": "the cost"} | found.cost] if found.cost else [])
        return pd.DataFrame(lines).set_index("outcome").astype(float)

    def _audience(
        self, model: Any, df: Any, id_col: str | None, prices: Prices, codes: bool = False
    ) -> AbstractContextManager[Audience]:
        fitted, names, (model, rows, _) = (
            model_of(model),
            columns_of(self),
            unwrapped(model, df, {}),
        )
        rows = df if rows is df else with_own_columns(rows, df, [*names, *filter(None, [id_col])])
        table = table_for(
            fitted, rows, model.n_jobs, id_col=id_col or named_id(fitted), prices=names
        )
        return audience_in(fitted, table, prices, id_col or id_for_lots(fitted, table), codes)

    def earned(
        self,
        model: HoldsModel,
        data: Any,
        y: Any = None,
        treatment: Any = None,
        *,
        alpha: float = 0.10,
        outcome_value: ByArm | None = None,
        **columns: Any,
    ) -> pd.DataFrame:
        """What each list in `data` earned, from its logged chances and the outcomes.

        By `list_id`: its `rows`, those `treated`, the `cost`, the list's own `expected_gain`, what
        the model's decision `claimed` for it, and the measured net `gain` with its bounds.
        `over_simple`, with its bounds, is the lead over the best `simple` choice on the same rows.
        The arguments are as for `evaluate`.
        """
        critical_value(alpha)
        fitted, given = model_of(model), {"outcome": y, "treatment": treatment} | columns
        prices = measuring(prices_of(undrawn(self), fitted), fitted, y, outcome_value)
        inner, rows, given = unwrapped(model, data, given)
        rows = (
            data
            if rows is data
            else with_own_columns(
                rows,
                data,
                [*filter(may_be_of_a_list, map(str, getattr(data, "columns", ()))), *prices.needs],
            )
        )
        return earnings(fitted, rows, inner.n_jobs, given, prices, alpha)

    @contextmanager
    def _rows(
        self, model: Any, data: Any, given: dict[str, Any], value: ByArm | None, action: str | None
    ) -> Iterator[tuple[EvaluationRows, Audience, Prices]]:
        fitted = model_of(model)
        prices = measuring(prices_of(undrawn(self), fitted), fitted, given["outcome"], value)
        columns = []
        if action is not None:
            require_arms(fitted, "action")
            if not isinstance(action, str):
                raise ParameterError("action must be a column's name.")
            positions = partial(arm_positions, fitted.arms, action)
            columns.append(Columns({"action": 1}, positions, {action: "category"}))
        asked: dict[str, Any] = {
            "takes_doses": True,
            "holds_out": True,
            "judges": action is None,
            "by_action": True,
        }
        with (
            estimator_rows(model, None, data, given, [prices.columns, *columns], **asked) as rows,
            own_audience(rows, prices, columns) as audience,
        ):
            yield rows, audience, prices


def _each(amounts: ByArm | None) -> list[Any]:
    """Of a function, nothing is known yet."""
    if isinstance(amounts, Mapping):
        return list(amounts.values())
    return [0.0] if callable(amounts) else [amounts]


def _check_value(name: str, value: Any) -> None:
    for amount in _each(value) or [value]:
        if not (isinstance(amount, str) or (isinstance(amount, Real) and math.isfinite(amount))):
            raise ParameterError(
                f"{name} must be a finite number or a column's name; got {amount!r}."
            )


def _check_worth(worth: Any, value: Any) -> None:
    if not (isinstance(worth, Mapping) and worth and all(isinstance(name, str) for name in worth)):
        raise ParameterError(f"worth must be a dict by outcome; got {worth!r:.60}.")
    for name, amount in worth.items():
        _check_value(f"The worth of {name!r}", amount)
    if not (isinstance(value, Real) and value == 1):
        raise ParameterError("worth takes the place of value. Give that outcome its worth too.")


def columns_of(policy: Policy | None, outcome_value: ByArm | None = None) -> dict[str, str]:
    """Those that its amounts and its limits name, as `Needs` has them."""
    if policy is None:
        return {}
    parts = (policy.value, outcome_value, policy.costs, *(policy.worth or {}).values())
    names = (amount for part in parts for amount in _each(part) if isinstance(amount, str))
    groups = (limit.by for limit in policy.limits if limit.by)
    return dict.fromkeys(groups, "category") | dict.fromkeys(names, "number")


def undrawn(policy: Policy) -> Policy:
    return replace(policy, explore=0.0, control_group=0.0, seed=0)


def policy_of(saved: SavedDecision) -> Policy:
    return Policy(**{term.name: getattr(saved, term.name) for term in fields(Policy)})


def is_priced(policy: Policy | None) -> bool:
    """Whether its gains are money. Less of the outcome, at no cost, is not."""
    return policy is not None and undrawn(policy) != Policy(value=-1.0)


def prices_of(policy: Policy, model: Model) -> Prices:
    return prices_for(model, policy)


def targeting_for(policy: Policy | None, model: Model, **drawing: Any) -> Targeting | None:
    """The model's saved decision, unless the policy has other prices than that was made for."""
    if model.decision is not None and (
        policy is None
        or prices_of(undrawn(policy), model) == prices_of(undrawn(policy_of(model.decision)), model)
    ):
        return saved_targeting(model, **drawing)
    if policy is None and (drawing.get("explore") or drawing.get("control_group")):
        raise ParameterError("--explore and --control-group need --value, or a model's decision.")
    given = {name: value for name, value in drawing.items() if value is not None}
    return None if policy is None else Targeting(prices_of(replace(policy, **given), model))


def plain_amounts(amounts: Any, model: Model) -> Any:
    """As a file holds them."""
    if callable(amounts):
        amounts = {dose: amounts(dose) for dose in model.arms.values}
    if isinstance(amounts, Mapping):
        return {str(key): plain_amounts(amount, model) for key, amount in amounts.items()}
    return amounts if isinstance(amounts, str | None) else float(amounts)


def saved_decision(policy: Policy, model: Model, decision: Decision) -> SavedDecision:
    terms = policy.value, policy.costs, policy.budget, policy.worth
    chosen, (value, costs, budget, worth) = (
        decision.chosen,
        (plain_amounts(part, model) for part in terms),
    )
    limits = tuple(plain_limit(model, limit) for limit in policy.limits)
    choice = chosen.choice, decision.cutoff, decision.id_col
    saved = SavedDecision(value, costs, budget, *choice, worth=worth, limits=limits)
    if (drawn := decision.drawn) is None:
        return saved
    explore, control_group, seed, list_id = prices_of(policy, model).exploration
    is_claimed = math.isfinite(gain := chosen.gain.value)
    return msgspec.structs.replace(
        saved,
        explore=explore,
        control_group=control_group,
        seed=seed,
        cutoff=drawn.cutoff,
        rates=drawn.rates,
        claim=Claim(list_id, float(chosen.listed.rows.sum()), gain) if is_claimed else None,
    )


def require_estimator_for(policy: Policy | None, kind: str) -> None:
    """Before a fit, and not after it."""
    if policy is not None and len(set(_each(policy.value))) > 1 and kind in ("tree", "forest"):
        raise ParameterError(
            f"A value that differs by arm needs each row's expected outcome, which a {kind} does "
            'not know. Set the estimator to "ensemble".'
        )


def measuring(prices: Prices, model: Model, outcome: Any, value: ByArm | None) -> Prices:
    """For rows whose `outcome` may be another than the model's."""
    modelled = str(model.roles.outcome)
    is_other = isinstance(outcome, str) and outcome != modelled and not is_attached(modelled)
    if prices.has_other_outcomes and (is_other or value is not None):
        raise ParameterError(
            "worth measures the model's own outcomes. Leave out y and outcome_value."
        )
    if value is not None:
        _check_value("outcome_value", value)
        if prices.values_differ and not (isinstance(value, Mapping) or callable(value)):
            raise ParameterError(
                "The value differs by arm or dose, and outcome_value does not. Give that by arm or "
                "dose too: the same for each if the outcome is net of the discount."
            )
        return replace(prices, measured_values=prices.values_for(model.arms, value))
    has_prices = any(prices.costs) or any(worth not in (1, -1) for worth in prices.values)
    if is_other and has_prices:
        raise ParameterError(
            f"The value is that of a unit of {modelled!r}, which the model predicts. To measure "
            f"{outcome!r}, pass outcome_value, the worth of a unit of that."
        )
    return prices
