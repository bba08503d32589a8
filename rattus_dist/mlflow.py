"""An MLflow flavor for every kind of model. It holds the model's own file, and no pickle."""

import hashlib
import os
import sys
from contextlib import suppress
from importlib import metadata, resources
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import pandas as pd

from rattus_dist.errors import ModelFileError, ParameterError
from rattus_dist.estimators.loading import load
from rattus_dist.evaluation.assigning import decision_inputs, saved_targeting
from rattus_dist.extras import require
from rattus_dist.list_columns import ACTION, LIST_ID
from rattus_dist.models.forest import implied_interval_kind
from rattus_dist.models.holder import file_of, model_of
from rattus_dist.models.wrapped import inner_model
from rattus_dist.pyfunc.scorer import Scorer, keep_requests_as_sent
from rattus_dist.tables.scoring import frame_columns
from rattus_dist.version import __version__

__all__ = ["load_model", "log_model", "save_model"]

FLAVOR_NAME = "rattus_dist"
_DATA, _PACKAGE = "model.rattus", "rattus_dist"
_TYPES = {"b": "boolean", "i": "long", "f": "double"}
# As in pyproject.toml. A package that is only on the path has no metadata to list them.
DEPENDENCIES = (
    *("click", "cloudpickle", "filelock", "fsspec", "jinja2", "llvmlite", "msgspec", "numba"),
    *("numpy", "pandas", "pyarrow", "python-dateutil", "scikit-learn", "scipy", "sqlglot"),
    *("threadpoolctl", "tqdm"),
)


def save_model(
    model: Any,
    path: str | Path,
    *,
    interval: float | None = None,
    kind: str | None = None,
    actions: bool = True,
    **options: Any,
) -> None:
    """Write an MLflow model to a new folder. It predicts the columns that `predict_frame` adds.

    With a saved decision it adds those of `assign`, unless `actions` is False.
    This package is not on PyPI, so the folder holds its source too. The `options` are MLflow's
    usual `signature`, `input_example`, `metadata`, `pip_requirements` and `extra_pip_requirements`.
    """
    mlflow, fitted = require("mlflow", "mlflow"), model_of(model)
    estimator, steps = inner_model(model)
    if steps:
        raise ParameterError("A pipeline's steps would need a pickle; pass only its last model.")
    names, folder = frame_columns(fitted.with_interval_kind(kind), interval)[1], Path(path)
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise ParameterError(f"{folder} exists already; name a new folder.")
    types = require("mlflow.types.schema", "mlflow")
    # Any type that MLflow enforces would refuse a null in an integer, or a pandas category.
    features = [name if fitted.has_names else None for name in fitted.binning.names]
    outputs = [types.ColSpec("double", name) for name in names]
    targeting = saved_targeting(fitted) if actions else None
    if targeting is not None:
        if targeting.draws_lots and targeting.id_col is None:
            raise ParameterError(
                "Under a budget or a limit, a service needs an id to choose among rows that tie. "
                "Decide with an id_col, or pass actions=False for the scores alone."
            )
        features += [name for name in decision_inputs(fitted) if name not in features]
        of_arms = _TYPES.get(pd.Series(fitted.arms.values).dtype.kind, "string")
        kinds = {ACTION: of_arms, LIST_ID: "long"}
        outputs += [
            types.ColSpec(kinds.get(name, "double"), name) for name in targeting.columns(fitted)
        ]
    inputs = [types.ColSpec(types.AnyType(), name) for name in features]
    signature = mlflow.models.ModelSignature(types.Schema(inputs), types.Schema(outputs))
    options["signature"] = options.get("signature") or signature
    if options.get("pip_requirements") is None and options.get("conda_env") is None:
        extra = options.pop("extra_pip_requirements", None) or []
        if isinstance(extra, str | os.PathLike):
            extra = [f"-r {os.path.abspath(extra)}"]
        options["pip_requirements"] = [
            f"mlflow=={mlflow.__version__}",
            *map(_pinned, DEPENDENCIES),
            *extra,
        ]
    description = options.setdefault("mlflow_model", mlflow.models.Model())
    description.add_flavor(FLAVOR_NAME, data=f"data/{_DATA}", kind=fitted.kind, version=__version__)
    with TemporaryDirectory() as draft:
        Path(draft, _DATA).write_bytes(file_of(estimator))
        loader = _write_loader(Path(draft))
        mlflow.pyfunc.save_model(
            str(folder),
            loader_module=loader.name,
            data_path=str(Path(draft, _DATA)),
            code_paths=[str(loader), *(options.pop("code_paths", None) or [])],
            model_config={"interval": interval, "kind": kind, "actions": targeting is not None},
            **options,
        )


def log_model(model: Any, name: str = "model", **options: Any) -> Any:
    """Log it to the current run, and give MLflow's `ModelInfo`.

    The `options` are `registered_model_name` and MLflow's others, and those of `save_model`.
    """
    model_of(model)
    log = require("mlflow", "mlflow").models.Model.log
    name = options.pop("artifact_path", name)  # As MLflow's own flavors take it.
    return log(artifact_path=None, name=name, flavor=sys.modules[__name__], model=model, **options)


def load_model(uri: str) -> Any:
    """The estimator itself, from a folder or a URI such as `models:/uplift@champion`."""
    mlflow = require("mlflow", "mlflow")
    folder = Path(mlflow.artifacts.download_artifacts(str(uri)))
    if (flavor := mlflow.models.Model.load(folder).flavors.get(FLAVOR_NAME)) is None:
        raise ModelFileError(f"The MLflow model {uri} has no {FLAVOR_NAME} flavor.")
    return load(folder / flavor["data"])


def _pinned(name: str) -> str:
    with suppress(metadata.PackageNotFoundError):
        return f"{name}=={metadata.version(name)}"
    return name


def _write_loader(draft: Path) -> Path:
    """MLflow puts its folder on the path, so the source lies one level further down."""
    code = (resources.files(_PACKAGE) / "pyfunc" / "loader.py").read_bytes()
    folder = draft / f"{_PACKAGE}_loader_{hashlib.sha256(code).hexdigest()[:10]}"
    folder.mkdir()
    (folder / "__init__.py").write_bytes(code)
    _copy_source(resources.files(_PACKAGE), folder / _PACKAGE)
    return folder


def _copy_source(source: Any, target: Path) -> None:
    target.mkdir()
    for entry in source.iterdir():
        if entry.is_dir() and entry.name != "__pycache__":
            _copy_source(entry, target / entry.name)
        elif entry.name.endswith((".py", ".html")):
            (target / entry.name).write_bytes(entry.read_bytes())


def _load_pyfunc(path: str, model_config: dict[str, Any] | None = None) -> Scorer:
    # A model of format 1 has put its own source on the path, where new workers would find it.
    code = Path(path).resolve().parents[1] / "code"
    if (code / _PACKAGE).exists() and not Path(__file__).resolve().is_relative_to(code):
        sys.path[:] = [entry for entry in sys.path if Path(entry).resolve() != code]
    keep_requests_as_sent()
    estimator, config = load(path), model_config or {}
    kind = config.get("kind", implied_interval_kind(model_of(estimator)))
    return Scorer(estimator, config.get("interval"), kind, config.get("actions", False))
