"""The best short rule."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from html import escape
from typing import IO, Any, Self

import numpy as np
import pandas as pd
import pyarrow as pa
from sklearn.exceptions import NotFittedError

from rattus_dist import progress
from rattus_dist.display.action_views import (
    action_table,
    action_text,
    gains_beside_model,
    kept_text,
)
from rattus_dist.display.notebook import as_plain_html
from rattus_dist.engines.base import RowFunction, Table
from rattus_dist.engines.threads import thread_count
from rattus_dist.errors import DataError, ModelFileError, ParameterError, listing, warn
from rattus_dist.evaluation.audience import own_audience
from rattus_dist.evaluation.model_rows import model_rows
from rattus_dist.evaluation.policy import Policy, measuring, plain_amounts, prices_of
from rattus_dist.evaluation.prices import Amount, Prices
from rattus_dist.evaluation.rows import share_text
from rattus_dist.evaluation.valuation import gains_table, value_choice
from rattus_dist.files.source import Needs
from rattus_dist.files.storage import Location, PathLike
from rattus_dist.formatting import records, significant
from rattus_dist.inference.estimation import critical_value
from rattus_dist.kernels.compiled import Array
from rattus_dist.models.action_tree import ActionTree, actions_under, splits_of
from rattus_dist.models.action_tree_file import deserialise_tree, serialise_tree
from rattus_dist.models.base import Model
from rattus_dist.models.dose import require_arms
from rattus_dist.models.holder import HoldsModel, file_of, model_of
from rattus_dist.models.opening import saved_content
from rattus_dist.models.wrapped import inner_model
from rattus_dist.parameters import UP_TO_ONE, check, whole
from rattus_dist.policy_trees.candidates import MOST_LEVELS
from rattus_dist.policy_trees.fitting import Growth, fit_action_tree
from rattus_dist.policy_trees.measuring import listed_by_leaf, tree_actions, warn_of_unmeasured
from rattus_dist.reading.binning import Binning
from rattus_dist.tables.dispatch import as_table
from rattus_dist.tables.scoring import feature_columns

_ALLOWED = {
    "max_depth": whole(1, 6),
    "alpha": UP_TO_ONE,
    "train_frac": UP_TO_ONE,
    "min_samples_leaf": whole(1),
}
_USUAL = Growth()


class PolicyTree:
    """A few conditions, and an action for each, with the largest net gain.

    Parameters
    ----------
    policy : the values, the costs and any budget, which is for the table given to `fit`
    max_depth : most conditions for a row. At 2 every tree is tried; deeper ones look two ahead
    alpha : a split needs a p-value below this, allowing for the search. 1 keeps every split
    train_frac : share of the rows that chooses the rule; the rest measures it
    min_samples_leaf : fewest of those choosing rows in a leaf
    """

    _tree: ActionTree
    _model_file: bytes
    # Those given to `fit`, if the rule is for another outcome than the model's.
    _outcome: str | None = None
    _outcome_values: Sequence[Amount] | None = None

    def __init__(
        self,
        policy: Policy | None = None,
        max_depth: int = _USUAL.max_depth,
        *,
        alpha: float = _USUAL.alpha,
        train_frac: float = _USUAL.train_frac,
        min_samples_leaf: int = _USUAL.min_samples_leaf,
    ) -> None:
        self.policy, self.max_depth, self.alpha = policy, max_depth, alpha
        self.train_frac, self.min_samples_leaf = train_frac, min_samples_leaf

    def _growth(self) -> Growth:
        for name, allowed in _ALLOWED.items():
            check(name, getattr(self, name), allowed)
        if not isinstance(self.policy, Policy | None):
            raise ParameterError(f"policy must be a Policy; got {type(self.policy).__name__}.")
        if self.policy is not None and self.policy.limits:
            raise ParameterError("A short rule cannot keep limits. Use the policy's own list.")
        return Growth(*(getattr(self, name) for name in Growth._fields))

    def fit(
        self,
        model: HoldsModel,
        data: Any,
        y: Any = None,
        treatment: Any = None,
        *,
        features: Sequence[str] | None = None,
        outcome_value: Any = None,
        **columns: Any,
    ) -> Self:
        """`data` is an experiment, perhaps the model's own. See `Policy.evaluate` for the rest.

        `features` are those of the model's that the rule may name.
        """
        growth, fitted, (inner, steps) = self._growth(), model_of(model), inner_model(model)
        require_arms(fitted, "A PolicyTree")
        if steps:
            raise ParameterError("A rule reads the table's own columns, so fit the model on those.")
        names = fitted.binning.names
        features = [features] if isinstance(features, str) else features
        if features is not None and not (len(features) and set(features) <= set(names)):
            raise ParameterError(
                f"features must be some of the model's, {listing(names)}; got {listing(features)}."
            )
        prices = measuring(prices_of(self.policy or Policy(), fitted), fitted, y, outcome_value)
        given = {"outcome": y, "treatment": treatment} | columns
        asked, threads = [prices.columns], thread_count(inner.n_jobs)
        with (
            model_rows([fitted], data, threads, given, asked, codes=True, holds_out=True) as rows,
            own_audience(rows, prices) as audience,
        ):
            tree = fit_action_tree(rows, audience, prices, growth, threads, features)
            warn_of_unmeasured(tree.root, rows, audience, prices)
        main = fitted.binning.features[fitted.feature_facts()["evidence"].argmax()]
        if len(main.levels) > 2 * MOST_LEVELS:
            warn(
                f"The model goes most by {main.name!r}, of whose levels a rule can name only the "
                f"{MOST_LEVELS - 1} commonest. Export the model itself, or group the levels."
            )
        self._outcome = y if isinstance(y, str) else None
        self._outcome_values = None if outcome_value is None else prices.measured_values
        return with_tree(self, tree, file_of(inner))

    @property
    def _fitted(self) -> ActionTree:
        if "_tree" not in vars(self):
            raise NotFittedError("This PolicyTree is not fitted; call fit first.")
        return self._tree

    @property
    def _prices(self) -> Prices:
        return prices_of(self.policy or Policy(), self._fitted.model)

    def leaf_table(self, alpha: float = 0.10) -> pd.DataFrame:
        """By leaf: its `rule` in Spark SQL, its `description`, `action`, `rows` and `cost`.

        `gain`, `se`, `lower` and `upper` are net and per row, over treating no one.
        """
        return action_table(self._fitted, alpha)

    @property
    def gains_(self) -> pd.DataFrame:
        """The net gain per row of the rule and of the model, and the share that the rule keeps."""
        return gains_beside_model(self._fitted, 0.10)

    def assign(self, df: Any) -> Any:
        """`df` with `action`. It needs only the features that the rule names.

        If a budget counts a discount or an outcome, it needs all of the model's.
        """
        tree, prices = self._fitted, self._prices
        model, used = tree.model, sorted({split.feature for split in splits_of(tree.root)})
        if prices.budget is not None and prices.has_outlays:  # Only the model can foresee those.
            used = list(range(len(model.binning.features)))
        else:
            prices = Prices((), (), prices.costs, prices.budget)
        costs = {} if prices.budget is None else prices.needs
        features = [model.binning.features[j] for j in used]
        table = as_table(df, -1, Needs.to_score(features, prices=costs))
        by_name = model.has_names and table.has_names
        every = model.binning.names if by_name else feature_columns(model, table, costs)
        table.require(names := [every[j] for j in used])
        table.read_labels(name for name, feature in zip(names, features) if feature.kind == "text")
        actions = partial(_actions, tree, used, names)
        function = RowFunction(tuple(names or table.columns[:1]), ("action",), "float64", actions)
        if prices.budget is not None:
            _require_budget(table, function, model, prices)
        return table.to_frame(replace(function, labels={"action": model.arms.values}))

    def evaluate(
        self,
        data: Any,
        y: Any = None,
        treatment: Any = None,
        *,
        alpha: float = 0.10,
        outcome_value: Any = None,
        **columns: Any,
    ) -> pd.DataFrame:
        """As `Policy.evaluate` gives, with a last line for the gain over the model's choices."""
        critical_value(alpha)
        tree, y = self._fitted, self._outcome if y is None else y
        if (
            outcome_value is None
            and self._outcome_values
            and (not isinstance(y, str) or y == self._outcome)
        ):
            outcome_value = dict(zip(tree.model.arms.values, self._outcome_values))
        given = {"outcome": y, "treatment": treatment} | columns
        prices = measuring(self._prices, tree.model, y, outcome_value)
        with (
            model_rows(
                [tree.model], data, -1, given, [prices.columns], codes=True, judges=True
            ) as rows,
            own_audience(rows, prices) as audience,
        ):
            is_same = not rows.is_other_outcome or y == self._outcome
            if seen := tree.training_rows.share_of(rows.profile.outcome.marks, is_same):
                raise DataError(
                    f"The rule was fitted on {share_text(seen)} of these rows, which would flatter "
                    "it. Use new rows, or gains_, which is of the rows that did not choose it."
                )
            if prices.budget is not None:  # The model gets as much to spend as the rule does here.
                cost = float(listed_by_leaf(tree.root, audience, prices)[:, 1].sum())
                if problem := _overspending(cost, prices.budget):
                    warn(problem)
                prices = replace(prices, budget=cost)
            actions = (
                partial(tree_actions, tree.root, scanned.fields) for scanned in (rows, audience)
            )
            of_rule, of_model = value_choice(rows, audience, prices, *actions)
        return gains_table(rows, of_rule, alpha, of_model.policy)

    def to_sql(self, table: str, dialect: str = "spark") -> str:
        """A SELECT that gives what `assign` gives. The tested dialects are as for a model."""
        from rattus_dist.exporting.sql_model import action_sql  # sqlglot is slow to import.

        return action_sql(self._fitted, table, dialect)

    def _file(self) -> bytes:
        prices = self._prices
        parameters: dict[str, Any] = {
            "values": prices.values,
            "costs": prices.costs,
            "budget": prices.budget,
        }
        parameters |= {"outcome": self._outcome, "outcome_values": self._outcome_values}
        if self.policy is not None and self.policy.worth is not None:
            parameters["worth"] = plain_amounts(self.policy.worth, self._fitted.model)
        return serialise_tree(self._fitted, parameters | self._growth()._asdict(), self._model_file)

    def save(
        self, filepath: PathLike | IO[bytes], storage_options: Mapping[str, Any] | None = None
    ) -> None:
        """Write it, with its model, for `rattus_dist.load`."""
        if hasattr(filepath, "write"):
            filepath.write(self._file())
        else:
            Location.from_url(filepath, storage_options).write(self._file())

    @classmethod
    def load(
        cls, filepath: PathLike | IO[bytes], storage_options: Mapping[str, Any] | None = None
    ) -> "PolicyTree":
        """`rattus_dist.load`, for a rule."""
        return rule_from(*saved_content(filepath, storage_options))

    def __getstate__(self) -> dict[str, Any]:
        return {"_file": self._file()} if "_tree" in vars(self) else dict(vars(self))

    def __setstate__(self, state: dict[str, Any]) -> None:
        attributes = (
            vars(rule_from(state["_file"], "The pickled rule")) if "_file" in state else state
        )
        vars(self).update(attributes)

    def __repr__(self) -> str:
        title = f"PolicyTree({self.policy!r}, max_depth={self.max_depth})"
        return f"{title}\n{action_text(self._tree)}" if "_tree" in vars(self) else title

    def _repr_html_(self) -> str | None:
        if "_tree" not in vars(self):
            return None
        table = self.leaf_table().drop(columns=["leaf", "rule"])
        rows = table.to_html(index=False, float_format=significant, border=0)
        return as_plain_html(f"{rows}<p>{escape(kept_text(self._tree))}</p>")


def _actions(
    tree: ActionTree, used: Sequence[int], names: Sequence[str], batch: pa.RecordBatch
) -> Array:
    codes = np.zeros((max(used, default=0) + 1, len(batch)), np.uint8)
    binning = Binning(tuple(tree.model.binning.features[j] for j in used))
    codes[used] = binning.encode(batch, names)[: len(used)]
    return actions_under(tree.root, codes)[:, None].astype(float)


def _costs(
    function: RowFunction, model: Model, prices: Prices, batches: Iterator[pa.RecordBatch]
) -> Iterator[float]:
    for batch in batches:
        amounts = prices.of_batch(batch)
        if prices.has_outlays:
            amounts = prices.amounts(model, batch, model.binning.encode(batch, function.needs))
        yield prices.paid(amounts, function(batch)[:, 0].astype(np.int64)).sum()


def _require_budget(table: Table, function: RowFunction, model: Model, prices: Prices) -> None:
    table.require(prices.names)
    with (
        progress.job(),
        table.scan(list(dict.fromkeys([*function.needs, *prices.names]))) as batches,
    ):
        cost = sum(
            batches.map(partial(_costs, function, model, prices)).collect("Adding up the cost")
        )
    if problem := _overspending(cost, prices.budget):
        raise DataError(f"{problem} Fit it again with a budget that is scaled to that table.")


def _overspending(cost: float, budget: float | None) -> str | None:
    if budget is None or cost <= budget * (1 + 1e-9):
        return None
    return (
        f"On this table the rule costs {cost:,.10g}, over the budget of {budget:,.10g}, which was "
        "met on the table given to fit."
    )


def rule_facts(rule: PolicyTree) -> dict[str, Any]:
    gains = rule.gains_.rename_axis("of").reset_index()
    return {
        "estimator": "policy tree",
        "leaves": records(rule.leaf_table()),
        "gains": records(gains),
    }


def with_tree(rule: PolicyTree, tree: ActionTree, model_file: bytes) -> Any:
    rule._tree, rule._model_file = tree, model_file
    return rule


def rule_from(content: bytes, name: str) -> PolicyTree:
    tree, parameters, model_file = deserialise_tree(content, name)
    try:
        arms = tree.model.arms.values
        values, costs = (parameters.pop(k) for k in ("values", "costs"))
        by_arm = dict(zip(arms, values, strict=True)), dict(zip(arms[1:], costs, strict=True))
        values, costs = (
            amounts if len({*amounts.values()}) > 1 else amounts[arms[1]] for amounts in by_arm
        )
        measured = parameters.pop("outcome"), parameters.pop("outcome_values")
        worth, budget = parameters.pop("worth", None), parameters.pop("budget")
        rule = PolicyTree(
            Policy(1.0 if worth else values, costs, budget, worth=worth), **parameters
        )
        rule._outcome, rule._outcome_values = measured
        rule._growth()
    except (KeyError, TypeError, ValueError) as error:
        raise ModelFileError(f"{name} is damaged: its parameters are wrong ({error}).") from None
    return with_tree(rule, tree, model_file)
