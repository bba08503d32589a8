"""Settings of the process. None of them changes a result."""

import os
from dataclasses import dataclass, fields, replace
from typing import Any

from rattus_dist.errors import ParameterError, listing

# A Python worker needs so much for its libraries, the compiler and a batch of rows. What a task
# holds is there several times over while it is sorted, packed and sent. See scale.worker_memory.
_RESTING_BYTES, _COPIES = 650 * 10**6, 6
_LEAST_WORKER_BYTES = 800 * 10**6


@dataclass(frozen=True)
class Settings:
    histogram_bytes: int = 256 * 2**20
    table_bytes: int = 512 * 2**20
    staging_dir: str | None = None
    progress: bool = True
    cores: int | None = None
    worker_bytes: int | None = None

    def within_worker(self, nbytes: int) -> int:
        """As many of these bytes as a task may hold."""
        if self.worker_bytes is None:
            return nbytes
        return min(nbytes, (self.worker_bytes - _RESTING_BYTES) // _COPIES)


_current = Settings()


def settings() -> Settings:
    """As they are in force."""
    if _current.worker_bytes is None:
        return _current
    return replace(
        _current,
        histogram_bytes=_current.within_worker(_current.histogram_bytes),
        table_bytes=_current.within_worker(_current.table_bytes),
    )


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
    worker_bytes : int, optional
        The most memory that each of Spark's Python workers may use, such as 10**9 on a serverless
        platform. Tasks then hold less at once.
    """

    def __init__(self, **changes: Any) -> None:
        global _current
        known = [field.name for field in fields(Settings)]
        for name, value in changes.items():
            if name not in known:
                raise ParameterError(f"Unknown setting {name!r}; there are {listing(known)}.")
            is_count = name.endswith("_bytes") or name == "cores"
            is_count &= not (value is None and getattr(Settings, name) is None)
            if is_count and not (isinstance(value, int) and value > 0):
                raise ParameterError(f"{name} must be a positive whole number; got {value!r}.")
        if (changes.get("worker_bytes") or _LEAST_WORKER_BYTES) < _LEAST_WORKER_BYTES:
            raise ParameterError(
                f"worker_bytes must be at least {_LEAST_WORKER_BYTES:,}; got "
                f"{changes['worker_bytes']:,}. One gigabyte is 1000000000."
            )
        if changes.get("staging_dir") is not None:
            changes["staging_dir"] = os.fspath(changes["staging_dir"])
        self._previous = _current
        _current = replace(_current, **changes)

    def __enter__(self) -> None:
        pass

    def __exit__(self, *_: object) -> None:
        global _current
        _current = self._previous
