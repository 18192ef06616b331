"""Chunked arrays: gives tasks their parts of a user's array, and builds the lazy arrays that users get back."""

import uuid
from collections.abc import Callable, Sequence
from typing import Any

import dask.array as da
import numpy as np
from dask.delayed import Delayed, delayed

from tilereg.arrays import Array
from tilereg.geometry.window import Window
from tilereg.tiling.execution.graphs import dask_graph
from tilereg.tiling.execution.tasks import DaskValue, Task

_GROUP_CHUNKS = 32  # Along a side. An array of the whole world has too many chunks to list at once.


class Chunks:
    """Some bands of a chunked (band, y, x) array. A task is given its chunks, and never computes the array."""

    def __init__(self, array: da.Array, bands: Sequence[int]) -> None:
        self._array, self._bands = array, [band - 1 for band in bands]
        self._groups: dict[tuple[int, int], Array] = {}

    def under(self, window: Window) -> tuple[list[list[list[Task]]], tuple[slice, slice]]:
        """Return the chunks that `window` crosses, and its place in them. They are the arguments of `cut`."""
        rows, top = _crossed(self._array.chunks[1], window.top, window.bottom)
        columns, left = _crossed(self._array.chunks[2], window.left, window.right)
        chunks = np.array([[self._at(row, column) for column in columns] for row in rows])
        return np.moveaxis(chunks, -1, 0).tolist(), window.within(Window(left, top, left, top))

    def _at(self, row: int, column: int) -> Array:
        """The bands' chunks at one place. Their group is listed when it is first needed."""
        group = row // _GROUP_CHUNKS, column // _GROUP_CHUNKS
        if group not in self._groups:
            rows, columns = (
                slice(sum(sizes[: index * _GROUP_CHUNKS]), sum(sizes[: (index + 1) * _GROUP_CHUNKS]))
                for index, sizes in zip(group, self._array.chunks[1:], strict=True)
            )
            part = self._array[:, rows, columns]
            chosen = part if len(self._bands) == len(part) else part[self._bands]
            self._groups[group] = np.frompyfunc(DaskValue, 1, 1)(chosen.to_delayed())
        return self._groups[group][:, row % _GROUP_CHUNKS, column % _GROUP_CHUNKS]


def cut(chunks: list[list[list[Array]]], place: tuple[slice, slice]) -> Array:
    """Join the part of each chunk that lies in `place`, as (bands, rows, columns)."""
    tops = np.cumsum([0, *(line[0].shape[1] for line in chunks[0])])
    lefts = np.cumsum([0, *(chunk.shape[2] for chunk in chunks[0][0])])

    def part(chunk: Array, row: int, column: int) -> Array:
        starts = tops[row], lefts[column]
        own = [
            slice(max(axis.start - start, 0), axis.stop - start)
            for axis, start in zip(place, starts, strict=True)
        ]
        return np.asarray(chunk)[:, *own]

    return np.block(
        [
            [[part(chunk, row, column) for column, chunk in enumerate(line)] for row, line in enumerate(band)]
            for band in chunks
        ]
    )


def _crossed(sizes: tuple[int, ...], start: int, stop: int) -> tuple[range, int]:
    """The chunks that a range of pixels crosses, and the first one's first pixel."""
    edges = np.cumsum((0, *sizes))
    first, last = np.searchsorted(edges, [start, stop - 1], side="right") - 1
    return range(first, last + 1), int(edges[first])


def from_tiles(tiles: Sequence[Window], pixels: Sequence[Task], bands: int, dtype: np.dtype) -> da.Array:
    """A lazy (bands, rows, columns) array from the tasks of tiles that are listed row after row."""
    heights, widths = {tile.top: tile.height for tile in tiles}, {tile.left: tile.width for tile in tiles}
    graph, keys = dask_graph(pixels)
    name = f"registered-{uuid.uuid4().hex}"
    graph |= {(name, 0, *divmod(index, len(widths))): key for index, key in enumerate(keys)}
    return da.Array(graph, name, ((bands,), tuple(heights.values()), tuple(widths.values())), dtype)


def as_task(array: da.Array) -> Task:
    """An argument for a task, which gets it as a NumPy array."""
    return DaskValue(delayed(array))


def map_with_halo(
    function: Callable[[Array, Any], Sequence[Array]],
    image: da.Array,
    argument: Task,
    planes: int,
    halo_px: int,
) -> list[da.Array]:
    """Apply `function(chunk, argument)`, which gives several float32 planes, to overlapping chunks."""
    depth = {
        axis: min(halo_px, size) if count > 1 else 0
        for axis, (size, count) in enumerate(zip(image.shape, image.numblocks, strict=True))
    }
    graph, (key,) = dask_graph([argument])
    padded = da.overlap.overlap(image, depth, boundary="none")
    stacked = da.blockwise(
        lambda chunk, value: np.stack(function(chunk, value)),
        "pyx",
        *(padded, "yx", Delayed(key, graph), None),
        new_axes={"p": planes},
        meta=np.empty((0, 0, 0), np.float32),
    )
    return [da.overlap.trim_internal(plane, depth, boundary="none") for plane in stacked]
