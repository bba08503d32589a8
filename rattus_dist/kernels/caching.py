"""Compiling each kernel once on a machine, wherever the package lies.

numba keeps compiled code beside a function's source file. Where that cannot be, as in a zip or on a
read-only image without a home, an empty file in a temporary folder stands in for the source.
"""

import contextlib
import gc
import getpass
import os
import tempfile
from collections.abc import Callable
from functools import cache, partial
from typing import Any

from filelock import FileLock
from numba.core.compiler_lock import global_compiler_lock

# A process that has held a lock for so long is stuck, and the others go on without it.
_MOST_SECONDS = 180


@cache
def _private_folder() -> str:
    """Compiled code is run when it is loaded, so no other user may be able to write here."""
    user = os.getuid() if hasattr(os, "getuid") else getpass.getuser()
    folder = os.path.join(tempfile.gettempdir(), f"rattus-dist-kernels-{user}")
    os.makedirs(folder, 0o700, exist_ok=True)
    status = os.lstat(folder)
    if isinstance(user, int) and (status.st_uid != user or status.st_mode & 0o077):
        raise PermissionError(folder)
    return folder


def _stand_in(function: Any) -> None:
    path = os.path.join(_private_folder(), f"{function.__module__}.py")
    with contextlib.suppress(FileExistsError), open(path, "x"):
        pass
    function.__code__ = function.__code__.replace(co_filename=path)


def share(compiled: Any) -> None:
    """Give a numba function a cache on disk, if any folder is writable."""
    function = compiled.py_func
    with contextlib.suppress(OSError, RuntimeError):
        try:
            os.stat(function.__code__.co_filename)
            compiled.enable_caching()
        except (OSError, RuntimeError):
            _stand_in(function)
            compiled.enable_caching()
        name = f"{function.__module__}.{function.__name__}.lock"
        compiled.compile = partial(_in_turn, compiled.compile, name)


def _in_turn(compile: Callable[[Any], Any], name: str, signature: Any) -> Any:
    """The first process compiles, and those that waited find its work in the cache."""
    # numba's own lock comes first, so that two threads cannot wait for each other.
    with global_compiler_lock, contextlib.ExitStack() as stack:
        with contextlib.suppress(OSError, NotImplementedError):  # A timeout is an OSError too.
            stack.enter_context(FileLock(os.path.join(_private_folder(), name), _MOST_SECONDS))
        if gc.isenabled():  # The compiler makes millions of objects, and frees few.
            gc.disable()
            stack.callback(gc.enable)
        return compile(signature)
