"""Finding a saved model."""

from collections.abc import Mapping
from typing import IO, Any

from rattus_dist.errors import ModelFileError
from rattus_dist.files.storage import Location, PathLike
from rattus_dist.models.base import Model
from rattus_dist.models.model_file import START_BYTES, deserialise, require_model_file
from rattus_dist.models.store import Store


class MissingModelError(ModelFileError, FileNotFoundError):
    pass


def open_model(
    path: PathLike | IO[bytes], storage_options: Mapping[str, Any] | None
) -> tuple[Model, dict[str, Any], str]:
    """The model in a file or a store, its parameters, and what to call it in a message."""
    if hasattr(path, "read"):
        content, name = path.read(START_BYTES), "The file"
        require_model_file(content, name)
        content += path.read()
    elif (location := Location.of(path, storage_options)).is_folder():
        content, name = Store(location).model_bytes(), f"The current model of {location}"
    elif location.exists():
        require_model_file(location.read(START_BYTES), name := str(location))
        content = location.read()
    else:
        raise MissingModelError(f"There is no model at {location}.")
    return *deserialise(content, name), name
