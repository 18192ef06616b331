"""Inverts a positive definite matrix without holding the GIL, as SciPy's own wrappers of LAPACK do hold it."""

import ctypes
from collections.abc import Callable
from functools import cache

import numpy as np
from numba.extending import get_cython_function_address

from tilereg.arrays import Array
from tilereg.compiled import kernel


def invert_in_place(matrix: Array) -> None:
    """`matrix` is contiguous float64, and only its upper triangle is read. Raises LinAlgError."""
    assert matrix.flags.c_contiguous and matrix.dtype == float
    size, failure = ctypes.byref(ctypes.c_int64(len(matrix))), ctypes.c_int64()
    for name in ("dpotrf", "dpotri"):
        # LAPACK stores by columns, so its lower triangle is our upper one.
        _routine(name)(b"L", size, matrix.ctypes.data, size, ctypes.byref(failure))
        if failure.value:
            raise np.linalg.LinAlgError("the matrix is not positive definite")
    _mirror_upper_triangle(matrix)


@cache
def _routine(name: str) -> Callable[..., None]:
    prototype = ctypes.CFUNCTYPE(None, ctypes.c_char_p, *[ctypes.c_void_p] * 4)
    return prototype(get_cython_function_address("scipy.linalg.cython_lapack", name))


@kernel
def _mirror_upper_triangle(matrix: Array) -> None:
    for row in range(len(matrix)):
        for column in range(row):
            matrix[row, column] = matrix[column, row]
