"""The exceptions and the warning that the package raises."""

import os
import sys
import warnings
from collections.abc import Iterable


class RattusError(Exception):
    """Base of every error that names a cause which the user can remove."""


class ParameterError(RattusError, ValueError):
    """An argument or a setting is invalid, or beyond a stated limit."""


class DataError(RattusError, ValueError):
    """The table cannot be used as it is."""


class ModelFileError(RattusError, ValueError):
    """A model file or model store is damaged, foreign or from a later release."""


class EngineError(RattusError, RuntimeError):
    """An engine is missing, unreachable or runs another build of this package."""


class RattusWarning(UserWarning):
    """The result stands, but may not mean what the user expects."""


def warn(message: str) -> None:
    """Warn at the first line outside this package, which is the one a user can change."""
    package = os.path.dirname(__file__) + os.sep
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, RattusWarning, stacklevel=level)


def listing(values: Iterable[object], most: int = 8) -> str:
    """The first few of some values, for a message."""
    shown = [repr(value) for value in values]
    return ", ".join(shown[:most]) + (f" and {len(shown) - most} more" if len(shown) > most else "")
