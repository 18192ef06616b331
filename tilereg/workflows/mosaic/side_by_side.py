"""Works on several scenes or pairs at once, so that one cluster always has tasks."""

import contextvars
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from tilereg.tiling.runner import Runner, active_client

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
