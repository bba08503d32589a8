"""The one way from an estimator to its model, for the layers that are given an estimator."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.exceptions import NotFittedError

from rattus_dist.errors import ParameterError
from rattus_dist.models.base import Model
from rattus_dist.models.model_file import serialise
from rattus_dist.models.saved_decision import SavedDecision
from rattus_dist.models.wrapped import inner_model
from rattus_dist.parameters import in_days


class HoldsModel:
    """A base of the estimators."""

    n_jobs: int | None
    get_params: Callable[..., dict[str, Any]]
    _fitted: Model


def model_of(estimator: Any) -> Model:
    if not isinstance(estimator := inner_model(estimator)[0], HoldsModel):
        if type(estimator).__name__ == "PolicyTree":
            raise ParameterError(
                "A model is needed, and this is a PolicyTree. It has its own assign, evaluate and "
                "to_sql, and the commands show and export take it."
            )
        raise ParameterError(
            f"A fitted model of rattus_dist is needed; got {type(estimator).__name__}. For another "
            "model's scores use metrics.evaluate_scores, and for a path, rattus_dist.load."
        )
    if (model := vars(estimator).get("_fitted")) is None:
        raise NotFittedError(f"This {type(estimator).__name__} is not fitted; call fit first.")
    return model


def set_decision(estimator: HoldsModel, decision: SavedDecision | None) -> None:
    vars(estimator)["_fitted"] = replace(model_of(estimator), decision=decision)


def plain_parameters(estimator: HoldsModel) -> dict[str, Any]:
    """The parameters as a model file holds them."""
    params = estimator.get_params(deep=False)
    if not isinstance(params.get("adjust", ""), str):
        params["adjust"] = None  # A regressor is code, and is needed only while fitting.
    if isinstance(params["random_state"], np.random.RandomState | np.random.Generator):
        params["random_state"] = model_of(estimator).seed
    if params.get("horizon") is not None:
        params["horizon"] = in_days(params["horizon"])
    if params["categorical_features"] is not None:
        params["categorical_features"] = [
            _plain(column) for column in params["categorical_features"]
        ]
    return {name: _plain(value) for name, value in params.items()}


def file_of(estimator: HoldsModel) -> bytes:
    return serialise(model_of(estimator), plain_parameters(estimator))


def _plain(value: Any) -> Any:
    return value.item() if isinstance(value, np.generic) else value
