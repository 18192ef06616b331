"""Starts a local cluster, or joins one."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager

import dask
import distributed
from dask.system import CPU_COUNT

from tilereg.errors import InputError

_CONNECT_SECONDS = 10
_QUIET = {
    # Sampling every thread's stack a hundred times a second costs CPU, for a page that is not shown.
    "distributed.worker.profile.enabled": False,
    "distributed.admin.system-monitor.gil.enabled": False,
    # Compiling a kernel holds the GIL for seconds, which is no fault.
    "distributed.admin.tick.limit": "1h",
}


@contextmanager
def connected(workers: int | None, scheduler: str | None) -> Iterator[distributed.Client]:
    """Make a client the active one: of `scheduler`, or of a new cluster that runs `workers` tasks at a time.

    The kernels release the GIL, so the local cluster is threads in this process. It listens on loopback only.
    """
    if scheduler:
        with _joined(scheduler) as client:
            yield client
        return
    with (
        dask.config.set(_QUIET),
        distributed.LocalCluster(
            n_workers=1,
            threads_per_worker=workers or CPU_COUNT,
            processes=False,
            host="127.0.0.1",
            protocol="tcp://",
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
            silence_logs=logging.CRITICAL,
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client


def _joined(address: str) -> distributed.Client:
    try:
        return distributed.Client(address, timeout=_CONNECT_SECONDS)
    except (OSError, ValueError) as error:
        raise InputError(f"no dask scheduler answers at {address}: {error}") from None
