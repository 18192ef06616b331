"""Has glibc keep freed memory. Every tile needs arrays of the same sizes, and fetching them anew is slow."""

import ctypes
import functools
import os
import platform

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_MMAP_MAX, _M_ARENA_MAX = -1, -3, -4, -8
_KEPT_BYTES = 256 * 1024**2
_NANNY_TRIM_BYTES = "65536"


def keep_one_heap() -> None:
    """For a process that is tilereg's alone: every thread and every size of array reuses the same memory."""
    _set_options({_M_ARENA_MAX: 1, _M_MMAP_MAX: 0, _M_TRIM_THRESHOLD: _KEPT_BYTES})


@functools.cache
def undo_nanny_trimming() -> None:
    """By default, dask's nanny has a worker give back every array at once. Any other choice is the user's."""
    if os.environ.get("MALLOC_TRIM_THRESHOLD_") == _NANNY_TRIM_BYTES:
        _set_options({_M_MMAP_THRESHOLD: 32 * 1024**2, _M_TRIM_THRESHOLD: _KEPT_BYTES})


def _set_options(options: dict[int, int]) -> None:
    if platform.libc_ver()[0] == "glibc":
        for option, value in options.items():
            ctypes.CDLL(None).mallopt(option, value)
