"""Resamples every band of a scene onto the output grid, one task a tile."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from tilereg.arrays import Array
from tilereg.geometry.grid import Grid
from tilereg.geometry.window import Window
from tilereg.io.raster.bands import RasterContent
from tilereg.io.raster.scene import Scene
from tilereg.io.results.cog import BLOCK_PX
from tilereg.io.results.rasters import OutputRaster, RasterTile
from tilereg.tiling.execution.runner import Runner, Task, shared, task
from tilereg.tiling.output.writing import Tiles, as_data_array, write_cogs, write_zarr
from tilereg.tiling.sampling.sampler import Sampler
from tilereg.tiling.sampling.sources import Source, SourceTile

if TYPE_CHECKING:
    import xarray as xr

_MOST_VALUES_IN_A_LARGE_TILE = 8 * 1024**2
_WHOLE_SCENE_PIXELS = 64 * 1024**2
_LEAST_POWER = 1e-5  # −50 dB, far below any radar's noise.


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
    def content(self) -> RasterContent:
        return self.scene.content.as_output()

    @property
    def array_content(self) -> RasterContent:
        """An array has no mask band, so integers with no nodata value become floats with NaN."""
        content = self.content
        return (
            replace(content, dtype=self.sampler.reader.dtype, nodata=np.nan, masked=False)
            if content.masked
            else content
        )

    def write_cog(self, path: Path, runner: Runner, stage: str) -> None:
        raster = OutputRaster(path, self.grid, self.content, categorical=self.sampler.resampling == "nearest")
        write_cogs([raster], self.tiles(raster.content), runner, stage)

    def write_zarr(self, path: Path, runner: Runner, stage: str) -> None:
        raster = OutputRaster(path, self.grid, self.array_content)
        write_zarr(raster, [self.tiles(raster.content)], runner, stage)

    def lazy(self) -> "xr.DataArray":
        return as_data_array(self.grid, self.array_content, self.tiles(self.array_content))

    def tiles(self, content: RasterContent) -> Tiles:
        """Whole blocks of the file. They depend on no setting, so neither do the pixels."""
        side_px = _tile_side_px(self.sampler, self.grid.extent)
        source, shared_content = Source(self.scene, self.sampler), shared(content)

        def resample(window: Window) -> Task:
            return task(_resample, source.tile(window.moved(*self.window.origin)), window, shared_content)

        return Tiles(side_px, list(self.grid.extent.split(side_px)), resample)


def _tile_side_px(sampler: Sampler, extent: Window) -> int:
    """A larger tile leaves fewer overviews for the client to send back, but takes more memory."""
    planes, is_whole_scene = sampler.reader.planes, extent.width * extent.height >= _WHOLE_SCENE_PIXELS
    if planes == 1 and is_whole_scene and isinstance(sampler.mapping.image, Grid):
        return 4 * BLOCK_PX
    return 2 * BLOCK_PX if planes * (2 * BLOCK_PX) ** 2 <= _MOST_VALUES_IN_A_LARGE_TILE else BLOCK_PX


def _resample(tile: SourceTile, window: Window, content: RasterContent) -> RasterTile:
    return output_tile(window, tile.sample(), content)


def output_tile(window: Window, planes: Array, content: RasterContent) -> RasterTile:
    """Turn sampled planes, which may be overwritten, into the output's bands."""
    if content.dtype.kind == "c":
        planes = planes[::2] + 1j * planes[1::2]
    if content.backscatter:
        planes = _as_backscatter(planes, decibels=content.backscatter == "decibels")
    missing = np.isnan(planes)
    valid = ~np.any(missing, axis=0) if content.masked else None
    return RasterTile(window, _cast(planes, missing, content), valid)


def _as_backscatter(power: Array, decibels: bool) -> Array:
    """Noise removal leaves negative power. It is cut only now, so that the means before have no bias."""
    return 10 * np.log10(np.maximum(power, _LEAST_POWER)) if decibels else np.maximum(power, 0)


def _cast(planes: Array, missing: Array, content: RasterContent) -> Array:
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
        towards = 1 if nodata <= 0 else 0
        planes[planes == nodata] = np.nextafter(*np.array([nodata, towards], planes.dtype))
    stored = np.empty(planes.shape, content.dtype)
    np.copyto(stored, planes, casting="unsafe", where=~missing)
    np.copyto(stored, nodata, casting="unsafe", where=missing)
    return stored
