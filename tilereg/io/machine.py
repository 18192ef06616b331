"""The cores and memory that this process may use."""

import os

from dask.system import CPU_COUNT
from distributed.system import MEMORY_LIMIT


def cpu_count() -> int:
    """dask knows the limits of affinity and cgroups. A batch system may only state its own."""
    return min(
        CPU_COUNT, *(_stated(name) or CPU_COUNT for name in ("SLURM_CPUS_PER_TASK", "NCPUS", "NSLOTS"))
    )


def memory_bytes() -> int:
    stated_mb = _stated("SLURM_MEM_PER_NODE") or _stated("SLURM_MEM_PER_CPU") * cpu_count()
    return min(MEMORY_LIMIT, stated_mb * 1024**2 or MEMORY_LIMIT)


def _stated(name: str) -> int:
    value = os.environ.get(name, "")
    return int(value) if value.isdecimal() else 0
