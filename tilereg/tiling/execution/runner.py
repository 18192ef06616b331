"""Runs tasks on the active dask client, or on dask's own threads where there is none."""

import contextvars
import logging
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import contextmanager
from itertools import islice
from typing import Any, Protocol, TypeVar

import cv2
import dask
import distributed
from dask.delayed import Delayed, delayed
from dask.system import CPU_COUNT
from threadpoolctl import threadpool_limits

from tilereg.errors import InputError, TileregError
from tilereg.io.results.checkpoints import Checkpoint
from tilereg.version import __version__

log = logging.getLogger(__name__)


class Progress(Protocol):
    def __call__(self, stage: str, done: int, total: int) -> None: ...


def shared(value: object) -> Delayed:
    """One node of the graph for a value that many tasks use, which dask will not look into."""
    return delayed(value, traverse=False)


def task(function: Callable[..., Any], *arguments: Any) -> Delayed:
    return delayed(_on_one_thread, name=function.__name__.strip("_"))(__version__, function, *arguments)


def _on_one_thread(version: str, function: Callable[..., Any], *arguments: Any) -> Any:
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


@contextmanager
def one_native_thread() -> Iterator[None]:
    """Dask's threads fill the cores, so OpenCV and BLAS must not start their own."""
    before = cv2.getNumThreads()
    cv2.setNumThreads(1)
    try:
        with threadpool_limits(1):
            yield
    finally:
        cv2.setNumThreads(before)


class Runner:
    """Runs each stage's tasks, reports their progress, and times the stages."""

    def __init__(self, progress: Progress | None = None) -> None:
        self.progress = progress or (lambda stage, done, total: None)
        self.seconds: dict[str, float] = {}

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        log.info("%s", name)
        start = time.perf_counter()
        try:
            with one_native_thread():
                yield
        finally:
            self.seconds[name] = self.seconds.get(name, 0) + time.perf_counter() - start

    def gather(self, stage: str, tasks: Sequence[Delayed], checkpoint: Checkpoint | None = None) -> list[Any]:
        """Run tasks with small results as one graph, so that they share what they depend on."""
        results: dict[int, Any] = checkpoint.recall() if checkpoint else {}
        left = [index for index in range(len(tasks)) if index not in results]
        if results:
            stage = f"{stage}, resumed after {len(tasks) - len(left)}"
            log.info("%s", stage)
        for number, result in self._run(
            stage, [tasks[index] for index in left], len(left), max(len(left), 1)
        ):
            results[left[number]] = result
            if checkpoint:
                checkpoint.record(left[number], result)
        return [results[index] for index in range(len(tasks))]

    def stream(self, stage: str, tasks: Iterable[Delayed], total: int) -> Iterator[Any]:
        """Yield large results as they finish, with only a few for each thread in memory at a time."""
        client = active_client()
        threads = max(sum(client.nthreads().values()), 1) if client else CPU_COUNT
        return (result for _, result in self._run(stage, tasks, total, 2 * threads))

    def _run(self, stage: str, tasks: Iterable[Delayed], total: int, batch: int) -> Iterator[tuple[int, Any]]:
        client = active_client()
        numbered = enumerate(tasks)
        batches = iter(lambda: dict(islice(numbered, batch)), {})
        self.progress(stage, 0, total)
        for done, finished in enumerate(
            _on_client(client, batches, batch) if client else _on_threads(batches), 1
        ):
            yield finished
            self.progress(stage, done, total)


def active_client() -> distributed.Client | None:
    try:
        return distributed.get_client()
    except ValueError:
        return None


def _on_threads(batches: Iterator[dict[int, Delayed]]) -> Iterator[tuple[int, Any]]:
    for batch in batches:
        yield from zip(batch, dask.compute(*batch.values()), strict=True)


def _on_client(
    client: distributed.Client, batches: Iterator[dict[int, Delayed]], size: int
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
        if client.status == "running" and not isinstance(
            error, CancelledError | distributed.comm.CommClosedError
        ):
            raise
        raise TileregError(f"the dask scheduler was lost, or has cancelled the job: {error}") from None
    finally:
        if pending and client.status == "running":
            client.cancel(list(pending))


Item = TypeVar("Item")
Result = TypeVar("Result")

_MOST_AT_ONCE, _AT_ONCE_WITHOUT_A_CLIENT = 32, 2


def side_by_side(
    stage: str, work: Callable[[Item], Result], items: Sequence[Item], runner: Runner
) -> list[Result]:
    """`work` runs on threads of the client, and must use a Runner of its own: they are not thread-safe."""
    if not items:
        return []
    client = active_client()
    at_once = min(sum(client.nthreads().values()) + 1, _MOST_AT_ONCE) if client else _AT_ONCE_WITHOUT_A_CLIENT
    with runner.stage(stage), ThreadPoolExecutor(at_once) as pool:
        # The context says which client is the current one.
        futures = [pool.submit(contextvars.copy_context().run, work, item) for item in items]
        try:
            runner.progress(stage, 0, len(items))
            for done, future in enumerate(futures, 1):
                future.result()
                runner.progress(stage, done, len(items))
        finally:
            pool.shutdown(cancel_futures=True)
    return [future.result() for future in futures]
