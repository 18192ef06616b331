"""Resamples every band of a scene onto the output grid, one dask task a tile."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import dask.array as da
import numpy as np
import xarray as xr
from dask.delayed import Delayed

from tilereg.arrays import Array
from tilereg.geometry.grid import Grid
from tilereg.geometry.window import Window
from tilereg.io.raster.bands import Content
from tilereg.io.raster.data_array import georeferenced
from tilereg.io.raster.scene import Scene
from tilereg.io.results.cog import BLOCK_PX, RasterTile
from tilereg.tiling.execution.chunks import Feeder
from tilereg.tiling.execution.runner import Runner, shared, task
from tilereg.tiling.sampling.sampler import Sampler

_TILE_VALUES = 8 * 1024**2


@dataclass(frozen=True)
class Warp:
    scene: Scene
    sampler: Sampler
    window: Window
    """The output's place, in the sampler's pixels."""

    @property
    def grid(self) -> Grid:
        return self.sampler.mapping.grid.part(self.window, self.sampler.pixel_size)

    @property
    def content(self) -> Content:
        """Floats with no nodata value get NaN. Integers get a mask band, since any value may be data."""
        content = self.scene.content
        nodata = np.nan if content.nodata is None and content.dtype.kind in "fc" else content.nodata
        return replace(content, nodata=nodata, masked=nodata is None, paired=False)

    @property
    def categorical(self) -> bool:
        return self.sampler.resampling == "nearest"

    def tiles(self, runner: Runner, stage: str) -> Iterator[RasterTile]:
        tiles = self._tiles()
        return runner.stream(stage, self._tasks(tiles, self.content), len(tiles))

    def lazy(self) -> xr.DataArray:
        """An array has no mask band, so integers with no nodata value become floats with NaN."""
        content = self.content
        if content.masked:
            content = replace(content, dtype=self.sampler.view.dtype, nodata=np.nan, masked=False)
        tiles = self._tiles()
        rows: dict[int, list[da.Array]] = {}
        for tile, delayed in zip(tiles, self._tasks(tiles, content), strict=True):
            chunk = da.from_delayed(delayed.pixels, (len(content.bands), *tile.shape), content.dtype)
            rows.setdefault(tile.top, []).append(chunk)
        return georeferenced(da.block(list(rows.values())), self.grid, content)

    def _tiles(self) -> list[Window]:
        """Whole blocks of the file. They depend on no setting, so neither do the pixels."""
        side = 2 * BLOCK_PX if self.sampler.view.planes * (2 * BLOCK_PX) ** 2 <= _TILE_VALUES else BLOCK_PX
        return list(self.grid.extent.split(side))

    def _tasks(self, tiles: list[Window], content: Content) -> Iterator[Delayed]:
        feeder, sampler, output = Feeder(self.scene, self.sampler.view), shared(self.sampler), shared(content)
        for tile in tiles:
            window = tile.moved(*self.window.origin)
            pieces = feeder.pieces(partial(self.sampler.request, window))
            yield task(_resample, sampler, output, shared(tile), shared(window), pieces)


def _resample(
    sampler: Sampler, content: Content, tile: Window, window: Window, pieces: list[Array] | None
) -> RasterTile:
    planes = sampler.sample(window, pieces)
    if content.dtype.kind == "c":
        planes = planes[::2] + 1j * planes[1::2]
    missing = np.isnan(planes)
    return RasterTile(
        tile, stored_as(planes, missing, content), ~np.any(missing, axis=0) if content.masked else None
    )


def stored_as(planes: Array, missing: Array, content: Content) -> Array:
    """Cast to the output's type, in which no value with data may equal the nodata value."""
    nodata = 0 if content.nodata is None else content.nodata
    if content.dtype.kind in "iu":
        limits = np.iinfo(content.dtype)
        # A 64-bit maximum has no float of its own, and would round up and overflow.
        highest = limits.max if limits.bits < 64 else np.nextafter(float(limits.max), 0)
        np.clip(np.rint(planes, out=planes), limits.min, highest, out=planes)
        if content.nodata is not None:
            planes[planes == nodata] = nodata + (1 if nodata < limits.max else -1)
    elif np.isfinite(nodata) and content.dtype.kind == "f":
        planes[planes == nodata] = np.nextafter(
            planes.dtype.type(nodata), planes.dtype.type(1 if nodata <= 0 else 0)
        )
    stored = np.empty(planes.shape, content.dtype)
    np.copyto(stored, planes, casting="unsafe", where=~missing)
    np.copyto(stored, nodata, casting="unsafe", where=missing)
    return stored
