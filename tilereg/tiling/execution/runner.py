"""Runs each stage's tasks: on the active dask client, or on local threads where there is none."""

import logging
import math
import sys
import threading
import time
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager
from contextvars import ContextVar, copy_context
from dataclasses import dataclass
from itertools import islice
from typing import TYPE_CHECKING, Any, Protocol, TypeVar

import cv2

from tilereg.io.raster.scene import Scene
from tilereg.io.results.store import Store, encode_record
from tilereg.tiling.execution.machine import default_threads, thread_pools
from tilereg.tiling.execution.tasks import IN_A_TASK, Task, shared, task
from tilereg.tiling.execution.threads import Batch, Inline, Threads

if TYPE_CHECKING:
    import distributed

__all__ = [
    "Checkpoint",
    "Progress",
    "Runner",
    "Task",
    "active_client",
    "as_one_task_if_small",
    "shared",
    "task",
]

log = logging.getLogger(__name__)

Item = TypeVar("Item")
Result = TypeVar("Result")

# Each large pair in progress holds its tie points and surveys on the client.
_MOST_SIDE_BY_SIDE = 64
# A scene of up to this size has too few tiles to be worth sharing out.
_SMALL_SCENE_PIXELS = 2 * 1024**2


class Progress(Protocol):
    def __call__(self, stage: str, done: int, total: int) -> None: ...


class _Executor(Protocol):
    @property
    def threads(self) -> int: ...

    def run(self, batches: Iterator[Batch], size: int) -> Generator[tuple[int, Any]]: ...

    def start(self, one: Task) -> Callable[[], Any]: ...


@dataclass(frozen=True)
class _Parent:
    """What the runners within `side_by_side` take from the one that called it."""

    executor: _Executor
    stopped: threading.Event


_PARENT: ContextVar[_Parent | None] = ContextVar("parent", default=None)


@dataclass(frozen=True)
class Checkpoint:
    """Where a stage keeps each task's result as it arrives, so that a killed run resumes."""

    store: Store
    key: str
    """A hash of all that the results depend on."""
    kind: type
    """The dataclass that the tasks return."""


class Runner:
    """Runs each stage's tasks, reports their progress, and times the stages. It is not thread-safe.

    `threads` asks for so many local threads. A runner that is made inside a task runs its tasks there, in turn.
    """

    def __init__(self, progress: Progress | None = None, threads: int | None = None) -> None:
        self.progress = progress or (lambda stage, done, total: None)
        self.seconds: dict[str, float] = {}
        self._parent = _PARENT.get()
        self._executor = _choose_executor(threads, self._parent)
        self._limited = IN_A_TASK.get() or self._parent is not None

    @property
    def threads(self) -> int:
        """How many tasks can run at once."""
        return self._executor.threads

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        """Time a stage. Tasks fill the cores, so OpenCV and BLAS start no threads of their own meanwhile."""
        log.info("%s", name)
        start = time.perf_counter()
        try:
            with ExitStack() as limits:
                if not self._limited:
                    limits.callback(cv2.setNumThreads, cv2.getNumThreads())
                    cv2.setNumThreads(1)
                    limits.enter_context(thread_pools().limit(limits=1))
                yield
        finally:
            self.seconds[name] = round(self.seconds.get(name, 0) + time.perf_counter() - start, 3)

    def gather(self, stage: str, tasks: Sequence[Task], checkpoint: Checkpoint | None = None) -> list[Any]:
        """Run tasks with small results as one graph, so that they share what they depend on."""
        if checkpoint is None:
            finished = dict(self._run(stage, tasks, len(tasks), len(tasks)))
            return [finished[number] for number in range(len(tasks))]
        keys = [f"{checkpoint.key}-{index}" for index in range(len(tasks))]
        results: dict[str, Any] = {key: checkpoint.store.get(key, checkpoint.kind) for key in keys}
        left = [
            one.then(_with_record, key) for one, key in zip(tasks, keys, strict=True) if results[key] is None
        ]
        if len(left) < len(tasks):
            stage = f"{stage}, resumed after {len(tasks) - len(left)}"
            log.info("%s", stage)
        for _, (key, result, record) in self._run(stage, left, len(left), len(left)):
            results[key] = result
            checkpoint.store.put_encoded(key, record)
        return list(results.values())

    def stream(self, stage: str, tasks: Iterable[Task], total: int) -> Iterator[Any]:
        """Yield large results as they finish, with only a few for each thread in memory at a time."""
        return (result for _, result in self._run(stage, tasks, total, 2 * self.threads + 2))

    def call(self, function: Callable[..., Result], *arguments: Any) -> Result:
        """Make one call on a worker, such as a large fit, and wait for it. The arguments hold no tasks."""
        return self.start(function, *arguments)()

    def start(self, function: Callable[..., Result], *arguments: Any) -> Callable[[], Result]:
        """Start such a call, to run beside the next tasks. Return a function that waits for its result."""
        return self._executor.start(Task.of(function, *arguments))

    def side_by_side(self, stage: str, work: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
        """Work on several scenes or pairs at once, so that the workers always have tasks.

        `work` runs on threads of the client, and needs a Runner of its own, or `as_one_task_if_small`.
        """
        if not items:
            return []
        parent = _Parent(self._executor, threading.Event())

        def as_child(item: Item) -> Result:
            _PARENT.set(parent)
            return work(item)

        with self.stage(stage), ThreadPoolExecutor(min(self.threads + 1, _MOST_SIDE_BY_SIDE)) as pool:
            try:
                # The context says which client is the current one.
                futures = [pool.submit(copy_context().run, as_child, item) for item in items]
                self.progress(stage, 0, len(items))
                for done, future in enumerate(futures, 1):
                    future.result()
                    self.progress(stage, done, len(items))
            finally:
                parent.stopped.set()
                pool.shutdown(cancel_futures=True)
        return [future.result() for future in futures]

    def _run(self, stage: str, tasks: Iterable[Task], total: int, batch: int) -> Iterator[tuple[int, Any]]:
        """Yield each task's number and result, submitting `batch` tasks at a time."""
        numbered = enumerate(tasks)
        batches = iter(lambda: dict(islice(numbered, batch)), {})
        self.progress(stage, 0, total)
        with closing(self._executor.run(batches, batch)) as finished:
            for done, result in enumerate(finished, 1):
                yield result
                self.progress(stage, done, total)
                if self._parent and self._parent.stopped.is_set():
                    raise CancelledError


def as_one_task_if_small(scenes: Sequence[Scene], function: Callable[..., Result], *arguments: Any) -> Result:
    """Call a function that works where `scenes` overlap, with a Runner of its own.

    If one scene is small, the whole call is one task. So it must not touch the client's disk.
    """
    pixels = min(math.prod(scene.geometry.extent.shape) for scene in scenes)
    # A scene with no file is a dask array, which no task may compute.
    if pixels <= _SMALL_SCENE_PIXELS and all(scene.file for scene in scenes):
        return Runner().call(function, *arguments)
    return function(*arguments)


def active_client() -> "distributed.Client | None":
    if "distributed" not in sys.modules:  # Then there is none, and the import is slow.
        return None
    import distributed

    try:
        return distributed.get_client()
    except ValueError:
        return None


def _with_record(result: object, key: str) -> tuple[str, object, bytes]:
    return key, result, encode_record(key, result)


def _choose_executor(threads: int | None, parent: _Parent | None) -> _Executor:
    if IN_A_TASK.get():
        return Inline()
    if parent:
        return parent.executor
    if threads is None and (client := active_client()):
        from tilereg.tiling.execution.cluster import Cluster

        return Cluster(client)
    return Threads(threads or default_threads())
