"""Runs tasks in this process: on a pool of threads, or one after another inside a task."""

import heapq
from collections import Counter, defaultdict
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from itertools import count
from typing import Any

from tilereg.tiling.execution.tasks import DaskValue, Task, in_order

Batch = dict[int, Task]
"""Tasks by their numbers. Those of one batch share what they depend on."""


class Threads:
    """The kernels release the GIL, so threads fill the cores. Several callers may share one pool."""

    def __init__(self, threads: int) -> None:
        self.threads = threads
        self._pool = ThreadPoolExecutor(threads, "tilereg")

    def run(self, batches: Iterator[Batch], size: int) -> Generator[tuple[int, Any]]:
        """Yield each task's number and result. The next batch starts once at most `size` tasks are left."""
        graph, running = _Graph(), dict[Future[Any], Task]()
        try:
            while True:
                while graph.outputs_left <= size and (batch := next(batches, None)):
                    if any(isinstance(one, DaskValue) for one in in_order(batch.values())):
                        yield from self._with_dask(batch)
                    else:
                        graph.add(batch)
                # Some tasks wait in the pool's queue, so that no thread idles while the caller takes a result.
                while len(running) < 2 * self.threads and (one := graph.next_ready()):
                    running[self._pool.submit(one.call, *graph.inputs_of(one))] = one
                if not running:
                    return
                future = wait(running, return_when=FIRST_COMPLETED).done.pop()
                yield from graph.finish(running.pop(future), future.result())
        finally:
            wait([future for future in running if not future.cancel()])

    def start(self, one: Task) -> Callable[[], Any]:
        return self._pool.submit(one.call).result

    def _with_dask(self, batch: Batch) -> Iterator[tuple[int, Any]]:
        from tilereg.tiling.execution.graphs import compute_on_threads

        return zip(batch, compute_on_threads(list(batch.values()), self._pool), strict=True)


class Inline:
    """For the stages of a small job that is itself one task."""

    threads = 1

    def run(self, batches: Iterator[Batch], size: int) -> Generator[tuple[int, Any]]:
        graph = _Graph()
        for batch in batches:
            graph.add(batch)
            while one := graph.next_ready():
                yield from graph.finish(one, one.call(*graph.inputs_of(one)))

    def start(self, one: Task) -> Callable[[], Any]:
        result = one.call()
        return lambda: result


class _Graph:
    """Hands out the earliest task whose inputs are done, and drops each result after its last use."""

    def __init__(self) -> None:
        self.outputs_left = 0
        self._numbers: dict[Task, list[int]] = defaultdict(list)
        self._results: dict[Task, Any] = {}
        self._uses_left: Counter[Task] = Counter()
        self._dependents: dict[Task, list[Task]] = defaultdict(list)
        self._inputs_left: dict[Task, int] = {}
        self._rank: dict[Task, int] = {}
        self._ranks = count()
        self._ready: list[tuple[int, Task]] = []

    def add(self, batch: Batch) -> None:
        self.outputs_left += len(batch)
        for number, one in batch.items():
            self._numbers[one].append(number)
        for one in in_order(batch.values()):
            if one in self._rank or (one in self._results and one not in self._numbers):
                continue
            self._rank[one] = next(self._ranks)
            self._uses_left.update(one.inputs)
            missing = [needed for needed in one.inputs if needed not in self._results]
            self._inputs_left[one] = len(missing)
            for needed in missing:
                self._dependents[needed].append(one)
            if not missing:
                heapq.heappush(self._ready, (self._rank[one], one))

    def next_ready(self) -> Task | None:
        return heapq.heappop(self._ready)[1] if self._ready else None

    def inputs_of(self, one: Task) -> list[Any]:
        return [self._results[needed] for needed in one.inputs]

    def finish(self, one: Task, result: Any) -> list[tuple[int, Any]]:
        """Record a result, and return it with its number if it was asked for."""
        del self._rank[one], self._inputs_left[one]
        if self._uses_left[one]:
            self._results[one] = result
        for needed in one.inputs:
            self._uses_left[needed] -= 1
            if not self._uses_left[needed]:
                del self._uses_left[needed], self._results[needed]
        for dependent in self._dependents.pop(one, ()):
            self._inputs_left[dependent] -= 1
            if not self._inputs_left[dependent]:
                heapq.heappush(self._ready, (self._rank[dependent], dependent))
        numbers = self._numbers.pop(one, [])
        self.outputs_left -= len(numbers)
        return [(number, result) for number in numbers]
