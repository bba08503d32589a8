"""An MLflow flavor for every kind of model. It holds the model's own file, and no pickle."""

import re
import sys
from dataclasses import dataclass
from importlib import metadata, resources
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import pandas as pd
from dateutil.parser import isoparse

from rattus_dist.errors import ModelFileError, ParameterError
from rattus_dist.estimators.loading import load
from rattus_dist.extras import require
from rattus_dist.models.holder import file_of, model_of
from rattus_dist.models.wrapped import inner_model
from rattus_dist.reading.columns import TIME_KINDS
from rattus_dist.tables.scoring import frame_columns
from rattus_dist.version import __version__

__all__ = ["load_model", "log_model", "save_model"]

FLAVOR_NAME = "rattus_dist"
_DATA, _PACKAGE = "model.rattus", "rattus_dist"


def save_model(
    model: Any, path: str | Path, *, interval: float | None = None, **options: Any
) -> None:
    """Write an MLflow model to a new folder. It predicts the columns that `predict_frame` adds.

    This package is not on PyPI, so the folder holds its source too. The `options` are MLflow's
    usual `signature`, `input_example`, `metadata`, `pip_requirements` and `extra_pip_requirements`.
    """
    mlflow, fitted, (estimator, steps) = (
        require("mlflow", "mlflow"),
        model_of(model),
        inner_model(model),
    )
    if steps:
        raise ParameterError("A pipeline's steps would need a pickle; pass only its last model.")
    names, folder = frame_columns(fitted, interval)[1], Path(path)
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise ParameterError(f"{folder} exists already; name a new folder.")
    types = require("mlflow.types.schema", "mlflow")
    # Any type that MLflow enforces would refuse a null in an integer, or a pandas category.
    features = [name if fitted.has_names else None for name in fitted.binning.names]
    inputs = [types.ColSpec(types.AnyType(), name) for name in features]
    outputs = [types.ColSpec("double", name) for name in names]
    signature = mlflow.models.ModelSignature(types.Schema(inputs), types.Schema(outputs))
    options["signature"] = options.get("signature") or signature
    if options.get("pip_requirements") is None:
        options["pip_requirements"] = [
            *_requirements(),
            *(options.pop("extra_pip_requirements", None) or []),
        ]
    description = options.setdefault("mlflow_model", mlflow.models.Model())
    description.add_flavor(FLAVOR_NAME, data=f"data/{_DATA}", kind=fitted.kind, version=__version__)
    with TemporaryDirectory() as draft:
        Path(draft, _DATA).write_bytes(file_of(estimator))
        _copy_source(resources.files(_PACKAGE), Path(draft, _PACKAGE))
        mlflow.pyfunc.save_model(
            str(folder),
            loader_module=__name__,
            data_path=str(Path(draft, _DATA)),
            code_paths=[str(Path(draft, _PACKAGE)), *(options.pop("code_paths", None) or [])],
            model_config={"interval": interval},
            **options,
        )


def log_model(model: Any, name: str = "model", **options: Any) -> Any:
    """Log it to the current run, and give MLflow's `ModelInfo`.

    The `options` are `registered_model_name` and MLflow's others, and those of `save_model`.
    """
    model_of(model)
    log = require("mlflow", "mlflow").models.Model.log
    older_name = options.pop("artifact_path", name)
    return log(
        artifact_path=None, name=older_name, flavor=sys.modules[__name__], model=model, **options
    )


def load_model(uri: str) -> Any:
    """The estimator itself, from a folder or a URI such as `models:/uplift@champion`."""
    mlflow = require("mlflow", "mlflow")
    folder = Path(mlflow.artifacts.download_artifacts(str(uri)))
    if (flavor := mlflow.models.Model.load(folder).flavors.get(FLAVOR_NAME)) is None:
        raise ModelFileError(f"The MLflow model {uri} has no {FLAVOR_NAME} flavor.")
    return load(folder / flavor["data"])


def _requirements() -> list[str]:
    """The versions that are installed of what the package needs."""
    needed = (one for one in metadata.requires("rattus-dist") or [] if "extra ==" not in one)
    names = ["mlflow", *(re.split(r"[^\w-]", one)[0] for one in needed)]
    versions = {
        name: require("mlflow", "mlflow").__version__
        if name == "mlflow"
        else metadata.version(name)
        for name in names
    }
    return [f"{name}=={version}" for name, version in versions.items()]


def _copy_source(source: Any, target: Path) -> None:
    target.mkdir()
    for entry in source.iterdir():
        if entry.is_dir() and entry.name != "__pycache__":
            _copy_source(entry, target / entry.name)
        elif entry.name.endswith((".py", ".html")):
            (target / entry.name).write_bytes(entry.read_bytes())


@dataclass(frozen=True)
class _Scorer:
    estimator: Any
    interval: float | None

    def get_raw_model(self) -> Any:
        return self.estimator

    def predict(self, data: Any, params: Any = None) -> pd.DataFrame:
        frame, features = pd.DataFrame(data), model_of(self.estimator).binning.features
        for one in (one for one in features if one.kind in TIME_KINDS and one.name in frame):
            if pd.api.types.infer_dtype(frame[one.name]) == "string":  # As JSON holds times.
                frame = frame.assign(
                    **{one.name: frame[one.name].map(_time_from, na_action="ignore")}
                )
        return self.estimator.predict_frame(frame, self.interval).iloc[:, frame.shape[1] :]


def _time_from(text: str) -> pd.Timestamp:
    moment = pd.Timestamp(isoparse(text))
    return moment.tz_convert("UTC").tz_localize(None) if moment.tzinfo else moment


def _load_pyfunc(path: str, model_config: dict[str, Any] | None = None) -> _Scorer:
    return _Scorer(load(path), (model_config or {}).get("interval"))
