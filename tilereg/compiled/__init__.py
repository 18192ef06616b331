"""The decorator that compiles every numba kernel, with a disk cache that workers can share."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, TypeVar, cast

import filelock
import numba
from numba.core.runtime import rtsys

Function = TypeVar("Function", bound=Callable[..., Any])

# Everything in "fast" math but the promise that no value is NaN or infinite: NaN marks missing data.
_VECTORISING = {"reassoc", "contract", "arcp", "nsz", "afn"}


def kernel(function: Function) -> Function:
    """Compile a serial loop that releases the GIL. Parallelism comes from dask's threads alone."""
    options: dict[str, Any] = {"nogil": True, "fastmath": _VECTORISING, "error_model": "numpy"}
    # Unless it is inlined, a called kernel has two copies that round differently: the process that compiled it
    # runs one, and a process that loads the cache runs the other.
    options["forceinline"] = True
    try:
        return cast(Function, _with_cache_lock(numba.njit(cache=True, **options)(function)))
    except RuntimeError:  # No folder for the cache is writable, as in a read-only container.
        return cast(Function, numba.njit(**options)(function))


def _with_cache_lock(dispatcher: Any) -> Any:
    """Lock the cache: its index and its code are two files, which workers that start together can mix up."""
    with suppress(AttributeError):  # The cache is not numba's public interface.
        cache = dispatcher._cache
        lock_path = Path(cache.cache_path) / "numba.lock"
        cache.load_overload = partial(_locked, lock_path, partial(_load, cache._load_overload))
        cache.save_overload = partial(_locked, lock_path, cache.save_overload)
    return dispatcher


def _load(load_overload: Callable[..., Any], signature: Any, context: Any) -> Any:
    """numba would first import all that it can compile, for 0.3 s. Cached code needs only its runtime."""
    rtsys.initialize(context)
    return load_overload(signature, context)


def _locked(path: Path, action: Callable[..., Any], *arguments: Any) -> Any:
    """Without a lock, or without room on the disk, the kernel is compiled anew."""
    with suppress(OSError, NotImplementedError), filelock.FileLock(path, timeout=30):
        return action(*arguments)
    return None
