"""Turns tasks into dask's graphs: for a cluster, for a user's chunked array, or for a lazy result."""

import pickle
import uuid
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from typing import Any

import cloudpickle
import dask.threaded
from dask.optimization import cull

from tilereg.tiling.execution.machine import thread_pools
from tilereg.tiling.execution.tasks import DaskValue, Task, in_order


class _Opaque:
    """A call that dask neither hashes nor looks into. The client pickles it once, and only a worker unpickles it."""

    def __init__(self, key: object, call: Callable[..., Any] | bytes) -> None:
        self._key, self._call = key, call

    def __call__(self, *inputs: Any) -> Any:
        if not isinstance(self._call, bytes):
            return self._call(*inputs)
        call = pickle.loads(self._call)
        # In a worker that no nanny started, BLAS would spin a thread a core beside every task.
        thread_pools().limit(limits=1)
        return call(*inputs)

    def __dask_tokenize__(self) -> object:
        return self._key

    def __reduce__(self) -> tuple[type, tuple[object, bytes]]:
        return _Opaque, (
            self._key,
            self._call if isinstance(self._call, bytes) else cloudpickle.dumps(self._call),
        )


def dask_graph(
    tasks: Sequence[Task], futures: Mapping[Task, object] | None = None
) -> tuple[dict[Any, Any], list[Any]]:
    """Return the graph, and the tasks' keys. `futures` stand for the inputs that a cluster already has."""
    graph: dict[Any, Any] = {}
    keys: dict[Task, Any] = {}
    arrays: dict[int, list[Any]] = {}
    token = uuid.uuid4().hex
    for one in in_order(tasks):
        if futures and one in futures:
            keys[one] = futures[one]
        elif isinstance(one, DaskValue):
            keys[one] = one.delayed.key
            arrays.setdefault(id(one.delayed.dask), []).append(one.delayed)
        else:
            keys[one] = f"{one.name}-{token}", len(keys)
            graph[keys[one]] = _Opaque(keys[one], one.call), *(keys[needed] for needed in one.inputs)
    for chunks in arrays.values():
        graph |= cull(chunks[0].dask, [chunk.key for chunk in chunks])[0]
    return graph, [keys[one] for one in tasks]


def compute_on_threads(tasks: Sequence[Task], pool: Executor) -> Sequence[Any]:
    return dask.threaded.get(*dask_graph(tasks), pool=pool)
