"""Composes many scenes into one raster, one task a tile. Each source pixel is resampled once."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import cv2
import numpy as np
import shapely

from tilereg.arrays import Array
from tilereg.caching import cached_property
from tilereg.geometry.grid import Grid
from tilereg.geometry.window import Window
from tilereg.io.raster.bands import RasterContent
from tilereg.io.results.cog import BLOCK_PX
from tilereg.io.results.rasters import RasterTile
from tilereg.models.block.brightness import unchanged_ground
from tilereg.tiling.execution.runner import Runner, Task, shared, task
from tilereg.tiling.output.conversion import Conversion
from tilereg.tiling.output.warp import output_tile
from tilereg.tiling.output.writing import Tiles
from tilereg.tiling.sampling.sources import Source, SourceTile

SOURCE_TYPE = np.dtype(np.uint16)
_MOST_BANDS_IN_A_LARGE_TILE = 4
_LAYERS_IN_MEMORY = 16
_MOST_VALUES_FOR_A_MEDIAN = 16 * 1024**2  # A deeper tile is worked on in parts, so that memory stays flat.
# An overlap's brightness is measured on about this many pixels, and on no fewer than this.
_SAMPLES, _LEAST_SAMPLES = 256**2, 64


@dataclass(frozen=True)
class LayerTile:
    """One window of one layer, as a task gets it."""

    tile: SourceTile
    number: int
    gain_and_offset: Array | None
    conversions: tuple[Conversion, ...]

    @property
    def classes(self) -> Array:
        """For each plane, whether it holds classes."""
        return np.array(self.tile.sampler.reader.categorical)

    def sample(self, part: Window | None = None) -> Array:
        """Return (planes, rows, columns) of the window, or of a part of it."""
        if part and self.tile.pieces is None:
            planes = self.tile.sampler.sample(part)
        else:
            planes = self.tile.sample()[:, *(part or self.tile.window).within(self.tile.window)]
        for plane, convert in zip(planes, self.conversions, strict=False):
            plane[:] = convert(plane)
        if self.gain_and_offset is not None:
            gain, offset = self.gain_and_offset[..., None, None]
            planes *= gain
            planes += offset
        return planes


@dataclass(frozen=True)
class Layer:
    """One scene on the output's grid."""

    source: Source
    number: int
    """What the raster of sources calls it, from 1."""
    window: Window
    """Its data, and a margin."""
    gain_and_offset: Array | None = None
    """(2, bands)"""
    conversions: tuple[Conversion, ...] = ()
    """One for each band, or none for a scene that is stored as the output is."""

    def tile(self, window: Window) -> LayerTile:
        return LayerTile(self.source.tile(window), self.number, self.gain_and_offset, self.conversions)


@dataclass(frozen=True)
class Composition:
    grid: Grid
    content: RasterContent
    footprints: Sequence[shapely.Polygon]
    """On the grid, the topmost scene first."""
    layer: Callable[[int], Layer]
    """Makes a footprint's layer when a tile needs it, so that only a few are in memory."""
    feather_px: int
    """0 for the topmost scene alone."""
    median: bool = False

    def tiles(self) -> Tiles:
        """Each tile that a scene touches: its pixels, and the number of the scene that gave each."""
        layer, content = lru_cache(_LAYERS_IN_MEMORY)(self.layer), shared(self.content)
        touched = self.touched

        def compose(window: Window) -> Task:
            # The halo shows edges that lie in the next tile.
            tiles = [
                one.tile(window.padded(self.feather_px) & one.window) for one in map(layer, touched[window])
            ]
            return task(_compose, tiles, content, window, self.feather_px, self.median)

        return Tiles(tile_side_px(self.content), list(touched), compose)

    @cached_property
    def touched(self) -> dict[Window, list[int]]:
        """The indexes of the footprints that touch each tile, if any do."""
        index, found = shapely.STRtree(self.footprints), {}
        for window in self.grid.extent.split(tile_side_px(self.content)):
            touching = index.query(shapely.box(*window.origin, window.right, window.bottom), "intersects")
            if len(touching):
                found[window] = sorted(touching.tolist())
        return found


def tile_side_px(content: RasterContent) -> int:
    return BLOCK_PX * (2 if len(content.bands) <= _MOST_BANDS_IN_A_LARGE_TILE else 1)


def _compose(
    layers: list[LayerTile], content: RasterContent, window: Window, feather_px: int, median: bool
) -> tuple[RasterTile, RasterTile]:
    reader = layers[0].tile.sampler.reader
    planes = np.full(
        (reader.planes, *window.shape), np.nan, np.result_type(reader.dtype, np.empty(0, content.dtype).real)
    )
    sources = np.zeros(window.shape, SOURCE_TYPE)
    if median:
        side = max(math.isqrt(_MOST_VALUES_FOR_A_MEDIAN // (len(layers) * len(planes))), 1)
        for part in window.split(side):
            _median(layers, part, planes[:, *part.within(window)], sources[part.within(window)])
    elif feather_px:
        _feather(layers, window, feather_px, planes, sources)
    else:
        _overlay(layers, window, planes, sources)
    return output_tile(window, planes, content), RasterTile(window, sources[None], None)


def _overlay(layers: list[LayerTile], window: Window, planes: Array, sources: Array) -> None:
    """A pixel takes all its bands from the topmost scene that has them all, or else from one that has some."""
    bands_held = np.zeros(window.shape, np.uint16)
    for layer in layers:
        place = layer.tile.window.within(window)
        if layer.tile.window.empty or (bands_held[place] == len(planes)).all():
            continue
        own = layer.sample()
        bands = np.isfinite(own).sum(axis=0, dtype=np.uint16)
        better = bands > bands_held[place]
        np.copyto(planes[:, *place], own, where=better)
        np.copyto(sources[place], layer.number, where=better)
        np.copyto(bands_held[place], bands, where=better)


def _feather(layers: list[LayerTile], window: Window, feather_px: int, planes: Array, sources: Array) -> None:
    """A scene's weight rises from the edge of its data to `feather_px` inside.

    The heaviest scene is the source, and gives the classes.
    """
    total, weights = np.zeros((2, *planes.shape), planes.dtype)
    heaviest = np.zeros(window.shape, np.float32)
    for layer in layers:
        part = layer.tile.window & window
        if part.empty:
            continue
        own, place, core = layer.sample(), part.within(window), part.within(layer.tile.window)
        valid = np.isfinite(own)
        has_data = np.any(valid, axis=0).view(np.uint8)
        inside_px = cv2.distanceTransform(has_data, cv2.DIST_L2, cv2.DIST_MASK_PRECISE)
        weight = np.minimum(inside_px[core], feather_px)
        total[:, *place] += np.where(valid[:, *core], own[:, *core], 0) * weight
        weights[:, *place] += valid[:, *core] * weight
        sources[place][weight > heaviest[place]] = layer.number
        _take_classes(layer, own[:, *core], weight > heaviest[place], planes[:, *place])
        np.maximum(heaviest[place], weight, out=heaviest[place])
    np.divide(total, weights, out=planes, where=(weights > 0) & ~layers[0].classes[:, None, None])


def _take_classes(layer: LayerTile, own: Array, where: Array, planes: Array) -> None:
    for index in np.flatnonzero(layer.classes):
        np.copyto(planes[index], own[index], where=where)


def _median(layers: list[LayerTile], window: Window, planes: Array, sources: Array) -> None:
    """Each band's median over the scenes that have data.

    The scene that comes nearest to it is the source, and gives the classes.
    """
    values = np.full((len(layers), *planes.shape), np.nan, planes.dtype)
    for layer, own in zip(layers, values, strict=True):
        if not (part := layer.tile.window & window).empty:
            own[:, *part.within(window)] = layer.sample(part)
    ordered = np.sort(values, axis=0)  # NaN sorts last.
    count = np.isfinite(values).sum(axis=0, keepdims=True)
    lower, upper = (np.take_along_axis(ordered, index, 0)[0] for index in ((count - 1) // 2, count // 2))
    measured = ~layers[0].classes
    planes[measured] = (lower / 2 + upper / 2)[measured]
    nearest = np.full(window.shape, np.inf, planes.dtype)
    for layer, own in zip(layers, values, strict=True):
        apart = np.abs(own - planes)[measured]
        with np.errstate(invalid="ignore"):
            distance = np.nansum(apart, axis=0) / np.isfinite(apart).sum(axis=0, dtype=apart.dtype)
        sources[distance < nearest] = layer.number
        _take_classes(layer, own, distance < nearest, planes)
        np.fmin(nearest, distance, out=nearest)


def overlap_brightness(
    layer: Callable[[int], Layer], overlaps: Sequence[tuple[int, int]], runner: Runner, stage: str
) -> tuple[Array, Array]:
    """Measure how bright two layers are on the ground that both show.

    Returns (overlaps, 2, 3, bands) quartiles, NaN where too little is shared, and each overlap's area in pixels.
    """
    layer = lru_cache(_LAYERS_IN_MEMORY)(layer)

    def measure(index: int) -> Task:
        first, second = map(layer, overlaps[index])
        window = first.window & second.window
        pixel_size = max(math.sqrt(window.width * window.height / _SAMPLES), 1)
        sources = [
            replace(one, source=Source(one.source.scene, replace(one.source.sampler, pixel_size=pixel_size)))
            for one in (first, second)
        ]
        reduced = Window.around(window.lattice(2) / pixel_size)
        return task(_quartiles, index, [source.tile(reduced) for source in sources])

    found = sorted(runner.stream(stage, map(measure, range(len(overlaps))), len(overlaps)))
    return np.array([quartiles for _, quartiles, _ in found]), np.array([area for _, _, area in found])


def _quartiles(index: int, tiles: list[LayerTile]) -> tuple[int, Array, float]:
    values = np.array([tile.sample() for tile in tiles])
    quartiles = np.full((2, 3, values.shape[1]), np.nan)
    measured = ~tiles[0].classes & np.isfinite(values).all(axis=0).any(axis=(1, 2))
    values = values[:, measured]
    if not measured.any() or (both := unchanged_ground(*values)).sum() < _LEAST_SAMPLES:
        return index, quartiles, 0.0
    quartiles[..., measured] = np.percentile(values[..., both], [25, 50, 75], axis=-1).swapaxes(0, 1)
    return index, quartiles, both.sum() * tiles[0].tile.sampler.pixel_size ** 2
