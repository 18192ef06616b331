"""Settings of the whole process, which only the command may make: the library leaves them to its host."""

import atexit
import gc
import os
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from tilereg.tiling.execution.allocator import keep_one_heap


def tune_process() -> None:
    # GDAL's default is 5% of the machine's memory, and BLAS would start a thread a core.
    os.environ.setdefault("GDAL_CACHEMAX", "64")
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # The libraries make a million lasting objects, which the collector would go over again and again.
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)
    # A task that draws the report holds the interpreter's lock, which the others need between any two kernels.
    sys.setswitchinterval(0.0005)
    keep_one_heap()


@contextmanager
def stopping_cleanly() -> Iterator[None]:
    """A batch system ends a job with SIGTERM, which would otherwise skip all cleaning up."""
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)
