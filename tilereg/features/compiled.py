"""The one way in which kernels are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])

# Everything in "fast" math but the promise that no value is NaN or infinite: NaN marks missing data.
_VECTORISING = {"reassoc", "contract", "arcp", "nsz", "afn"}


def kernel(function: Function) -> Function:
    """Compile a serial loop that releases the GIL. Parallelism comes from dask's threads alone."""
    options: dict[str, Any] = {"nogil": True, "fastmath": _VECTORISING, "error_model": "numpy"}
    try:
        return cast(Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # No folder for the cache is writable, as in a read-only container.
        return cast(Function, numba.njit(**options)(function))
