import os
import platform
import subprocess
import sys

import dask
import distributed  # noqa: F401  It adds its defaults to dask's configuration.
import pytest

PAGE_FAULTS = """
import resource
from tilereg.tiling.execution.allocator import undo_nanny_trimming

undo_nanny_trimming()
before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
for _ in range(100):
    bytearray(1024**2)
print(resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before)
"""


def page_faults(trim_bytes):
    environment = os.environ | {"MALLOC_TRIM_THRESHOLD_": str(trim_bytes)}
    return int(subprocess.check_output([sys.executable, "-c", PAGE_FAULTS], env=environment))


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="needs glibc")
def test_a_nannys_worker_reuses_its_memory_unless_the_user_has_chosen_otherwise():
    default = dask.config.get("distributed.nanny.pre-spawn-environ")["MALLOC_TRIM_THRESHOLD_"]
    assert 20 * page_faults(default) < page_faults(0)
