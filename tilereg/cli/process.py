"""Settings of the whole process, which only the command may make: the library leaves them to its host."""

import atexit
import ctypes
import gc
import os
import platform
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager

_M_TRIM_THRESHOLD, _M_MMAP_MAX, _M_ARENA_MAX = -1, -4, -8


def tune_process() -> None:
    # GDAL's default is 5% of the machine's memory, and BLAS would start a thread a core.
    os.environ.setdefault("GDAL_CACHEMAX", "64")
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # The libraries make a million lasting objects, which the collector would go over again and again.
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)
    # A task that draws the report holds the interpreter's lock, which the others need between any two kernels.
    sys.setswitchinterval(0.0005)
    if platform.libc_ver()[0] == "glibc":
        # Every tile needs arrays of the same sizes. Fetching them anew from the kernel costs a tenth of the time.
        for option, value in (
            (_M_ARENA_MAX, 1),
            (_M_MMAP_MAX, 0),
            (_M_TRIM_THRESHOLD, 256 << 20),
        ):
            ctypes.CDLL(None).mallopt(option, value)


@contextmanager
def stopping_cleanly() -> Iterator[None]:
    """A batch system ends a job with SIGTERM, which would otherwise skip all cleaning up."""
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)
