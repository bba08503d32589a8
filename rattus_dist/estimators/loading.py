"""Opening a saved model."""

from collections.abc import Mapping
from typing import IO, Any

from rattus_dist.errors import ModelFileError, ParameterError
from rattus_dist.estimators.forest import HonestSignificanceForest
from rattus_dist.estimators.model_file import deserialise
from rattus_dist.estimators.parameters import check_parameters
from rattus_dist.estimators.tree import HonestSignificanceTree
from rattus_dist.files.storage import Location, PathLike
from rattus_dist.retraining.store import Store


def load(
    path: PathLike | IO[bytes], storage_options: Mapping[str, Any] | None = None
) -> HonestSignificanceTree | HonestSignificanceForest:
    """Open a model file or a model store's current model, from a path, a URL or a binary file."""
    if hasattr(path, "read"):
        return from_bytes(path.read(), "The file")
    location = Location.of(path, storage_options)
    if location.is_folder():
        return from_bytes(Store(location).model_bytes(), f"The current model of {location}")
    if not location.exists():
        raise MissingModelError(f"There is no model at {location}.")
    return from_bytes(location.read(), str(location))


class MissingModelError(ModelFileError, FileNotFoundError):
    pass


def from_bytes(content: bytes, name: str) -> HonestSignificanceTree | HonestSignificanceForest:
    model, parameters = deserialise(content, name)
    is_tree = model.resampling.method == "none"
    try:
        estimator = (HonestSignificanceTree if is_tree else HonestSignificanceForest)(**parameters)
        check_parameters(parameters)
    except (TypeError, ParameterError) as error:
        raise ModelFileError(f"{name} is damaged or from a later release: {error}") from None
    estimator._fitted = model
    return estimator
