"""The exceptions and the warning that the package raises. None of them shows a secret."""

import contextlib
import logging
import os
import re
import sys
import warnings
from collections.abc import Iterable

# A URL's password or token, its query, and the like in a JDBC or Spark Connect address.
_SECRETS = re.compile(
    r"(://[^/\s:@]*:)[^/\s]*(?=@)|(https?://)[^/\s:@]+(?=@)"
    r"|((?<=\S)\?)[\w.%-]+=\S*?(?: \S*&\S*?)*(?=['\".,:;)]*(?:\s(?!\S*&)|\Z))"
    r"|(;\w*(?:token|password|pwd|secret|key)=)[^;\s'\"]+",
    re.I,
)
HIDDEN = "***"


def without_secrets(text: str) -> str:
    return _SECRETS.sub(lambda match: match[match.lastindex or 0] + HIDDEN, text)


def _hide_secrets(record: logging.LogRecord) -> bool:
    record.msg, record.args = without_secrets(record.getMessage()), None
    return True


logging.getLogger("rattus_dist").addFilter(_hide_secrets)


class RattusError(Exception):
    """Base of every error that names a cause which the user can remove."""

    def __init__(self, message: str) -> None:
        super().__init__(without_secrets(message))


class ParameterError(RattusError, ValueError):
    """An argument or a setting is invalid, or beyond a stated limit."""


class DataError(RattusError, ValueError):
    """The table cannot be used as it is."""


class ModelFileError(RattusError, ValueError):
    """A model file or model store is damaged, foreign or from a later release."""


class EngineError(RattusError, RuntimeError):
    """An engine is missing, unreachable or runs another build of this package."""


class RattusWarning(UserWarning):
    """Something that the user may want to know, and that leaves the result right."""


def warn(message: str) -> None:
    """Warn at the first line outside this package, which is the one a user can change."""
    inside = os.path.dirname(__file__) + os.sep, contextlib.__file__
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(inside):
        frame, level = frame.f_back, level + 1
    warnings.warn(without_secrets(message), RattusWarning, stacklevel=level)


def listing(values: Iterable[object], most: int = 8) -> str:
    """The first few of some values, for a message."""
    shown = [repr(value) for value in values]
    return ", ".join(shown[:most]) + (f" and {len(shown) - most} more" if len(shown) > most else "")
