"""Runs tasks on the active dask client, or on dask's own threads where there is none."""

import contextvars
import logging
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import islice
from typing import Any, Protocol, TypeAlias, TypeVar

import cv2
import dask
import distributed
from dask.delayed import Delayed, delayed
from dask.system import CPU_COUNT
from threadpoolctl import threadpool_limits

from tilereg.errors import InputError, TileregError
from tilereg.io.results.store import Store
from tilereg.version import __version__

log = logging.getLogger(__name__)

Task: TypeAlias = Delayed
Item = TypeVar("Item")
Result = TypeVar("Result")

_MOST_SIDE_BY_SIDE = 32
_SIDE_BY_SIDE_WITHOUT_A_CLIENT = 2


class Progress(Protocol):
    def __call__(self, stage: str, done: int, total: int) -> None: ...


@dataclass(frozen=True)
class Checkpoint:
    """Where a stage keeps each task's result as it arrives, so that a killed run resumes."""

    store: Store
    key: str
    """A hash of all that the results depend on."""
    kind: type
    """The dataclass that the tasks return."""


def task(function: Callable[..., Any], *arguments: Any) -> Task:
    """A call to make on a worker. Tasks among the arguments, even nested ones, arrive as their results."""
    return delayed(_run_task, name=function.__name__.strip("_"))(__version__, function, *arguments)


def shared(value: object) -> Task:
    """A value that many tasks use. It is one node of the graph, so it is sent to each worker once."""
    return delayed(value, traverse=False)


def _run_task(version: str, function: Callable[..., Any], *arguments: Any) -> Any:
    if version != __version__:  # A worker may join after the cluster was checked.
        raise InputError(f"a worker has tilereg {__version__}, and needs {version}, as the client has")
    if cv2.getNumThreads() > 1:
        cv2.setNumThreads(1)
    try:
        return function(*arguments)
    except TileregError as error:
        # GDAL's errors do not pickle, and dask would send a plain Exception in place of the whole chain.
        error.__cause__ = error.__context__ = None
        raise


class Runner:
    """Runs each stage's tasks, reports their progress, and times the stages. It is not thread-safe."""

    def __init__(self, progress: Progress | None = None) -> None:
        self.progress = progress or (lambda stage, done, total: None)
        self.seconds: dict[str, float] = {}

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        """Time a stage. Dask's threads fill the cores, so OpenCV and BLAS start none of their own meanwhile."""
        log.info("%s", name)
        start, opencv_threads = time.perf_counter(), cv2.getNumThreads()
        cv2.setNumThreads(1)
        try:
            with threadpool_limits(1):
                yield
        finally:
            cv2.setNumThreads(opencv_threads)
            self.seconds[name] = round(self.seconds.get(name, 0) + time.perf_counter() - start, 3)

    def gather(self, stage: str, tasks: Sequence[Task], checkpoint: Checkpoint | None = None) -> list[Any]:
        """Run tasks with small results as one graph, so that they share what they depend on."""
        results: list[Any] = [
            checkpoint and checkpoint.store.get(f"{checkpoint.key}-{index}", checkpoint.kind)
            for index in range(len(tasks))
        ]
        left = [index for index, result in enumerate(results) if result is None]
        if len(left) < len(tasks):
            stage = f"{stage}, resumed after {len(tasks) - len(left)}"
            log.info("%s", stage)
        for number, result in self._run(stage, (tasks[index] for index in left), len(left), len(tasks)):
            results[left[number]] = result
            if checkpoint:
                checkpoint.store.put(f"{checkpoint.key}-{left[number]}", result)
        return results

    def stream(self, stage: str, tasks: Iterable[Task], total: int) -> Iterator[Any]:
        """Yield large results as they finish, with only a few for each thread in memory at a time."""
        return (result for _, result in self._run(stage, tasks, total, 2 * (_cluster_threads() or CPU_COUNT)))

    def side_by_side(self, stage: str, work: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
        """Work on several scenes or pairs at once, so that the cluster always has tasks.

        `work` runs on threads of the client, and needs a Runner of its own.
        """
        if not items:
            return []
        threads = _cluster_threads()
        at_once = min(threads + 1, _MOST_SIDE_BY_SIDE) if threads else _SIDE_BY_SIDE_WITHOUT_A_CLIENT
        with self.stage(stage), ThreadPoolExecutor(at_once) as pool:
            # The context says which client is the current one.
            futures = [pool.submit(contextvars.copy_context().run, work, item) for item in items]
            try:
                self.progress(stage, 0, len(items))
                for done, future in enumerate(futures, 1):
                    future.result()
                    self.progress(stage, done, len(items))
            finally:
                pool.shutdown(cancel_futures=True)
        return [future.result() for future in futures]

    def _run(self, stage: str, tasks: Iterable[Task], total: int, batch: int) -> Iterator[tuple[int, Any]]:
        """Yield each task's number and result, submitting `batch` tasks at a time."""
        client, numbered = active_client(), enumerate(tasks)
        batches = iter(lambda: dict(islice(numbered, batch)), {})
        finished = _on_client(client, batches, batch) if client else _on_threads(batches)
        self.progress(stage, 0, total)
        for done, result in enumerate(finished, 1):
            yield result
            self.progress(stage, done, total)


def active_client() -> distributed.Client | None:
    try:
        return distributed.get_client()
    except ValueError:
        return None


def _cluster_threads() -> int:
    """0 without a client."""
    client = active_client()
    return max(sum(client.nthreads().values()), 1) if client else 0


def _on_threads(batches: Iterator[dict[int, Task]]) -> Iterator[tuple[int, Any]]:
    for batch in batches:
        yield from zip(batch, dask.compute(*batch.values()), strict=True)


def _on_client(
    client: distributed.Client, batches: Iterator[dict[int, Task]], size: int
) -> Iterator[tuple[int, Any]]:
    """Submit the next batch while the last still runs, so that no worker waits for the client."""
    pending: dict[distributed.Future, int] = {}
    finishing = distributed.as_completed(loop=client.loop)
    try:
        while True:
            if len(pending) <= size and (batch := next(batches, None)):
                futures = client.compute(list(batch.values()))
                pending.update(zip(futures, batch, strict=True))
                finishing.update(futures)
            elif pending:
                future = next(finishing)
                result, index = future.result(), pending.pop(future)
                future.release()
                yield index, result
            else:
                return
    except distributed.KilledWorker:
        raise TileregError(
            "one task has killed several workers, most likely for lack of memory; give them more, or lower tile_size"
        ) from None
    except Exception as error:
        cut_off = isinstance(error, CancelledError | distributed.comm.CommClosedError)
        if client.status == "running" and not cut_off:
            raise
        raise TileregError(f"the dask scheduler was lost, or has cancelled the job: {error}") from None
    finally:
        if pending and client.status == "running":
            client.cancel(list(pending))
