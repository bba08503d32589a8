"""SciPy's LAPACK, for kernels. numba's own `eigh` takes a third of a first fit's compiling."""

import numpy as np
from llvmlite import binding
from numba import types
from numba.extending import get_cython_function_address

from rattus_dist.kernels.compiled import Array, inner

_SYMBOL = "rattus_dist_dsyev"
binding.add_symbol(_SYMBOL, get_cython_function_address("scipy.linalg.cython_lapack", "dsyev"))
_dsyev = types.ExternalFunction(_SYMBOL, types.void(*[types.uintp] * 9))
_VECTORS, _LOWER = b"VL"


def eigen_work(most: int) -> tuple[Array, Array, Array]:
    """For `eigen`, on matrices of up to so many rows."""
    return np.array([_VECTORS, _LOWER], np.uint8), np.empty(3, np.int32), np.empty(64 * most)


@inner
def eigen(matrix: Array, size: int, values: Array, work: tuple[Array, Array, Array]) -> None:
    """The flat symmetric `matrix` becomes its eigenvectors, one after another."""
    letters, numbers, space = work
    numbers[0], numbers[1] = size, len(space)
    job, n, byte = letters.ctypes.data, numbers.ctypes.data, np.uint64(1)
    n_space, status = n + np.uint64(4), n + np.uint64(8)
    _dsyev(
        job,
        job + byte,
        n,
        matrix.ctypes.data,
        n,
        values.ctypes.data,
        space.ctypes.data,
        n_space,
        status,
    )
