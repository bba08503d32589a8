"""Settings of the process. None of them changes a result."""

import os
from dataclasses import dataclass, fields, replace
from typing import Any

from rattus_dist.errors import ParameterError, listing


@dataclass(frozen=True)
class Settings:
    histogram_bytes: int = 256 * 2**20
    table_bytes: int = 512 * 2**20
    staging_dir: str | None = None
    progress: bool = True
    cores: int | None = None


_current = Settings()


def settings() -> Settings:
    return _current


class configure:
    """Change settings for good or, in a `with` statement, until it ends.

    Parameters
    ----------
    histogram_bytes : int, default 256 MiB
        The most that one task holds of one depth's histograms. More of them take more passes.
    table_bytes : int, default 512 MiB
        The most of the binned table that may be copied to each core, to divide the trees.
    staging_dir : path or URL, optional
        Keep the binned table under this folder instead of in Spark's cache or, locally, in memory.
    progress : bool, default True
        Show a progress bar on standard error for work that takes over two seconds.
    cores : int, optional
        Plan for a cluster of so many cores, and not for those that it has now.
    """

    def __init__(self, **changes: Any) -> None:
        global _current
        known = [field.name for field in fields(Settings)]
        for name, value in changes.items():
            if name not in known:
                raise ParameterError(f"Unknown setting {name!r}; there are {listing(known)}.")
            is_count = name.endswith("_bytes") or (name == "cores" and value is not None)
            if is_count and not (isinstance(value, int) and value > 0):
                raise ParameterError(f"{name} must be a positive whole number; got {value!r}.")
        if changes.get("staging_dir") is not None:
            changes["staging_dir"] = os.fspath(changes["staging_dir"])
        self._previous = _current
        _current = replace(_current, **changes)

    def __enter__(self) -> None:
        pass

    def __exit__(self, *_: object) -> None:
        global _current
        _current = self._previous
