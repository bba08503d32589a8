"""Spark ML Params, made from the estimators' own signatures."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, Self, TypeVar

import numpy as np
from pyspark.ml.param import Param, Params

from rattus_dist.errors import ParameterError, listing
from rattus_dist.parameters import PARAMETERS, check

Declared = Mapping[str, tuple[Any, str]]
"""By name, a default and what it means."""
Stage = TypeVar("Stage", bound=type)

SHARED: Declared = {
    "labelCol": ("label", "The outcome."),
    "treatmentCol": ("treatment", "Each row's arm, or its dose."),
    "predictionCol": ("prediction", "The effect; with more arms, the start of a name per arm."),
    "weightCol": (None, "A weight per row."),
    "propensityCol": (None, "The probability of treatment; for more arms, a list of columns."),
}
FOR_FITTING: Declared = {
    "featuresCol": ("features", "A vector of features; ignored if featuresCols is set."),
    "featuresCols": (None, "The feature columns."),
    "labelCols": (None, "Several outcomes, for the ensemble. They take the place of labelCol."),
    "eventCol": (None, "If the outcome is a censored time, 1 where it ended."),
    "receivedCol": (None, "Who took up the offer, or how much. The effect is then of that."),
    "idCol": (None, "A unique id per row, which saves a shuffle."),
    "clusterCol": (None, "The customer or household, where it has several rows."),
    "strataCols": (None, "Columns within whose values the arms were drawn at random."),
    "baselineCol": (None, "A prediction of the control outcome, to subtract."),
    "interval": (None, "A confidence such as 0.9, to add columns ending in _lower and _upper."),
    "intervalKind": (None, 'Of a forest\'s intervals: "little_bags" or "monte_carlo".'),
}


def spark_name(name: str) -> str:
    first, *others = ("seed" if name == "random_state" else name).split("_")
    return first + "".join(word.capitalize() for word in others)


def own_parameters(estimator: type) -> dict[str, inspect.Parameter]:
    """The estimator's parameters by their Spark names. Spark itself decides about threads."""
    parameters = inspect.signature(estimator).parameters
    return {
        spark_name(name): parameter for name, parameter in parameters.items() if name != "n_jobs"
    }


def of_estimator(estimator: type) -> Declared:
    declared = {
        name: (parameter.default, PARAMETERS[parameter.name][1])
        for name, parameter in own_parameters(estimator).items()
    }
    return {**SHARED, **FOR_FITTING, **declared, "seed": (0, "The seed.")}


def _converter(name: str) -> Callable[[Any], Any]:
    allowed = {spark_name(parameter): rule for parameter, (rule, _) in PARAMETERS.items()}.get(name)

    def convert(value: Any) -> Any:
        value = value.tolist() if isinstance(value, np.generic | np.ndarray) else value
        if allowed is not None:
            check(name, value, allowed)
        return list(value) if isinstance(value, tuple) else value

    return convert


def with_params(declared: Declared) -> Callable[[Stage], Stage]:
    """Give a class a Param, a getter and a setter for each name."""

    def decorate(stage: Stage) -> Stage:
        for name, (_, meaning) in declared.items():
            title = name[0].upper() + name[1:]
            setattr(stage, name, Param(Params._dummy(), name, meaning, _converter(name)))
            setattr(stage, f"get{title}", lambda self, name=name: self.getOrDefault(name))
            setattr(
                stage, f"set{title}", lambda self, value, name=name: self.setParams(**{name: value})
            )
        setattr(stage, "_defaults", {name: default for name, (default, _) in declared.items()})  # noqa: B010
        return stage

    return decorate


class Configurable(Params):
    _defaults: ClassVar[Mapping[str, Any]]

    def __init__(self, **params: Any) -> None:
        super().__init__()
        self._setDefault(**self._defaults)
        self.setParams(**params)

    def setParams(self, **params: Any) -> Self:
        if unknown := params.keys() - self._defaults.keys():
            raise ParameterError(f"{type(self).__name__} has no Param {listing(sorted(unknown))}.")
        return self._set(**params)
