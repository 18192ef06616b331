"""The one path by which tasks get a scene's pixels.

A task reads its own window of a file, so that no chunk travels between workers. For a user's array, other
tasks convert the chunks under the window and hand them over.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from tilereg.arrays import Array
from tilereg.caching import cached_property
from tilereg.geometry.window import Window
from tilereg.io.raster.scene import Scene
from tilereg.tiling.execution.runner import shared, task
from tilereg.tiling.sampling.planes import Request
from tilereg.tiling.sampling.sampler import Sampler

if TYPE_CHECKING:
    from tilereg.tiling.execution.chunks import Chunks


@dataclass(frozen=True)
class SourceTile:
    """One window of one scene, as a task gets it."""

    sampler: Sampler
    window: Window
    pieces: list[Array] | None
    """The converted parts of an array; None for a file."""

    def sample(self) -> Array:
        """Return (planes, rows, columns), NaN where the scene has no data."""
        return self.sampler.sample(self.window, self.pieces)


class Source:
    """A scene and its sampler on the client, while the tasks that read it are planned."""

    def __init__(self, scene: Scene, sampler: Sampler) -> None:
        self.scene, self.sampler = scene, sampler
        self._shared_sampler: Any = shared(sampler)

    def tile(self, window: Window) -> SourceTile:
        """An argument for a task. It can be sampled only there."""
        reader = self.sampler.reader
        request = None if reader.file else self.sampler.request(window)
        if request is None:
            return SourceTile(self._shared_sampler, window, None)
        pieces: list[Any] = [
            task(_convert, self._shared_sampler, piece, *self._chunks.under(piece.window))
            for piece in request.pieces(len(reader.bands))
        ]
        return SourceTile(self._shared_sampler, window, pieces)

    @cached_property
    def _chunks(self) -> "Chunks":
        from tilereg.tiling.execution.chunks import Chunks  # It imports dask.array, which is slow.

        assert self.scene.pixels is not None
        return Chunks(self.scene.pixels.data, self.sampler.reader.bands)


def _convert(
    sampler: Sampler, request: Request, chunks: list[list[list[Array]]], place: tuple[slice, slice]
) -> Array:
    from tilereg.tiling.execution.chunks import cut

    reader = sampler.reader
    return reader.convert(request, cut(chunks, place).astype(reader.content.dtype, copy=False), None)
