"""Starts a local cluster within the cores and memory that this process may use, or joins one."""

import logging
import os
import signal
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager

import dask
import distributed
from dask.system import CPU_COUNT
from distributed.system import MEMORY_LIMIT

from tilereg.errors import InputError

_CONNECT_SECONDS = 10
_LOOPBACK = "127.0.0.1"
_PROCESS_BYTES = 450 * 1024**2
_TASK_BYTES = 200 * 1024**2
_LOCAL_CONFIG = {
    # Sampling every thread's stack a hundred times a second costs CPU, for a page that is not shown.
    "distributed.worker.profile.enabled": False,
    "distributed.admin.system-monitor.gil.enabled": False,
    # Compiling a kernel holds the GIL for seconds, which is no fault.
    "distributed.admin.tick.limit": "1h",
    # Each of these wakes a thread that takes the GIL from the tasks.
    "distributed.admin.tick.interval": "1s",
    "distributed.admin.system-monitor.interval": "2s",
    "distributed.worker.memory.monitor-interval": "1s",
    "distributed.scheduler.work-stealing-interval": "1s",
    # A paused worker would wait for ever for memory that only its next task can free.
    "distributed.worker.memory.pause": False,
}


@contextmanager
def local_cluster(workers: int | None, processes: bool, dashboard: bool) -> Iterator[distributed.Client]:
    """Start a cluster that runs `workers` tasks at a time, and listens on loopback only.

    The kernels release the GIL, so by default it is threads in this process.
    """
    count = workers or affordable_workers(processes)
    security = distributed.Security()
    with (
        dask.config.set(_LOCAL_CONFIG),
        distributed.LocalCluster(
            n_workers=count if processes else 1,
            threads_per_worker=1 if processes else count,
            processes=processes,
            memory_limit=memory_bytes() // (count if processes else 1),
            host=_LOOPBACK,
            protocol="tls://" if security.require_encryption else "tcp://",
            security=security,
            dashboard_address=f"{_LOOPBACK}:0" if dashboard else None,
            scheduler_kwargs={"dashboard_address": f"{_LOOPBACK}:0"},
            silence_logs=logging.CRITICAL,
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        if processes:
            client.run(_ignore_interrupts)
        yield client


def _ignore_interrupts() -> None:
    """Ctrl-C reaches every process of the terminal, and only the client should act on it."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)


def join_cluster(address: str) -> distributed.Client:
    try:
        return distributed.Client(address, timeout=_CONNECT_SECONDS)
    except (OSError, ValueError, TypeError, AssertionError) as error:
        raise InputError(f"no dask scheduler answers at {address}: {error}") from None


def affordable_workers(processes: bool) -> int:
    each = _TASK_BYTES + processes * _PROCESS_BYTES
    return max(min(cpu_count(), (memory_bytes() - _PROCESS_BYTES) // each), 1)


def temporary_folder() -> str:
    return str(dask.config.get("temporary-directory", None) or tempfile.gettempdir())


def cpu_count() -> int:
    """dask knows the limits of affinity and cgroups. A batch system may only state its own."""
    return min(
        CPU_COUNT,
        *(_from_environment(name) or CPU_COUNT for name in ("SLURM_CPUS_PER_TASK", "NCPUS", "NSLOTS")),
    )


def memory_bytes() -> int:
    stated_mb = (
        _from_environment("SLURM_MEM_PER_NODE") or _from_environment("SLURM_MEM_PER_CPU") * cpu_count()
    )
    return min(MEMORY_LIMIT, stated_mb * 1024**2 or MEMORY_LIMIT)


def _from_environment(name: str) -> int:
    """0 where the variable holds no number."""
    value = os.environ.get(name, "")
    return int(value) if value.isdecimal() else 0
