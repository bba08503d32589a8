"""Sending a function to workers that may lack this package or hold another build of it."""

from collections.abc import Callable
from typing import Any

import cloudpickle

from rattus_dist.errors import EngineError
from rattus_dist.version import build

MISMATCH = "rattus_dist differs between driver and worker"


def pack(value: Any) -> bytes:
    return cloudpickle.dumps(value, protocol=5)


def unpacker() -> Callable[[bytes], Any]:
    """A function that undoes `pack` on a worker, after checking the worker's build.

    It is nested and uses no global, so it travels by value and runs without the package.
    """
    expected, mismatch = build(), MISMATCH

    def unpack(payload: bytes) -> Any:
        import importlib
        import pickle

        try:
            installed = importlib.import_module("rattus_dist.version").build()
        except ImportError as error:
            installed = f"none ({error})"
        if installed != expected:
            raise RuntimeError(
                f"{mismatch}: the driver has {expected}, a worker has {installed}. "
                "Install the same build on both."
            )
        return pickle.loads(payload)

    return unpack


def raise_if_mismatch(error: Exception) -> None:
    for line in str(error).splitlines():
        if MISMATCH + ": the driver has" in line:
            raise EngineError(line[line.index(MISMATCH) :].strip()) from None
