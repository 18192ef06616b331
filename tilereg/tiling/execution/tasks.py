"""Describes calls to make on workers, apart from what runs them, so that a local run need not import dask."""

import copy
import dataclasses
import functools
from collections.abc import Callable, Iterable, Iterator
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

import cv2
import numpy as np

from tilereg.errors import InputError, TileregError
from tilereg.geometry.window import Window
from tilereg.version import __version__

# These hold no tasks, and are most of what a search would meet.
_LEAVES = int, float, str, bytes, type(None), np.ndarray, Window

IN_A_TASK = ContextVar("in_a_task", default=False)


@dataclass(frozen=True)
class _Input:
    """Stands among a call's arguments for the result of another task."""

    index: int


@dataclass(frozen=True)
class Call:
    """What travels to a worker. It is called with the results of its task's inputs."""

    function: Callable[..., Any]
    arguments: tuple[Any, ...]
    version: str = __version__

    def __call__(self, *inputs: Any) -> Any:
        if self.version != __version__:  # A worker may join after the cluster was checked.
            raise InputError(
                f"a worker has tilereg {__version__}, and needs {self.version}, as the client has"
            )
        if cv2.getNumThreads() > 1:
            cv2.setNumThreads(1)
        arguments = _replaced(self.arguments, _Input, lambda one: inputs[one.index])
        outside = IN_A_TASK.set(True)
        try:
            return self.function(*arguments)
        except TileregError as error:
            # GDAL's errors do not pickle, and dask would send a plain Exception in place of the whole chain.
            error.__cause__ = error.__context__ = None
            raise
        finally:
            IN_A_TASK.reset(outside)


class Task:
    """A call, and the tasks whose results it needs."""

    def __init__(self, name: str, call: Callable[..., Any], inputs: tuple["Task", ...] = ()) -> None:
        self.name, self.call, self.inputs = name, call, inputs

    @classmethod
    def of(cls, function: Callable[..., Any], *arguments: Any) -> "Task":
        """A task that needs no other, so that its arguments are not searched."""
        return cls(function.__name__.strip("_"), Call(functools.partial(function, *arguments), ()))

    def then(self, function: Callable[..., Any], *arguments: Any) -> "Task":
        """One task that goes on to `function(result, *arguments)`, so that the result never travels."""
        joined = task(_in_turn, self.call, self.inputs, function, arguments)
        return Task(self.name, joined.call, joined.inputs)


class Shared(Task):
    """A value that is already known."""

    def __init__(self, value: object) -> None:
        super().__init__(type(value).__name__, functools.partial(_identity, value))


class DaskValue(Task):
    """A part of a user's dask array, as a `Delayed`. Only dask can compute it."""

    def __init__(self, delayed: Any) -> None:
        super().__init__("chunk", _refuse_dask_value)
        self.delayed = delayed


def task(function: Callable[..., Any], *arguments: Any) -> Task:
    """A call to make on a worker. Tasks among the arguments, even nested ones, arrive as their results."""
    inputs: dict[Task, _Input] = {}
    marked = _replaced(arguments, Task, lambda one: inputs.setdefault(one, _Input(len(inputs))))
    return Task(function.__name__.strip("_"), Call(function, marked), tuple(inputs))


def shared(value: object) -> Task:
    """A value that many tasks use. It is sent to each worker once, and is not searched for tasks."""
    return Shared(value)


def in_order(tasks: Iterable[Task]) -> Iterator[Task]:
    """Yield the tasks and all that they need, each once, and each just after its own inputs."""
    seen: set[Task] = set()

    def visit(one: Task) -> Iterator[Task]:
        if one not in seen:
            seen.add(one)
            for needed in one.inputs:
                yield from visit(needed)
            yield one

    for one in tasks:
        yield from visit(one)


def _replaced(value: Any, kind: type, replace: Callable[[Any], Any]) -> Any:
    """Replace each `kind` within lists, tuples, dictionaries and dataclasses. What holds none is not copied."""
    if isinstance(value, _LEAVES):
        return value
    if isinstance(value, kind):
        return replace(value)
    if isinstance(value, list | tuple):
        items = [_replaced(item, kind, replace) for item in value]
        if all(new is old for new, old in zip(items, value, strict=True)):
            return value
        return getattr(value, "_make", type(value))(items)
    if type(value) is dict:
        old_items = list(value.values())
        items = _replaced(old_items, kind, replace)
        return value if items is old_items else dict(zip(value, items, strict=True))
    changed = {}
    if dataclasses.is_dataclass(value) and not isinstance(value, Call | type):
        for field in dataclasses.fields(value):
            old = getattr(value, field.name)
            if (new := _replaced(old, kind, replace)) is not old:
                changed[field.name] = new
    if changed:
        value = copy.copy(value)
        for name, new in changed.items():
            object.__setattr__(value, name, new)
    return value


def _in_turn(
    first: Callable[..., Any], inputs: tuple[Any, ...], second: Callable[..., Any], arguments: tuple[Any, ...]
) -> Any:
    return second(first(*inputs), *arguments)


def _identity(value: object) -> object:
    return value


def _refuse_dask_value() -> None:
    raise RuntimeError("a task must not compute a dask array")
