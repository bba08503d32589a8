"""What the tree and the forest share: fitting, scoring, inspecting and saving."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import IO, Any, ClassVar, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.exceptions import NotFittedError
from sklearn.utils.metadata_routing import UNUSED

from rattus_dist.compiled import Array
from rattus_dist.engine.base import Table
from rattus_dist.engine.dispatch import as_table
from rattus_dist.errors import ModelFileError, ParameterError
from rattus_dist.estimators.fitting import fit_model
from rattus_dist.estimators.model_file import serialise
from rattus_dist.estimators.parameters import (
    PARAMETERS,
    check_parameters,
    seed_from,
    warn_about_parameters,
)
from rattus_dist.estimators.scoring import contrast_shape, held_out, output_names, row_function
from rattus_dist.evaluation.emse import trees_emse
from rattus_dist.files.source import Needs
from rattus_dist.files.storage import Location, PathLike
from rattus_dist.inference.model import Model
from rattus_dist.inference.resampling import Resampling
from rattus_dist.reading.roles import Roles, bind, categorical_names

_FEW_ROWS = 2048


class HonestEstimator(BaseEstimator):
    __metadata_request__fit: ClassVar = {"treatment": True, "features": UNUSED}
    __metadata_request__score: ClassVar = {"treatment": True}

    n_jobs: int | None
    _fitted: Model

    def _store(self, arguments: Mapping[str, Any]) -> None:
        """Keep the constructor's arguments unchanged, as scikit-learn requires."""
        self.__dict__.update({name: arguments[name] for name in arguments if name in PARAMETERS})

    def _resampling(self, seed: int) -> Resampling:
        raise NotImplementedError

    def _with_bounds(self, alpha: float) -> Callable[[Array], Array]:
        """A function from codes to (rows, contrasts * 3): effect, lower and upper."""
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
    ) -> Self:
        """Fit where the table lives. Each argument after `X` is a column's name or an array.

        Parameters
        ----------
        X : array, path, or pandas, Arrow, Dask or Spark table
        y : the outcome
        treatment : each row's arm
        features : the columns to split on; by default all that play no other part
        id_col : a unique id per row, which saves a shuffle
        sample_weight : a weight per row
        propensity : the probability of treatment; for more arms, one column per arm, in the
            order of `arms_` or as a dict by arm
        baseline : a prediction of the control outcome, to subtract from `y`
        cluster : the customer or household, where it has several rows
        """
        params = self.get_params(deep=False)
        check_parameters(params)
        if y is None or treatment is None:
            raise ParameterError(
                "fit needs y and treatment. In a Pipeline or a search, turn on scikit-learn's "
                "enable_metadata_routing and pass treatment= to its fit."
            )
        warn_about_parameters(params)
        given = {
            "outcome": y,
            "treatment": treatment,
            "id_col": id_col,
            "sample_weight": sample_weight,
            "baseline": baseline,
            "cluster": cluster,
            "propensity": propensity,
        }
        table, roles = bind(
            as_table(
                X, self.n_jobs, Needs.to_fit(features, params["categorical_features"], **given)
            ),
            features,
            trim=float(params["propensity_trim"]),
            **given,
        )
        categorical = categorical_names(params["categorical_features"], roles.features)
        resampling = self._resampling(seed_from(params["random_state"]))
        self._fitted = fit_model(table, replace(roles, categorical=categorical), params, resampling)
        return self

    def __sklearn_is_fitted__(self) -> bool:
        return "_fitted" in vars(self)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.categorical = tags.input_tags.string = True
        tags.target_tags.required = True
        return tags

    @property
    def _model(self) -> Model:
        if not self.__sklearn_is_fitted__():
            raise NotFittedError(f"This {type(self).__name__} is not fitted; call fit first.")
        return self._fitted

    def _table(self, X: Any, **given: Any) -> Table:
        return as_table(X, self.n_jobs, Needs.to_score(self._model.binning.features, **given))

    def _scored(
        self,
        X: Any,
        of_codes: Callable[[Array], Array],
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

    def _scored_bounds(self, X: Any, with_bounds: Callable[[Array], Array]) -> Any:
        names = output_names(self._model, "uplift", ("_lower", "_upper"))
        shape = (*contrast_shape(self._model), 2)
        return self._scored(X, partial(_bounds_only, with_bounds), names, shape)

    def predict(self, X: Any) -> Any:
        """The effect for each row: (n,), or (n, K-1) for K arms.

        A Dask input gives a lazy Dask array, and a Spark input a DataFrame with columns added.
        """
        model = self._model
        return self._scored(X, model.predict, output_names(model, "uplift"), contrast_shape(model))

    def predict_frame(self, df: Any, interval: float | bool | None = None) -> Any:
        """`df`, of its own kind and lazy if it is, with `uplift` added, or `uplift_<arm>`.

        `interval` adds `_lower` and `_upper`. It is a level such as 0.9, which True stands for;
        below 0.5 it is read as the `alpha` of `predict_interval`.
        """
        table = self._table(df)
        return table.to_frame(row_function(self._model, table, *self._frame_columns(interval)))

    def _frame_columns(
        self, interval: float | bool | None
    ) -> tuple[Callable[[Array], Array], tuple[str, ...]]:
        if interval is None or interval is False:
            return self._model.predict, output_names(self._model, "uplift")
        level = 0.9 if interval is True else interval
        if not (isinstance(level, float) and 0 < level < 1):
            raise ParameterError(f"interval must be a level such as 0.9; got {interval!r}.")
        names = output_names(self._model, "uplift", ("", "_lower", "_upper"))
        return self._with_bounds(level if level < 0.5 else alpha_of(level)), names

    def effect(self, X: Any, T0: Any = 0, T1: Any = 1) -> Any:
        """The effect of arm `T1` against arm `T0`, (n,): labels, or else positions in `arms_`."""
        arms = self._model.arms
        are_positions = all(isinstance(arm, int) and 0 <= arm < len(arms) for arm in (T0, T1))
        if not are_positions or None not in (arms.find(T0), arms.find(T1)):
            T0, T1 = arms.position(T0), arms.position(T1)
        return self._scored(X, partial(_difference, self._model, T0, T1), ("effect",), ())

    def score(
        self,
        X: Any,
        y: Any,
        treatment: Any = None,
        sample_weight: Any = None,
        propensity: Any = None,
    ) -> float:
        """The paper's honest -EMSE on these rows (a forest's mean). Higher is better."""
        weights = {"sample_weight": sample_weight, "propensity": propensity}
        return trees_emse(self._model, *self._held_out(X, y, treatment, **weights))

    def _held_out(self, X: Any, y: Any, treatment: Any, **weights: Any) -> tuple[Table, Roles]:
        if treatment is None:
            raise ParameterError(
                "score needs the treatment; in a search, turn on metadata routing."
            )
        given = {role: value for role, value in weights.items() if value is not None}
        given |= {"outcome": y, "treatment": treatment, "id_col": None, "cluster": None}
        return held_out([self._model], X, self.n_jobs, **given)

    def average_effect(self, alpha: float = 0.10) -> pd.DataFrame:
        """The effect over all training rows, with its interval: a row per treated arm."""
        average = self._model.average
        lower, upper = average.interval(alpha)[0].T
        columns = {"effect": average.effect[0], "se": average.se[0], "lower": lower, "upper": upper}
        return pd.DataFrame(columns, pd.Index(self._model.arms.values[1:], name="arm"))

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
        return self._model.resampling.seed

    def _by_tree_and_feature(self, per_node: Array) -> Array:
        trees = self._model.trees
        totals = np.zeros((len(trees), self.n_features_in_), per_node.dtype)
        places = (trees.tree_of[trees.splits], trees.feature[trees.splits])
        np.add.at(totals, places, per_node[trees.splits])
        return totals

    @property
    def _usage(self) -> Array:
        return self._by_tree_and_feature(np.ones(len(self._model.trees.feature), np.int64))

    @property
    def feature_usage_(self) -> Array:
        """The number of splits on each feature, over all trees."""
        return self._usage.sum(axis=0)

    @property
    def feature_t2_mean_(self) -> Array:
        """The mean statistic of each feature's splits: t^2, or F for more arms; 0 without any."""
        totals = self._by_tree_and_feature(self._model.trees.statistic).sum(axis=0)
        return totals / self.feature_usage_.clip(1)

    feature_stat_mean_ = feature_t2_mean_

    @property
    def feature_importances_(self) -> Array:
        """Each feature's share of a tree's splits, averaged over the trees that have any."""
        usage = self._usage
        shares = (usage / usage.sum(axis=1, keepdims=True).clip(1)).sum(axis=0)
        return shares / (shares.sum() or 1)

    def _plain_parameters(self) -> dict[str, Any]:
        params = self.get_params(deep=False)
        if not isinstance(params["adjust"], str):
            params["adjust"] = None  # A regressor is code, and is needed only while fitting.
        if isinstance(params["random_state"], np.random.RandomState | np.random.Generator):
            params["random_state"] = self.seed_
        if params["categorical_features"] is not None:
            params["categorical_features"] = [_plain(one) for one in params["categorical_features"]]
        return {name: _plain(value) for name, value in params.items()}

    def _to_bytes(self) -> bytes:
        return serialise(self._model, self._plain_parameters())

    def save(
        self, filepath: PathLike | IO[bytes], storage_options: Mapping[str, Any] | None = None
    ) -> None:
        """Write the model, atomically, to a path or an fsspec URL; or to a binary file."""
        if hasattr(filepath, "write"):
            filepath.write(self._to_bytes())
        else:
            Location.of(filepath, storage_options).write(self._to_bytes())

    @classmethod
    def load(
        cls, filepath: PathLike | IO[bytes], storage_options: Mapping[str, Any] | None = None
    ) -> Self:
        """`rattus_dist.load`, for a model of this class."""
        from rattus_dist.estimators.loading import load

        estimator = load(filepath, storage_options)
        if not isinstance(estimator, cls):
            raise ModelFileError(f"{filepath} holds a {type(estimator).__name__}.")
        return estimator

    def _repr_mimebundle_(self, **options: Any) -> dict[str, str]:
        if not self.__sklearn_is_fitted__():
            return super()._repr_mimebundle_(**options)
        return {"text/plain": repr(self), "text/html": self._repr_html_()}

    @property
    def _repr_html_(self) -> Callable[[], str]:
        if not self.__sklearn_is_fitted__():
            return super()._repr_html_
        from rattus_dist.display.notebook import model_html

        return partial(model_html, self)


def alpha_of(level: float) -> float:
    """1 - 0.9 is not quite 0.1, and the two must give the same interval."""
    return round(1 - level, 15)


def _plain(value: Any) -> Any:
    return value.item() if isinstance(value, np.generic) else value


def _bounds_only(with_bounds: Callable[[Array], Array], codes: Array) -> Array:
    values = with_bounds(codes)
    return np.delete(values, slice(0, None, 3), axis=1)


def _difference(model: Model, reference: int, treated: int, codes: Array) -> Array:
    means = np.pad(model.predict_versus_control(codes), ((0, 0), (1, 0)))
    return means[:, [treated]] - means[:, [reference]]
