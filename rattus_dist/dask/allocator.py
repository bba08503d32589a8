"""Reusing freed memory while a task runs.

Dask starts its workers with MALLOC_TRIM_THRESHOLD_ set. glibc then takes every large array from the
system anew, a page fault for each 4 kB, which adds a tenth to a fit's time.
"""

import ctypes
import os
import platform
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

# glibc's numbers for the two settings. The values are those that it would reach by itself.
_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3
_WHILE_RUNNING = {_TRIM_THRESHOLD: 64 * 2**20, _MMAP_THRESHOLD: 32 * 2**20}
_lock, _n_running = threading.Lock(), 0


@cache
def _glibc() -> tuple[Any, dict[int, int]] | None:
    """The library and the settings to go back to, if they are fixed."""
    trim, mmap = (os.environ.get(f"MALLOC_{name}_THRESHOLD_", "") for name in ("TRIM", "MMAP"))
    if not trim.isdigit() or mmap or platform.libc_ver()[0] != "glibc":
        return None
    return ctypes.CDLL(None), {_TRIM_THRESHOLD: int(trim), _MMAP_THRESHOLD: 128 * 2**10}


@contextmanager
def reusing_memory() -> Iterator[None]:
    """When the last such task ends, the settings are restored and what is free is given back."""
    global _n_running
    if (glibc := _glibc()) is None:
        yield
        return
    library, before = glibc
    with _lock:
        _n_running += 1
        for setting in _WHILE_RUNNING.items():
            library.mallopt(*setting)
    try:
        yield
    finally:
        with _lock:
            _n_running -= 1
            if not _n_running:
                for setting in before.items():
                    library.mallopt(*setting)
                library.malloc_trim(0)
