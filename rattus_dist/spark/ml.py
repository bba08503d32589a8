"""Estimators, models and an evaluator for `pyspark.ml`. They wrap the ordinary estimators."""

from dataclasses import replace
from itertools import accumulate, cycle
from typing import Any, ClassVar, Self

import numpy as np
from pyspark.ml import Estimator, Model
from pyspark.ml.evaluation import Evaluator
from pyspark.sql import functions as F

from rattus_dist.errors import DataError, ParameterError
from rattus_dist.estimators.base import HonestEstimator
from rattus_dist.estimators.dose import DoseResponseEnsemble
from rattus_dist.estimators.ensemble import HonestSignificanceEnsemble
from rattus_dist.estimators.forest import RECOMMENDED, HonestSignificanceForest
from rattus_dist.estimators.tree import HonestSignificanceTree
from rattus_dist.metrics import qini_auc_score
from rattus_dist.models.dose import not_for_doses
from rattus_dist.models.holder import model_of, plain_parameters
from rattus_dist.reading.roles import is_attached
from rattus_dist.spark.engine.table import SparkTable
from rattus_dist.spark.params import (
    SHARED,
    Configurable,
    of_estimator,
    own_parameters,
    spark_name,
    with_params,
)
from rattus_dist.spark.persistence import Persistent
from rattus_dist.tables.scoring import as_features, effect_columns, frame_columns, row_function_on

# Column metadata by which the evaluator tells effects from their bounds, and learns of the model.
_EFFECT_OF, _CONTROL, _CONTRAST, _TRIM, _CHANCE_OF, _IS_DOSE = (
    f"rattus_dist.{name}"
    for name in ("effect_of", "control", "contrast", "trim", "chance_of", "is_dose")
)


def _features(stage: Any) -> list[str]:
    return stage.getFeaturesCols() or [stage.getFeaturesCol()]


class _UpliftModel(Configurable, Model, Persistent):
    _kind: ClassVar[type]
    _local: Any = None

    @classmethod
    def fromLocal(cls, model: HonestEstimator, **params: Any) -> Self:
        """A stage for an ordinary fitted model. Features are matched to columns in order."""
        if not isinstance(model, cls._kind):
            raise ParameterError(f"{cls.__name__} needs a {cls._kind.__name__}.")
        fitted, plain = model_of(model), plain_parameters(model)
        inherited = {
            name: plain[parameter.name] for name, parameter in own_parameters(cls._kind).items()
        }
        columns = {"labelCol": fitted.roles.outcome, "treatmentCol": fitted.roles.treatment}
        inherited |= {
            name: column for name, column in columns.items() if not is_attached(str(column))
        }
        if fitted.has_names and "featuresCol" not in params:
            inherited["featuresCols"] = list(fitted.binning.names)
        stage = cls(**(inherited | params))
        stage._local = model
        return stage

    def toLocal(self) -> Any:
        """The ordinary model, which scores on any engine and saves as one file."""
        return self._local

    def _transform(self, dataset: Any) -> Any:
        table = SparkTable(dataset)
        fitted = model_of(self._local).with_interval_kind(self.getIntervalKind())
        columns = table.expand(_features(self))
        table.require(columns)
        if len(columns) != len(fitted.binning.names):
            raise DataError(
                f"There are {len(columns)} features, but the model has {len(fitted.binning.names)}."
            )
        if fitted.has_names and set(columns) == set(fitted.binning.names):
            columns = list(fitted.binning.names)
        function = row_function_on(
            fitted, as_features(fitted, table, columns), *frame_columns(fitted, self.getInterval())
        )
        stem = self.getPredictionCol()
        names = tuple(stem + f"_{name}".removeprefix("_uplift") for name in function.names)
        effects = names[effect_columns(fitted, self.getInterval())]
        shared: dict[str, Any] = {
            _CONTROL: str(fitted.arms.values[0]),
            _CONTRAST: fitted.contrasts.contrast,
            _TRIM: fitted.roles.trimming.trim * min(fitted.roles.rarities, default=1),
        } | ({_IS_DOSE: True} if fitted.roles.is_dose else {})
        metadata = {
            name: shared | {_EFFECT_OF: str(arm)}
            for name, arm in zip(effects, cycle(fitted.arms.values[1:]))
        }
        function = replace(function, names=names)
        if fitted.propensity is not None:  # The evaluator needs it.
            chances = [f"{self.getPredictionCol()}_propensity_{arm}" for arm in fitted.arms.values]
            of_chances = row_function_on(fitted, columns, fitted.propensity.by_row, tuple(chances))
            function = function.beside(of_chances)
            metadata |= {
                name: {_CHANCE_OF: str(arm)} for name, arm in zip(chances, fitted.arms.values)
            }
        return table.to_frame(function, metadata)


@with_params(of_estimator(HonestSignificanceTree))
class UpliftTreeModel(_UpliftModel):
    """A fitted `UpliftTree`."""

    _kind = HonestSignificanceTree


@with_params(of_estimator(HonestSignificanceForest))
class UpliftForestModel(_UpliftModel):
    """A fitted `UpliftForest`."""

    _kind = HonestSignificanceForest


@with_params(of_estimator(HonestSignificanceEnsemble))
class UpliftEnsembleModel(_UpliftModel):
    """A fitted `UpliftEnsemble`."""

    _kind = HonestSignificanceEnsemble


@with_params(of_estimator(DoseResponseEnsemble))
class DoseResponseModel(_UpliftModel):
    """A fitted `DoseResponse`."""

    _kind = DoseResponseEnsemble


class _UpliftEstimator(Configurable, Estimator, Persistent):
    _model_kind: ClassVar[type[_UpliftModel]]

    def _fit(self, dataset: Any) -> _UpliftModel:
        kind = self._model_kind._kind
        local = kind(
            **{
                parameter.name: self.getOrDefault(name)
                for name, parameter in own_parameters(kind).items()
            }
        )
        local.fit(
            dataset,
            self.getLabelCols() or self.getLabelCol(),
            self.getTreatmentCol(),
            features=_features(self),
            id_col=self.getIdCol(),
            sample_weight=self.getWeightCol(),
            propensity=self.getPropensityCol(),
            baseline=self.getBaselineCol(),
            cluster=self.getClusterCol(),
            strata=self.getStrataCols(),
            event=self.getEventCol(),
            received=self.getReceivedCol(),
        )
        model = self._copyValues(self._model_kind()._resetUid(self.uid))
        model._local = local
        if model.hasParam("adjust"):
            model.setAdjust(plain_parameters(local)["adjust"])
        return model


@with_params(of_estimator(HonestSignificanceEnsemble))
class UpliftEnsemble(_UpliftEstimator):
    """`HonestSignificanceEnsemble` as an Estimator, with its parameters in camelCase."""

    _model_kind = UpliftEnsembleModel


@with_params(of_estimator(DoseResponseEnsemble))
class DoseResponse(_UpliftEstimator):
    """`DoseResponseEnsemble` as an Estimator. Its `treatmentCol` is the dose."""

    _model_kind = DoseResponseModel


@with_params(of_estimator(HonestSignificanceTree))
class UpliftTree(_UpliftEstimator):
    """`HonestSignificanceTree` as an Estimator, with its parameters in camelCase."""

    _model_kind = UpliftTreeModel


@with_params(of_estimator(HonestSignificanceForest))
class UpliftForest(_UpliftEstimator):
    """`HonestSignificanceForest` as an Estimator, with its parameters in camelCase."""

    _model_kind = UpliftForestModel

    @classmethod
    def recommended(cls, **params: Any) -> Self:
        return cls(**({spark_name(name): value for name, value in RECOMMENDED.items()} | params))


@with_params({**SHARED, "control": (None, "The control arm; by default the model's.")})
class QiniEvaluator(Configurable, Evaluator, Persistent):
    """The Qini coefficient of `predictionCol`; with more arms, the mean over them."""

    def _evaluate(self, dataset: Any) -> float:
        stem = self.getPredictionCol()
        by_arm = [
            field.name
            for field in dataset.schema
            if field.name == f"{stem}_{field.metadata.get(_EFFECT_OF)}"
        ]
        names = [stem] if stem in dataset.columns or not by_arm else by_arm
        known = dataset.schema[names[0]].metadata if names[0] in dataset.columns else {}
        if known.get(_IS_DOSE):
            raise not_for_doses("QiniEvaluator")
        if known.get(_CONTRAST) == "sequential":  # The Qini is of each arm against control.
            columns = [F.col(f"`{name.replace('`', '``')}`") for name in names]
            dataset = dataset.withColumns(dict(zip(names, accumulate(columns))))
        estimated = {
            field.metadata[_CHANCE_OF]: field.name
            for field in dataset.schema
            if field.name == f"{stem}_propensity_{field.metadata.get(_CHANCE_OF)}"
        }
        scores = qini_auc_score(
            self.getLabelCol(),
            names,
            self.getTreatmentCol(),
            data=dataset,
            control=known.get(_CONTROL) if self.getControl() is None else self.getControl(),
            propensity_trim=known.get(_TRIM),
            sample_weight=self.getWeightCol(),
            propensity=self.getPropensityCol() or estimated or None,
        )
        return float(np.mean(scores))

    def isLargerBetter(self) -> bool:
        return True
