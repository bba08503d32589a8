"""Stages for `pyspark.ml`, which are public, and under `engine` the Spark engine."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from rattus_dist.spark.ml import (
        DoseResponse,
        DoseResponseModel,
        QiniEvaluator,
        UpliftEnsemble,
        UpliftEnsembleModel,
        UpliftForest,
        UpliftForestModel,
        UpliftTree,
        UpliftTreeModel,
    )

__all__ = [
    "DoseResponse",
    "DoseResponseModel",
    "QiniEvaluator",
    "UpliftEnsemble",
    "UpliftEnsembleModel",
    "UpliftForest",
    "UpliftForestModel",
    "UpliftTree",
    "UpliftTreeModel",
]


def __getattr__(name: str) -> Any:
    # On first use, so that naming the package does not need PySpark.
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.ml"), name)
