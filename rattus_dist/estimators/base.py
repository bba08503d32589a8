"""What all estimators share: fitting, scoring, inspecting and saving."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from functools import partial
from importlib import import_module
from typing import IO, Any, ClassVar, Self, TypeVar

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.utils.metadata_routing import UNUSED

from rattus_dist.display.notebook import model_html
from rattus_dist.display.summary import trimming_text
from rattus_dist.engines.base import Table
from rattus_dist.errors import ModelFileError, ParameterError, listing, warn
from rattus_dist.estimators.leaks import fit_without_leaks
from rattus_dist.evaluation.assigning import (
    assignment,
    assignment_sql,
    require_decision_inputs,
    saved_targeting,
)
from rattus_dist.exporting.onnx_model import onnx_model
from rattus_dist.files.source import Needs
from rattus_dist.files.storage import Location, PathLike
from rattus_dist.kernels.compiled import Array
from rattus_dist.models.base import Model, OfCodes
from rattus_dist.models.disclosure import without_small_levels
from rattus_dist.models.holder import HoldsModel, file_of, model_of
from rattus_dist.models.model_file import deserialise
from rattus_dist.models.opening import open_model
from rattus_dist.parameters import (
    PARAMETERS,
    check_parameters,
    seed_from,
    warn_about_parameters,
)
from rattus_dist.reading.logged_chances import with_logged_chances
from rattus_dist.reading.roles import Roles, bind, checked_control, for_fit, read_indexed
from rattus_dist.tables.dispatch import as_table
from rattus_dist.tables.scoring import (
    contrast_shape,
    explanation_names,
    explanations,
    frame_columns,
    held_out,
    output_names,
    row_function,
    side_by_side,
    stems_of,
    table_for,
)

_FEW_ROWS = 2048
Estimator = TypeVar("Estimator", bound="HonestEstimator")


class HonestEstimator(BaseEstimator, HoldsModel):
    __metadata_request__fit: ClassVar = {"treatment": True, "features": UNUSED}
    __metadata_request__score: ClassVar = {"treatment": True}

    _kind: ClassVar[str]
    _treatment_word: ClassVar[str] = "treatment"
    _estimator_type = "regressor"  # Of the effect. `partial_dependence` takes no other kind.
    estimate_propensity: bool | str = "auto"  # For pickles of release 0.1.0.

    def _store(self, arguments: Mapping[str, Any]) -> None:
        """Keep the constructor's arguments unchanged, as scikit-learn requires."""
        self.__dict__.update({name: arguments[name] for name in arguments if name in PARAMETERS})

    def _fit_model(self, table: Table, roles: Roles, params: Mapping[str, Any], seed: int) -> Model:
        raise NotImplementedError

    def fit(
        self,
        X: Any,
        y: Any,
        treatment: Any = None,
        *,
        features: Sequence[str] | None = None,
        id_col: Any = None,
        sample_weight: Any = None,
        propensity: Any = None,
        baseline: Any = None,
        cluster: Any = None,
        strata: Any = None,
        event: Any = None,
        received: Any = None,
    ) -> Self:
        """Fit where the table lives. Each argument after `X` is a column's name or an array.

        Parameters
        ----------
        X : array, path, or pandas, Arrow, Dask or Spark table
        y : the outcome. The ensemble also takes a list of names, or a frame of several
        treatment : each row's arm
        features : the columns to split on; by default all that play no other part
        id_col : an id per row, which saves a shuffle. Rows that share one are a cluster
        sample_weight : a weight per row
        propensity : the probability of treatment; for more arms, one column per arm, in the
            order of `arms_` or as a dict by arm
        baseline : a prediction of the control outcome, to subtract from `y`
        cluster : the customer or household, where it has several rows
        strata : one or more columns, such as the wave or the store, within each value of which the
            arms were drawn at random. An empty list says that there are none
        event : if `y` is a time, 1 where it ended and 0 where it still ran. It needs a `horizon`
        received : who took up the offer that the treatment is, or how much. The effect is of that
        """
        if y is None or treatment is None:
            word = self._treatment_word
            raise ParameterError(
                f"fit needs y and {word}. In a Pipeline or a search, turn on scikit-learn's "
                f"enable_metadata_routing and pass {word}= to its fit."
            )
        given = {
            "outcome": y,
            "treatment": treatment,
            "id_col": id_col,
            "sample_weight": sample_weight,
            "baseline": baseline,
            "cluster": cluster,
            "propensity": propensity,
            "strata": strata,
            "event": event,
            "received": received,
        }
        return fit_bound(self, *bound_for_fit(self, X, features, given), features is None)

    def __sklearn_is_fitted__(self) -> bool:
        return "_fitted" in vars(self)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.categorical = tags.input_tags.string = True
        tags.target_tags.required = tags.input_tags.sparse = True
        tags.estimator_type = self._estimator_type
        tags.regressor_tags = import_module("sklearn.utils").RegressorTags(poor_score=True)
        return tags

    @property
    def _model(self) -> Model:
        """Whose effects it gives first."""
        return model_of(self).outputs[0]

    def _table(self, X: Any, **given: Any) -> Table:
        return table_for(self._model, X, self.n_jobs, **given)

    def _scored(
        self,
        X: Any,
        of_codes: OfCodes,
        names: tuple[str, ...],
        shape: tuple[int, ...],
        dtype: str = "float64",
    ) -> Any:
        binning = self._model.binning
        if (
            type(X) is np.ndarray
            and X.dtype.kind in "fi"
            and X.shape[1:] == (len(binning.features),)
            and len(X) <= _FEW_ROWS
            and (codes := binning.encode_matrix(X)) is not None
        ):
            return of_codes(codes).reshape(len(X), *shape)
        table = self._table(X)
        return table.to_array(row_function(self._model, table, of_codes, names, shape, dtype))

    def _for_outputs(
        self, X: Any, functions: Sequence[OfCodes], ends: Sequence[str] = ("",)
    ) -> Any:
        """One function for each outcome, which gives a column for each effect and end."""
        model = self._model
        names = (output_names(model, stem, ends) for stem in stems_of(model))
        shape = (*[len(functions)] * (len(functions) > 1), *contrast_shape(model))
        of_codes = partial(side_by_side, functions) if functions[1:] else functions[0]
        return self._scored(X, of_codes, sum(names, ()), shape + (len(ends),) * (len(ends) > 1))

    def _scored_bounds(self, X: Any, *with_bounds: OfCodes) -> Any:
        functions = [partial(_bounds_only, function) for function in with_bounds]
        return self._for_outputs(X, functions, ("_lower", "_upper"))

    def predict(self, X: Any) -> Any:
        """The effect for each row: (n,), or (n, K-1) for K arms. Several outcomes add an axis.

        A Dask input gives a lazy Dask array, and a Spark input a DataFrame with columns added.
        """
        return self._for_outputs(X, [model.predict for model in self._model.outputs])

    def predict_frame(
        self, df: Any, interval: float | bool | None = None, *, kind: str | None = None
    ) -> Any:
        """`df`, of its own kind and lazy if it is, with `uplift` added, or `uplift_<arm>`.

        `interval` adds `_lower` and `_upper`. It is a confidence such as 0.9, which True stands
        for; below 0.5 it is read as the `alpha` of `predict_interval`. A forest needs its `kind`.
        """
        model, table = self._model.with_interval_kind(kind), self._table(df)
        return table.to_frame(row_function(model, table, *frame_columns(model, interval)))

    def assign(
        self,
        df: Any,
        interval: float | bool | None = None,
        *,
        kind: str | None = None,
        seed: int | None = None,
    ) -> Any:
        """`predict_frame`, with the `action` and `expected_gain` of the model's saved decision.

        The table that it was made for gets that list. Any other keeps within the budget.
        If the decision explores, another `seed` draws anew.
        """
        model = model_of(self).with_interval_kind(kind)
        if (targeting := saved_targeting(model, seed=seed)) is None:
            raise ParameterError("This model has no decision. Use decide, or Policy.assign.")
        table = self._table(df, id_col=targeting.id_col, prices=targeting.prices.needs)
        require_decision_inputs(model, table)
        return table.to_frame(assignment(targeting, model, table, interval))

    def effect(self, X: Any, T0: Any = None, T1: Any = None) -> Any:
        """The effect of arm `T1` against arm `T0`, (n,): labels, or else positions in `arms_`.

        They default to the arms 0 and 1 or, without those, to control and the first treated arm.
        """
        T0, T1 = self._model.arms.pair(T0, T1)
        return self._scored(X, partial(_difference, self._model, T0, T1), ("effect",), ())

    def effect_interval(
        self,
        X: Any,
        T0: Any = None,
        T1: Any = None,
        alpha: float = 0.10,
        *,
        kind: str | None = None,
    ) -> Any:
        """(n, 2): an interval for `effect`, of the kind that `predict_interval` gives."""
        model = self._model.with_interval_kind(kind)
        bounds = model.pair_bounds(*model.arms.pair(T0, T1), alpha)
        return self._scored(X, bounds, ("effect_lower", "effect_upper"), (2,))

    def explain(self, df: Any, keep: Sequence[str] = ()) -> Any:
        """Each row's Shapley contributions, which add up to its prediction, in `df`'s own kind.

        The columns are `average`, one for each feature and, for an ensemble, `baseline`. With more
        arms each ends in `_<arm>`. They follow the columns to `keep`, such as an id.
        """
        table, names = self._table(df), explanation_names(self._model)
        table.require(keep := [keep] if isinstance(keep, str) else list(keep))
        if shared := [name for name in keep if name in names]:
            raise ParameterError(f"{listing(shared)} is the name of a contribution; keep others.")
        function = row_function(self._model, table, partial(explanations, self._model), names)
        return table.to_frame(replace(function, keeps=tuple(keep)))

    def predict_propensity(self, X: Any) -> Any:
        """Each row's chance of each of `arms_`, (n, K), if the model estimated that."""
        if (propensity := self._model.propensity) is None:
            raise ParameterError(
                "This model has estimated no propensity; fit it with estimate_propensity=True."
            )
        names = tuple(f"propensity_{arm}" for arm in self.arms_)
        return self._scored(X, propensity.by_row, names, (len(names),))

    def _emse(self, table: Table, roles: Roles) -> float:
        raise NotImplementedError

    def score(
        self,
        X: Any,
        y: Any,
        treatment: Any = None,
        sample_weight: Any = None,
        propensity: Any = None,
    ) -> float:
        """The paper's honest -EMSE on these rows. Higher is better.

        A forest gives the mean over its trees. An ensemble's leaves are its deciles.
        """
        weights = {"sample_weight": sample_weight, "propensity": propensity}
        return self._emse(*self._held_out(X, y, treatment, **weights))

    def _held_out(self, X: Any, y: Any, treatment: Any, **weights: Any) -> tuple[Table, Roles]:
        if treatment is None:
            raise ParameterError(
                "score needs the treatment; in a search, turn on metadata routing."
            )
        given = {role: value for role, value in weights.items() if value is not None}
        given |= {"outcome": y, "treatment": treatment, "id_col": None, "cluster": None}
        return held_out([model_of(self)], X, self.n_jobs, **given)

    def average_effect(self, alpha: float = 0.10) -> pd.DataFrame:
        """The effect over all training rows, with its interval: a row per outcome and arm."""
        if len(outputs := self._model.outputs) == 1:
            return outputs[0].average_effect(alpha)
        return pd.concat(
            {one.label: one.average_effect(alpha) for one in outputs}, names=["outcome"]
        )

    @property
    def arms_(self) -> list[Any]:
        """The arms' labels, control first."""
        return list(self._model.arms.values)

    @property
    def n_features_in_(self) -> int:
        return len(self._model.binning.features)

    @property
    def feature_names_in_(self) -> Array:
        if not self._model.has_names:
            raise AttributeError("The model was fitted on an array, which has no feature names.")
        return np.array(self._model.binning.names, object)

    @property
    def categorical_features_(self) -> list[int]:
        return np.flatnonzero(self._model.binning.is_categorical).tolist()

    @property
    def n_samples_(self) -> int:
        """The rows that the fit used."""
        return self._model.n_rows

    @property
    def n_trimmed_(self) -> int:
        """The rows that were dropped for an extreme propensity."""
        return self._model.n_trimmed

    @property
    def seed_(self) -> int:
        """The seed that was used, also when `random_state` is None."""
        return self._model.seed

    def save(
        self, filepath: PathLike | IO[bytes], storage_options: Mapping[str, Any] | None = None
    ) -> None:
        """Write the model, atomically, to a path or an fsspec URL; or to a binary file."""
        if hasattr(filepath, "write"):
            filepath.write(file_of(self))
        else:
            Location.from_url(filepath, storage_options).write(file_of(self))

    def to_onnx(self, missing_text: str = "") -> Any:
        """An `onnx.ModelProto` with an input for each feature, and `predict` as its one output.

        Text is a string, in which `missing_text` stands for a missing value. All else is a double,
        with NaN for missing, and times in microseconds since 1970.
        """
        return onnx_model(self._model, missing_text)

    def to_sql(
        self,
        table: str,
        dialect: str = "spark",
        *,
        actions: bool = True,
        id_col: str | None = None,
        seed: int | None = None,
    ) -> str:
        """A SELECT that gives what `predict_frame` gives, for the `table` of that name.

        With a saved decision it gives what `assign` gives, unless `actions` is False. The dialect
        is "spark", "duckdb" or "postgres".
        """
        model = model_of(self)
        if actions and (targeting := saved_targeting(model, seed=seed)) is not None:
            targeting = replace(targeting, id_col=id_col or targeting.id_col)
            return assignment_sql(targeting, model, table, dialect)
        from rattus_dist.exporting.sql_model import model_sql  # sqlglot is slow to import.

        return model_sql(model, table, dialect)

    @classmethod
    def load(
        cls, filepath: PathLike | IO[bytes], storage_options: Mapping[str, Any] | None = None
    ) -> Self:
        """`rattus_dist.load`, for a model of this class."""
        model, parameters, name = open_model(filepath, storage_options)
        if model.kind != cls._kind:
            raise ModelFileError(f"{filepath} holds a {model.class_name}.")
        return restored(cls, model, parameters, name)

    def __getstate__(self) -> dict[str, Any]:
        """A pickle holds the model's file, which every later release opens."""
        state = dict(super().__getstate__())
        if state.pop("_fitted", None) is not None:
            state["_file"] = file_of(self)
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        if "_file" in state:
            state["_fitted"] = deserialise(state.pop("_file"), "The pickled model")[0]
        super().__setstate__(state)

    def _repr_mimebundle_(self, **options: Any) -> dict[str, str]:
        if not self.__sklearn_is_fitted__():
            return super()._repr_mimebundle_(**options)
        return {"text/plain": repr(self), "text/html": self._repr_html_()}

    @property
    def _repr_html_(self) -> Callable[[], str]:
        if not self.__sklearn_is_fitted__():
            return super()._repr_html_
        return partial(model_html, self)


def needs_to_fit(
    estimator: HonestEstimator,
    features: Sequence[str] | None,
    given: Mapping[str, Any],
    prices: Collection[str] = (),
) -> Needs:
    categorical, is_dose = estimator.get_params()["categorical_features"], estimator._kind == "dose"
    return Needs.to_fit(features, categorical, is_dose, prices=prices, **given)


def bound_for_fit(
    estimator: HonestEstimator,
    data: Any,
    features: Sequence[str] | None,
    given: Mapping[str, Any],
    prices: Collection[str] = (),
) -> tuple[Table, Roles]:
    """The table and its columns' roles, which may take a scan for any logged chances."""
    check_parameters(params := estimator.get_params(deep=False))
    if params["estimate_propensity"] not in ("auto", False) and given.get("propensity") is not None:
        raise ParameterError("Pass propensity or set estimate_propensity=True, but not both.")
    warn_about_parameters(params)
    table = as_table(data, estimator.n_jobs, needs_to_fit(estimator, features, given, prices))
    table, roles = bind(table, features, **given)
    if not roles.propensity and params["estimate_propensity"] in ("auto", False):
        read_indexed(table, roles)
        roles = replace(roles, is_dose=estimator._kind == "dose")
        roles = with_logged_chances(table, roles, chose_features=features is not None)
    return table, for_fit(table, roles, params)


def fit_bound(
    estimator: Estimator,
    table: Table,
    roles: Roles,
    offers_all: bool,
    most_cross_fitted_rows: int = 0,
) -> Estimator:
    """`fit`, once the roles are known. `offers_all` says that no one chose the features.

    An ensemble of up to so many rows also gets its `stand_ins`.
    """
    params = estimator.get_params(deep=False) | {"most_cross_fitted_rows": most_cross_fitted_rows}
    seed = seed_from(params["random_state"])
    if not roles.is_dose:
        params["control"] = checked_control(table, roles, params["control"])
    model = fit_without_leaks(
        partial(estimator._fit_model, params=params, seed=seed),
        table,
        roles,
        offers_all=offers_all and table.has_names,
        estimates_propensity=params["estimate_propensity"] not in ("auto", False),
    )
    estimator._fitted = without_small_levels(model)
    if text := trimming_text(estimator._fitted):
        warn(text)
    return estimator


def restored(
    kind: type[Estimator], model: Model, parameters: dict[str, Any], name: str
) -> Estimator:
    """A fitted estimator, from what the file of that name held."""
    parameters.pop("store_bootstrap_indices", None)  # Forests of formats 1 to 5 list it.
    try:
        estimator = kind(**parameters)
        check_parameters(parameters)
    except (TypeError, ParameterError) as error:
        raise ModelFileError(f"{name} is damaged or from a later release: {error}") from None
    estimator._fitted = model
    return estimator


def _bounds_only(with_bounds: OfCodes, codes: Array) -> Array:
    values = with_bounds(codes)
    return np.delete(values, slice(0, None, 3), axis=1)


def _difference(model: Model, reference: int, treated: int, codes: Array) -> Array:
    means = np.pad(model.predict_versus_control(codes), ((0, 0), (1, 0)))
    return means[:, [treated]] - means[:, [reference]]
