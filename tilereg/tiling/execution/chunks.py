"""Gives a task its part of a chunked array, so that no task ever computes a dask array itself."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from dask.delayed import Delayed, delayed

from tilereg.arrays import Array
from tilereg.io.raster.scene import Scene
from tilereg.tiling.execution.runner import shared
from tilereg.tiling.sampling.planes import Request, View


class Feeder:
    """Lives on the client, while a graph is built."""

    def __init__(self, scene: Scene, view: View) -> None:
        self._scene, self._view = scene, view

    def pieces(self, plan: Callable[[], Request | None]) -> list[Delayed] | None:
        """Return the tasks for the pieces of the planned request; None where the task can read a file itself."""
        request = None if self._view.file else plan()
        return (
            None if request is None else [self._piece(part) for part in request.pieces(len(self._view.bands))]
        )

    def _piece(self, request: Request) -> Delayed:
        chunks, window = self._chunks, request.window
        rows = _crossed(self._scene.pixels.data.chunks[1], window.top, window.bottom)
        columns = _crossed(self._scene.pixels.data.chunks[2], window.left, window.right)
        nested = [[[band[row, column] for column in columns] for row in rows] for band in chunks]
        parts = (
            [(part.start, part.stop) for part in rows.values()],
            [(part.start, part.stop) for part in columns.values()],
        )
        return delayed(_convert)(self._shared_view, shared(request), nested, *parts)

    @cached_property
    def _shared_view(self) -> Delayed:
        return shared(self._view)

    @cached_property
    def _chunks(self) -> Array:
        array = self._scene.pixels.data
        chosen = (
            array if len(self._view.bands) == len(array) else array[[band - 1 for band in self._view.bands]]
        )
        return chosen.to_delayed()


def _crossed(sizes: tuple[int, ...], start: int, stop: int) -> dict[int, slice]:
    """The chunks that a range crosses, and the part of each."""
    edges = np.cumsum((0, *sizes)).tolist()
    first, last = np.searchsorted(edges, [start, stop - 1], side="right") - 1
    return {
        i: slice(max(start - edges[i], 0), min(stop, edges[i + 1]) - edges[i]) for i in range(first, last + 1)
    }


def _convert(
    view: View,
    request: Request,
    chunks: list[list[list[Array]]],
    rows: list[tuple[int, int]],
    columns: list[tuple[int, int]],
) -> Array:
    cut = [
        [
            [
                np.asarray(chunk)[:, top:bottom, left:right]
                for chunk, (left, right) in zip(line, columns, strict=True)
            ]
            for line, (top, bottom) in zip(band, rows, strict=True)
        ]
        for band in chunks
    ]
    return view.convert(request, np.block(cut).astype(view.content.dtype, copy=False), None)
