"""Composes many scenes into one raster, one dask task a tile. Each source pixel is resampled once."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, partial

import cv2
import numpy as np
import shapely
from dask.delayed import Delayed

from tilereg.arrays import Array
from tilereg.geometry.grid import Grid
from tilereg.geometry.window import Window
from tilereg.io.raster.bands import Content
from tilereg.io.raster.scene import Scene
from tilereg.io.results.cog import BLOCK_PX, RasterTile
from tilereg.tiling.execution.chunks import Feeder
from tilereg.tiling.execution.runner import Runner, shared, task
from tilereg.tiling.output.warp import stored_as
from tilereg.tiling.sampling.sampler import Sampler

SOURCE_TYPE = np.dtype(np.uint16)
_MOST_PLANES_IN_A_LARGE_TILE = 4


@dataclass(frozen=True)
class Layer:
    """One scene on the output's grid. It holds no pixels."""

    number: int
    """What the layer of sources calls it, from 1."""
    sampler: Sampler
    window: Window
    """Its data, and a margin."""
    gain: Array | None = None
    offset: Array | None = None


@dataclass(frozen=True)
class Cut:
    """What a task gets of a layer."""

    layer: Layer
    window: Window
    pieces: list[Array] | None

    def sample(self) -> Array:
        planes = self.layer.sampler.sample(self.window, self.pieces)
        if self.layer.gain is not None and self.layer.offset is not None:
            planes *= self.layer.gain[:, None, None]
            planes += self.layer.offset[:, None, None]
        return planes


class Source:
    """A layer as the client knows it."""

    def __init__(self, layer: Layer, scene: Scene) -> None:
        self.layer, self.scene = layer, scene
        self._node, self._feeder = shared(layer), Feeder(scene, layer.sampler.view)

    def cut(self, window: Window) -> Delayed:
        return task(
            Cut, self._node, shared(window), self._feeder.pieces(partial(self.layer.sampler.request, window))
        )


@dataclass(frozen=True)
class Composition:
    grid: Grid
    content: Content
    footprints: Sequence[shapely.Polygon]
    """On the grid, the topmost scene first."""
    source: Callable[[int], Source]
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
            source, content = lru_cache(16)(self.source), shared(self.content)
            for tile, places in touched():
                # The halo shows edges that lie in the next tile.
                cuts = [
                    one.cut(tile.padded(self.feather_px) & one.layer.window) for one in map(source, places)
                ]
                yield task(_compose, cuts, content, shared(tile), self.feather_px)

        return runner.stream(stage, tasks(), sum(1 for _ in touched()))


def _compose(
    cuts: list[Cut], content: Content, tile: Window, feather_px: int
) -> tuple[RasterTile, RasterTile]:
    planes, sources = _feathered(cuts, tile, feather_px) if feather_px else _stacked(cuts, tile)
    if content.dtype.kind == "c":
        planes = planes[::2] + 1j * planes[1::2]
    missing = np.isnan(planes)
    valid = ~np.any(missing, axis=0) if content.masked else None
    return RasterTile(tile, stored_as(planes, missing, content), valid), RasterTile(tile, sources[None], None)


def _empty(cuts: list[Cut], tile: Window, value: float) -> tuple[Array, Array]:
    view = cuts[0].layer.sampler.view
    return np.full((view.planes, *tile.shape), value, view.dtype), np.zeros(tile.shape, SOURCE_TYPE)


def _stacked(cuts: list[Cut], tile: Window) -> tuple[Array, Array]:
    """A pixel takes all its bands from the topmost scene that has them all, or else from one that has some."""
    planes, sources = _empty(cuts, tile, np.nan)
    bands_held = np.zeros(tile.shape, np.uint16)
    for cut in cuts:
        place = cut.window.within(tile)
        if not cut.window.empty and (bands_held[place] < len(planes)).any():
            own = cut.sample()
            bands = np.isfinite(own).sum(axis=0, dtype=np.uint16)
            better = bands > bands_held[place]
            for target, value in (
                (planes[:, *place], own),
                (sources[place], cut.layer.number),
                (bands_held[place], bands),
            ):
                np.copyto(target, value, where=better)
    return planes, sources


def _feathered(cuts: list[Cut], tile: Window, feather_px: int) -> tuple[Array, Array]:
    """A scene's weight rises from the edge of its data to `feather_px` inside. The source is the heaviest."""
    total, sources = _empty(cuts, tile, 0)
    weights, heaviest = np.zeros_like(total), np.zeros(tile.shape, np.float32)
    for cut in cuts:
        part = cut.window & tile
        if part.empty:
            continue
        own, place = cut.sample(), part.within(tile)
        valid = np.isfinite(own)
        inside_px = cv2.distanceTransform(
            np.any(valid, axis=0).view(np.uint8), cv2.DIST_L2, cv2.DIST_MASK_PRECISE
        )
        core = part.within(cut.window)
        weight = np.minimum(inside_px[core], feather_px)
        total[:, *place] += np.where(valid[:, *core], own[:, *core], 0) * weight
        weights[:, *place] += valid[:, *core] * weight
        sources[place][weight > heaviest[place]] = cut.layer.number
        np.maximum(heaviest[place], weight, out=heaviest[place])
    return total / np.where(weights > 0, weights, np.nan), sources


_SAMPLES, _LEAST_SAMPLES = 256**2, 64


def overlap_levels(
    source: Callable[[int], Source], ends: Sequence[tuple[int, int]], runner: Runner, stage: str
) -> tuple[Array, Array]:
    """Return (overlaps, 2, 3, bands) quartiles, NaN where too little is shared, and each overlap's area."""
    tasks = (_planned(place, source(first), source(second)) for place, (first, second) in enumerate(ends))
    _, quartiles, areas = zip(
        *sorted(runner.stream(stage, tasks, len(ends)), key=lambda one: one[0]), strict=True
    )
    return np.array(quartiles), np.array(areas)


def _planned(place: int, *sources: Source) -> Delayed:
    window = sources[0].layer.window & sources[1].layer.window
    size = max(math.sqrt(window.width * window.height / _SAMPLES), 1)
    reduced = [
        Source(replace(one.layer, sampler=replace(one.layer.sampler, pixel_size=size)), one.scene)
        for one in sources
    ]
    return task(_measure, place, [one.cut(Window.around(window.lattice(2) / size)) for one in reduced], size)


def _measure(place: int, cuts: list[Cut], pixel_size: float) -> tuple[int, Array, float]:
    values = np.array([cut.sample() for cut in cuts])
    both = np.isfinite(values).all(axis=(0, 1))
    if both.sum() < _LEAST_SAMPLES:
        return place, np.full((2, 3, values.shape[1]), np.nan), 0.0
    return (
        place,
        np.percentile(values[..., both], [25, 50, 75], axis=-1).swapaxes(0, 1),
        both.sum() * pixel_size**2,
    )
