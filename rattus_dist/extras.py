"""Importing optional dependencies."""

from importlib import import_module
from typing import Any

from rattus_dist.errors import RattusError


class MissingExtraError(RattusError, ImportError):
    pass


def require(module: str, extra: str) -> Any:
    try:
        return import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"This needs {module} ({error}). Install the {extra} extra: "
            f'in a clone of rattus_dist, pip install ".[{extra}]".'
        ) from None
