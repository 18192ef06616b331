"""Turns tasks into dask's graphs: for a cluster, for a user's chunked array, or for a lazy result."""

import pickle
import uuid
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from typing import Any, SupportsIndex

import cloudpickle
import dask.threaded
from dask.optimization import cull

from tilereg.tiling.execution.allocator import undo_nanny_trimming
from tilereg.tiling.execution.machine import thread_pools
from tilereg.tiling.execution.tasks import DaskValue, Task, in_order

_LEAST_BUFFER_BYTES = 64 * 1024


class _Opaque:
    """A call that dask neither hashes nor looks into. The client pickles it once, and only a worker unpickles it."""

    def __init__(self, key: object, call: Callable[..., Any] | bytes | memoryview) -> None:
        self._key, self._call = key, call

    def __call__(self, *inputs: Any) -> Any:
        if callable(self._call):
            return self._call(*inputs)
        call = pickle.loads(self._call)
        # In a worker that no nanny started, BLAS would spin a thread a core beside every task.
        thread_pools().limit(limits=1)
        undo_nanny_trimming()
        return call(*inputs)

    def __dask_tokenize__(self) -> object:
        return self._key

    def __reduce_ex__(self, protocol: SupportsIndex) -> tuple[type, tuple[object, object]]:
        pickled = cloudpickle.dumps(self._call) if callable(self._call) else self._call
        # A buffer travels beside the graph, so that neither the client nor the scheduler copies it.
        is_apart = int(protocol) >= 5 and len(pickled) >= _LEAST_BUFFER_BYTES
        return _Opaque, (self._key, pickle.PickleBuffer(pickled) if is_apart else bytes(pickled))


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
