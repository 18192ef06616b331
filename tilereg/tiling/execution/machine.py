"""The cores, thread pools, memory and temporary folder that this process may use."""

import functools
import os
import sys
import tempfile
from contextlib import suppress
from pathlib import Path

import dask
import psutil
from dask.system import CPU_COUNT
from threadpoolctl import ThreadpoolController

_PROCESS_BYTES = 450 * 1024**2
_TASK_BYTES = 200 * 1024**2
_CGROUP_LIMITS = "memory.max", "memory.high", "memory/memory.limit_in_bytes"


def affordable_workers(processes: bool) -> int:
    each = _TASK_BYTES + processes * _PROCESS_BYTES
    return max(min(cpu_count(), (memory_bytes() - _PROCESS_BYTES) // each), 1)


def default_threads() -> int:
    """A program may have limited dask's own threads, and means the same for these."""
    return int(dask.config.get("num_workers", None) or affordable_workers(processes=False))


def temporary_folder() -> str:
    return str(dask.config.get("temporary-directory", None) or tempfile.gettempdir())


def cpu_count() -> int:
    """dask knows the limits of affinity and cgroups. A batch system may only state its own."""
    return min(
        CPU_COUNT,
        *(_from_environment(name) or CPU_COUNT for name in ("SLURM_CPUS_PER_TASK", "NCPUS", "NSLOTS")),
    )


def memory_bytes() -> int:
    """`distributed` knows the cgroup's limit too, but takes longer to import than a small job takes to run."""
    stated_mb = (
        _from_environment("SLURM_MEM_PER_NODE") or _from_environment("SLURM_MEM_PER_CPU") * cpu_count()
    )
    limits = [psutil.virtual_memory().total, stated_mb * 1024**2]
    for name in _CGROUP_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path("/sys/fs/cgroup", name).read_text()))
    return min(limit for limit in limits if limit > 0)


def thread_pools() -> ThreadpoolController:
    """Those of BLAS and OpenMP."""
    return _thread_pools(len(sys.modules))


@functools.lru_cache(1)
def _thread_pools(modules: int) -> ThreadpoolController:
    """Finding the libraries takes as long as a small stage does, so it is done again only after an import."""
    return ThreadpoolController()


def _from_environment(name: str) -> int:
    """0 where the variable holds no number."""
    value = os.environ.get(name, "")
    return int(value) if value.isdecimal() else 0
