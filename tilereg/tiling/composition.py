"""Composes many scenes into one raster, one dask task a tile. Each source pixel is resampled once."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache

import cv2
import numpy as np
import shapely
from dask.delayed import Delayed

from tilereg.arrays import Array
from tilereg.geometry.grid import Grid
from tilereg.geometry.window import Window
from tilereg.io.bands import Content
from tilereg.io.cog import BLOCK_PX, RasterTile
from tilereg.tiling.runner import Runner, shared, task
from tilereg.tiling.sampler import Sampler
from tilereg.tiling.warp import stored_as

SOURCE_TYPE = np.dtype(np.uint16)
_MOST_PLANES_IN_A_LARGE_TILE = 4


@dataclass(frozen=True)
class Layer:
    """One scene on the output's grid. It holds no pixels."""

    number: int
    """What the layer of sources calls it, from 1."""
    sampler: Sampler
    window: Window
    """It has no data outside this."""
    gain: Array | None = None
    offset: Array | None = None

    def sample(self, window: Window) -> Array:
        planes = self.sampler.sample(window)
        if self.gain is not None and self.offset is not None:
            planes *= self.gain[:, None, None]
            planes += self.offset[:, None, None]
        return planes


@dataclass(frozen=True)
class Composition:
    grid: Grid
    content: Content
    footprints: Sequence[shapely.Polygon]
    """On the grid, the topmost scene first."""
    layer: Callable[[int], Layer]
    """Makes a footprint's layer when a tile needs it, so that only a few are in memory."""
    feather_px: int
    """0 for the topmost scene alone."""

    def tiles(self, runner: Runner, stage: str) -> Iterator[tuple[RasterTile, RasterTile]]:
        """Yield each tile that a scene touches: its pixels, and the number of the scene that gave each."""
        side = BLOCK_PX * (2 if len(self.content.bands) <= _MOST_PLANES_IN_A_LARGE_TILE else 1)
        index = shapely.STRtree(self.footprints)

        def touched() -> Iterator[tuple[Window, list[int]]]:
            for tile in self.grid.extent.split(side):
                found = index.query(shapely.box(tile.left, tile.top, tile.right, tile.bottom), "intersects")
                if len(found):
                    yield tile, sorted(found.tolist())

        def tasks() -> Iterator[Delayed]:
            node, content = lru_cache(16)(lambda place: shared(self.layer(place))), shared(self.content)
            for tile, places in touched():
                yield task(_compose, list(map(node, places)), content, shared(tile), self.feather_px)

        return runner.stream(stage, tasks(), sum(1 for _ in touched()))


def _compose(
    layers: list[Layer], content: Content, tile: Window, feather_px: int
) -> tuple[RasterTile, RasterTile]:
    planes, sources = _feathered(layers, tile, feather_px) if feather_px else _stacked(layers, tile)
    if content.dtype.kind == "c":
        planes = planes[::2] + 1j * planes[1::2]
    missing = np.isnan(planes)
    valid = ~np.any(missing, axis=0) if content.masked else None
    return RasterTile(tile, stored_as(planes, missing, content), valid), RasterTile(tile, sources[None], None)


def _empty(layers: list[Layer], tile: Window, value: float) -> tuple[Array, Array]:
    view = layers[0].sampler.view
    return np.full((view.planes, *tile.shape), value, view.dtype), np.zeros(tile.shape, SOURCE_TYPE)


def _stacked(layers: list[Layer], tile: Window) -> tuple[Array, Array]:
    """A pixel takes all its bands from the topmost scene that has them all, or else from one that has some."""
    planes, sources = _empty(layers, tile, np.nan)
    bands_held = np.zeros(tile.shape, np.uint16)
    for layer in layers:
        part = layer.window & tile
        place = part.within(tile)
        if not part.empty and (bands_held[place] < len(planes)).any():
            own = layer.sample(part)
            bands = np.isfinite(own).sum(axis=0, dtype=np.uint16)
            better = bands > bands_held[place]
            for target, value in (
                (planes[:, *place], own),
                (sources[place], layer.number),
                (bands_held[place], bands),
            ):
                np.copyto(target, value, where=better)
    return planes, sources


def _feathered(layers: list[Layer], tile: Window, feather_px: int) -> tuple[Array, Array]:
    """A scene's weight rises from the edge of its data to `feather_px` inside. The source is the heaviest."""
    total, sources = _empty(layers, tile, 0)
    weights, heaviest = np.zeros_like(total), np.zeros(tile.shape, np.float32)
    for layer in layers:
        part = layer.window & tile
        if part.empty:
            continue
        # The halo shows edges that lie in the next tile.
        around = part.padded(feather_px) & layer.window.padded(1)
        own, place = layer.sample(around), part.within(tile)
        valid = np.isfinite(own)
        inside_px = cv2.distanceTransform(
            np.any(valid, axis=0).view(np.uint8), cv2.DIST_L2, cv2.DIST_MASK_PRECISE
        )
        core = part.within(around)
        weight = np.minimum(inside_px[core], feather_px)
        total[:, *place] += np.where(valid[:, *core], own[:, *core], 0) * weight
        weights[:, *place] += valid[:, *core] * weight
        sources[place][weight > heaviest[place]] = layer.number
        np.maximum(heaviest[place], weight, out=heaviest[place])
    return total / np.where(weights > 0, weights, np.nan), sources
