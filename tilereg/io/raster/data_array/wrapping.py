"""Gives resampled pixels back as a DataArray, with their georeferencing and metadata."""

import numpy as np
import rioxarray  # noqa: F401  It adds the accessor `rio`.
import xarray as xr

from tilereg.arrays import Array
from tilereg.geometry.grid import Grid
from tilereg.io.raster.bands import RasterContent


def to_data_array(pixels: object, grid: Grid, content: RasterContent) -> xr.DataArray:
    """Wrap a (bands, rows, columns) NumPy or dask array as rioxarray would have opened it.

    Each of the bands' tags is a coordinate along them.
    """
    bands = content.bands
    coords: dict[str, Array | tuple[str, Array]] = {"band": np.arange(1, len(bands) + 1)}
    if not (grid.transform.b or grid.transform.d):
        coords["x"] = grid.transform.c + grid.transform.a * (np.arange(grid.width) + 0.5)
        coords["y"] = grid.transform.f + grid.transform.e * (np.arange(grid.height) + 0.5)
    for key in sorted(
        {key for band in bands for key in band.tags} - {"band", "y", "x", "time", "spatial_ref"}
    ):
        coords[key] = "band", _as_numbers([band.tags.get(key, "") for band in bands])
    array = xr.DataArray(pixels, coords, ("band", "y", "x"), name="registered", attrs=dict(content.tags))
    if any(band.name for band in bands):
        names = tuple(band.name or "" for band in bands)
        array.attrs["long_name"] = names if len(names) > 1 else names[0]
    if any(units := tuple(band.unit or "" for band in bands)):
        array.attrs["units"] = units if len(set(units)) > 1 else units[0]
    scalings = {(band.scale, band.offset) for band in bands}
    if len(scalings) > 1:
        array.attrs.update(
            scales=tuple(one.scale for one in bands), offsets=tuple(one.offset for one in bands)
        )
    elif scalings != {(1, 0)}:
        array.attrs.update(scale_factor=bands[0].scale, add_offset=bands[0].offset)
    if grid.crs:
        array.rio.write_crs(grid.crs, inplace=True)
    array.rio.write_transform(grid.transform, inplace=True)
    return array.rio.write_nodata(content.nodata, inplace=True)


def _as_numbers(texts: list[str]) -> Array:
    """The texts themselves, unless all are numbers or empty."""
    try:
        return np.array([text or "nan" for text in texts], float)
    except ValueError:
        return np.array(texts)
