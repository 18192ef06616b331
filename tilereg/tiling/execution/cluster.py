"""Starts a local dask cluster or joins one, and runs tasks on it. Import it only where a cluster is needed."""

import logging
import signal
import warnings
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from itertools import islice
from typing import Any
from weakref import WeakKeyDictionary

import dask
import distributed

from tilereg.errors import InputError, TileregError
from tilereg.tiling.execution.graphs import dask_graph
from tilereg.tiling.execution.machine import affordable_workers, memory_bytes
from tilereg.tiling.execution.tasks import Shared, Task, in_order
from tilereg.tiling.execution.threads import Batch

_CONNECT_SECONDS = 10
# A request for results costs the scheduler as much as a task does, and the results take the client's memory.
_MOST_FETCHED_AT_ONCE = 4
_LOOPBACK = "127.0.0.1"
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
    """Start a cluster that runs `workers` tasks at a time, and listens on loopback only."""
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


class Cluster:
    """Runs tasks on a client's workers."""

    def __init__(self, client: distributed.Client) -> None:
        self._client = client

    @property
    def threads(self) -> int:
        with self._translate_errors():
            return max(sum(self._client.nthreads().values()), 1)

    def run(self, batches: Iterator[Batch], size: int) -> Generator[tuple[int, Any]]:
        """Yield each task's number and result. The next batch is submitted while the last still runs."""
        client = self._client
        pending: dict[distributed.Future, list[int]] = {}
        finishing = distributed.as_completed(loop=client.loop)
        sent: WeakKeyDictionary[Task, distributed.Future] = WeakKeyDictionary()
        try:
            with self._translate_errors():
                while True:
                    if len(pending) <= size and (batch := next(batches, None)):
                        futures = self._submit(list(batch.values()), sent)
                        finishing.update(set(futures))
                        for future, number in zip(futures, batch, strict=True):
                            pending.setdefault(future, []).append(number)
                    elif pending:
                        finished = list(islice(finishing, min(len(pending) // 2 or 1, _MOST_FETCHED_AT_ONCE)))
                        for future, result in zip(finished, client.gather(finished), strict=True):
                            future.release()
                            yield from ((number, result) for number in pending.pop(future))
                    else:
                        return
        finally:
            if pending and client.status == "running":
                client.cancel(list(pending))

    def start(self, one: Task) -> Callable[[], Any]:
        with self._translate_errors():
            (future,) = self._submit([one], WeakKeyDictionary())
        return self._translate_errors()(future.result)

    def _submit(
        self, tasks: list[Task], sent: WeakKeyDictionary[Task, distributed.Future]
    ) -> list[distributed.Future]:
        """Shared values join `sent`, so that later batches need not carry them again."""
        values = [one for one in in_order(tasks) if isinstance(one, Shared) and one not in sent]
        graph, keys = dask_graph([*tasks, *values], sent)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            futures = self._client.get(graph, keys, sync=False)
        sent.update(zip(values, futures[len(tasks) :], strict=True))
        return futures[: len(tasks)]

    @contextmanager
    def _translate_errors(self) -> Iterator[None]:
        try:
            yield
        except distributed.KilledWorker:
            raise TileregError(
                "one task has killed several workers, most likely for lack of memory; "
                "give them more, or lower tile_size"
            ) from None
        except Exception as error:
            cut_off = isinstance(error, CancelledError | distributed.comm.CommClosedError)
            if self._client.status == "running" and not cut_off:
                raise
            raise TileregError(f"the dask scheduler was lost, or has cancelled the job: {error}") from None
