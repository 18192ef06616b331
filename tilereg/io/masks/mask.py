"""Ground that is not to be matched, such as cloud and water, looked up for any window of a scene."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
import shapely
from affine import Affine
from rasterio.features import rasterize

from tilereg.arrays import Array
from tilereg.geometry import lattice
from tilereg.geometry.base import Link
from tilereg.geometry.window import Window
from tilereg.io.raster.file import RasterFile


class Layer(Protocol):
    def marked(self, window: Window, shape: tuple[int, int]) -> Array:
        """Return `window` of the layer's own pixels as booleans, resampled to `shape` (rows, columns)."""


@dataclass(frozen=True)
class RasterLayer:
    """Marks each pixel of a band that is neither zero nor nodata, or else each of `classes`."""

    file: RasterFile
    classes: tuple[int, ...] = ()
    bits: int = 0
    """For a layer of flags: the pixels that have any of these bits are marked."""
    band: int = 1

    def marked(self, window: Window, shape: tuple[int, int]) -> Array:
        area = (window.top, window.bottom), (window.left, window.right)
        values = self.file.read(
            lambda dataset: dataset.read(self.band, window=area, out_shape=shape, masked=True)
        )
        if self.bits:
            return values.data.astype(np.int64) & self.bits > 0
        return np.isin(values.data, self.classes) if self.classes else np.abs(values.filled(0)) > 0


@dataclass(frozen=True, eq=False)
class VectorLayer:
    shapes: Array
    """Polygons, in the layer's pixels."""

    def marked(self, window: Window, shape: tuple[int, int]) -> Array:
        inside = shapely.clip_by_rect(self.shapes, window.left, window.top, window.right, window.bottom)
        inside = inside[~shapely.is_empty(inside)]
        if not len(inside):
            return np.zeros(shape, bool)
        cells = Affine(window.width / shape[1], 0, window.left, 0, window.height / shape[0], window.top)
        return rasterize(inside, shape, transform=cells, dtype="uint8") > 0


@dataclass(frozen=True)
class Mask:
    """A layer, laid over a scene."""

    layer: Layer
    link: Link
    """From the scene's pixels to the layer's."""
    inverted: bool = False
    """Whether it hides all but what the layer marks."""

    def is_masked(self, window: Window, box: tuple[int, int]) -> Array:
        """Return booleans of `window.shape`. It counts cells of `box` (columns, rows) px, each judged by its centre."""
        nodes, step = lattice.evaluate(lambda points: self.link(points * box), window, np.inf)
        needed = Window.around(lattice.points_of(nodes)) & self.link.target.extent
        marked = np.zeros(window.shape, bool)
        if not needed.empty:
            positions = np.moveaxis(lattice.densify(nodes, step, *window.shape), 0, -1)
            inside = needed.contains(positions)
            height, width = (min(side, 2 * max(window.shape)) for side in needed.shape)
            cells = (positions[inside] - needed.origin) * (width / needed.width, height / needed.height)
            columns, rows = np.minimum(cells.astype(int), (width - 1, height - 1)).T
            marked[inside] = self.layer.marked(needed, (height, width))[rows, columns]
        return marked != self.inverted
