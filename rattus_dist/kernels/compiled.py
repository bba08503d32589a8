"""The decorators for numba kernels.

Kernels are serial and release the GIL: the engine supplies the parallelism. They use no fast-math,
so a float result is the same on every processor.
"""

from collections.abc import Callable
from typing import Any

import numba
from numpy.typing import NDArray

from rattus_dist.kernels.caching import share
from rattus_dist.version import source_digest

Array = NDArray[Any]

# Rows that a kernel handles at once, so that its scratch arrays stay in the nearest caches.
CHUNK = 8192
_COMPILED_SOURCES = rb"\n(@(kernel|in_place|inlined|inner|pasted|allocating)|import numba)\n"
_OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True}


def kernel(function: Callable[..., Any], allocates: bool = True) -> Callable[..., Any]:
    """Compile at the first call, and cache on disk where that is possible."""
    # numba's cache misses edits to callees in other files; the digest puts them in its file names.
    function.__qualname__ += "_" + source_digest(_COMPILED_SOURCES)
    function.__qualname__ += "_" + numba.__version__.replace(".", "_")  # Or each evicts the other.
    compiled = numba.njit(nogil=True, _nrt=allocates, **_OPTIONS)(function)
    if hasattr(compiled, "enable_caching"):
        share(compiled)
    return compiled


def in_place(function: Callable[..., Any]) -> Callable[..., Any]:
    """A kernel that neither makes nor returns an array, and so counts no references."""
    return kernel(function, allocates=False)


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """Like `inner`, and copied into its callers so that constants fold and loops vectorise."""
    return numba.njit(no_cpython_wrapper=True, forceinline=True, _nrt=False, **_OPTIONS)(function)


def inner(function: Callable[..., Any]) -> Callable[..., Any]:
    """A part of other kernels, which neither makes nor returns an array.

    It needs no entry for Python and counts no references. Both would take long to compile.
    """
    return numba.njit(no_cpython_wrapper=True, _nrt=False, **_OPTIONS)(function)


def pasted(function: Callable[..., Any]) -> Callable[..., Any]:
    """A part that has one caller. It is compiled only there, and not first by itself."""
    return numba.njit(inline="always", **_OPTIONS)(function)


def allocating(function: Callable[..., Any]) -> Callable[..., Any]:
    """A part of other kernels that makes or returns arrays."""
    return numba.njit(no_cpython_wrapper=True, _nrt=True, **_OPTIONS)(function)


def read_only(array: Array) -> Array:
    """Arrow's arrays are read-only; making all inputs so avoids compiling a second signature."""
    view = array.view()
    view.flags.writeable = False
    return view
