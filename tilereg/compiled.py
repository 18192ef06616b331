"""The one way in which kernels are compiled."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, TypeVar, cast

import filelock
import numba

Function = TypeVar("Function", bound=Callable[..., Any])

# Everything in "fast" math but the promise that no value is NaN or infinite: NaN marks missing data.
_VECTORISING = {"reassoc", "contract", "arcp", "nsz", "afn"}


def kernel(function: Function) -> Function:
    """Compile a serial loop that releases the GIL. Parallelism comes from dask's threads alone."""
    options: dict[str, Any] = {"nogil": True, "fastmath": _VECTORISING, "error_model": "numpy"}
    try:
        return cast(Function, _taking_turns(numba.njit(cache=True, **options)(function)))
    except RuntimeError:  # No folder for the cache is writable, as in a read-only container.
        return cast(Function, numba.njit(**options)(function))


def _taking_turns(dispatcher: Any) -> Any:
    """numba writes a cache's index and its code as two files, which workers that start together can mix up."""
    with suppress(AttributeError):  # The cache is not numba's public interface.
        cache = dispatcher._cache
        for name in ("load_overload", "save_overload"):
            setattr(
                cache, name, partial(_locked, Path(cache.cache_path) / "numba.lock", getattr(cache, name))
            )
    return dispatcher


def _locked(path: Path, action: Callable[..., Any], *arguments: Any) -> Any:
    """Without a lock, or without room on the disk, the kernel is compiled anew."""
    with suppress(OSError, NotImplementedError), filelock.FileLock(path, timeout=30):
        return action(*arguments)
    return None
