"""Finding a saved model."""

from collections.abc import Mapping
from typing import IO, Any

from rattus_dist.errors import ModelFileError
from rattus_dist.files.storage import Location, PathLike
from rattus_dist.models.base import Model
from rattus_dist.models.model_file import content_at, content_of, deserialise
from rattus_dist.models.store import Store


class MissingModelError(ModelFileError, FileNotFoundError):
    pass


def saved_content(
    path: PathLike | IO[bytes], storage_options: Mapping[str, Any] | None
) -> tuple[bytes, str]:
    """Of a file or a store's current model, and what to call it in a message."""
    if hasattr(path, "read"):
        content = content_of(path, name := "The file")  # type: ignore[arg-type]
    elif (location := Location.from_url(path, storage_options)).is_folder():
        content, name = Store(location).decided_bytes(), f"The current model of {location}"
    elif location.exists():
        content, name = content_at(location), str(location)
    else:
        raise MissingModelError(f"There is no model at {location}.")
    return content, name


def open_model(
    path: PathLike | IO[bytes], storage_options: Mapping[str, Any] | None
) -> tuple[Model, dict[str, Any], str]:
    """The model, its parameters, and what to call it."""
    content, name = saved_content(path, storage_options)
    return *deserialise(content, name), name
