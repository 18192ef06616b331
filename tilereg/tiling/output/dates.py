"""Resamples one date of a stack onto the stack's grid, one task a tile."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from tilereg.arrays import Array
from tilereg.geometry.grid import Grid
from tilereg.geometry.window import Window
from tilereg.io.raster.bands import RasterContent
from tilereg.io.results.rasters import RasterTile
from tilereg.tiling.execution.runner import Task, shared, task
from tilereg.tiling.output.composition import Layer, LayerTile, tile_side_px
from tilereg.tiling.output.warp import output_tile
from tilereg.tiling.output.writing import Tiles

if TYPE_CHECKING:
    import xarray as xr


@dataclass(frozen=True)
class Slot:
    """Where a date's bands go in the output."""

    content: RasterContent
    """The output's."""
    first_band: int = 0
    """From 0."""
    own: RasterContent | None = None
    """The date's bands, where the output has others beside them, and so holds physical values."""


def date_tiles(layer: Layer, grid: Grid, slot: Slot) -> Tiles:
    """The tiles that the layer touches."""
    side_px, shared_slot = tile_side_px(slot.content), shared(slot)
    windows = [window for window in grid.extent.split(side_px) if not (window & layer.window).empty]
    return Tiles(side_px, windows, lambda window: task(_resample, layer.tile(window), shared_slot))


def lazy_date(tiles: Tiles | None, grid: Grid, content: RasterContent) -> "xr.DataArray":
    """A (band, y, x) array, with nodata wherever there is no tile."""
    from tilereg.io.raster.data_array import to_data_array  # xarray and dask.array are slow to import.
    from tilereg.tiling.execution.chunks import from_tiles

    windows, touched = (
        list(grid.extent.split(tile_side_px(content))),
        set(tiles.windows if tiles else ()),
    )

    def pixels(window: Window) -> Task:
        if tiles and window in touched:
            return tiles.task(window).then(getattr, "pixels")
        return task(_blank, (len(content.bands), *window.shape), content.nodata, content.dtype.name)

    return to_data_array(
        from_tiles(windows, list(map(pixels, windows)), len(content.bands), content.dtype), grid, content
    )


def _blank(shape: tuple[int, ...], nodata: float, dtype: str) -> Array:
    return np.full(shape, nodata, dtype)


def _resample(layer: LayerTile, slot: Slot) -> RasterTile:
    window, planes = layer.tile.window, layer.sample()
    if slot.own is None:
        return output_tile(window, planes, slot.content)
    dtype = np.result_type(np.float32, slot.own.dtype)
    stored = output_tile(window, planes, replace(slot.own, dtype=dtype, nodata=np.nan, masked=False)).pixels
    pixels = np.full((len(slot.content.bands), *window.shape), np.nan, slot.content.dtype)
    for at, (values, band) in enumerate(zip(stored, slot.own.bands, strict=True), slot.first_band):
        pixels[at] = values * band.scale + band.offset
    return RasterTile(window, pixels, None)
