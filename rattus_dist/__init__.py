"""Honest significance trees and forests for uplift, locally, on Dask and on Spark.

The names below, and the modules `metrics`, `plots`, `spark` and `mlflow`, are public.
Every other module is internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from rattus_dist import moved
from rattus_dist.errors import (
    DataError,
    EngineError,
    ModelFileError,
    ParameterError,
    RattusError,
    RattusWarning,
)
from rattus_dist.settings import configure
from rattus_dist.version import __version__

if TYPE_CHECKING:
    from rattus_dist.deciding.pipeline import decide
    from rattus_dist.demo import make_campaign
    from rattus_dist.estimators.dose import DoseResponseEnsemble
    from rattus_dist.estimators.ensemble import HonestSignificanceEnsemble
    from rattus_dist.estimators.forest import HonestSignificanceForest
    from rattus_dist.estimators.loading import load
    from rattus_dist.estimators.policy_tree import PolicyTree
    from rattus_dist.estimators.tree import HonestSignificanceTree
    from rattus_dist.evaluation.policy import Policy
    from rattus_dist.models.saved_decision import Limit
    from rattus_dist.reporting.report import write_report
    from rattus_dist.tables.opening import read_table

# Imported on first use, so that workers and `--help` do not wait for scikit-learn.
_HOMES = {
    "DoseResponseEnsemble": "estimators.dose",
    "HonestSignificanceEnsemble": "estimators.ensemble",
    "HonestSignificanceForest": "estimators.forest",
    "HonestSignificanceTree": "estimators.tree",
    "Limit": "models.saved_decision",
    "Policy": "evaluation.policy",
    "PolicyTree": "estimators.policy_tree",
    "decide": "deciding.pipeline",
    "load": "estimators.loading",
    "make_campaign": "demo",
    "read_table": "tables.opening",
    "write_report": "reporting.report",
}

__all__ = [
    "DataError",
    "DoseResponseEnsemble",
    "EngineError",
    "HonestSignificanceEnsemble",
    "HonestSignificanceForest",
    "HonestSignificanceTree",
    "Limit",
    "ModelFileError",
    "ParameterError",
    "Policy",
    "PolicyTree",
    "RattusError",
    "RattusWarning",
    "__version__",
    "configure",
    "decide",
    "load",
    "make_campaign",
    "read_table",
    "write_report",
]

moved.install()


def __getattr__(name: str) -> Any:
    if name in ("metrics", "plots"):
        return import_module(f"{__name__}.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
