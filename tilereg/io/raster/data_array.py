"""Converts between users' xarray objects and tilereg's (band, y, x) pixels, geometry and content."""

from collections.abc import Hashable
from dataclasses import replace
from pathlib import Path

import numpy as np
import rioxarray
import xarray as xr
from affine import Affine

from tilereg.arrays import Array
from tilereg.errors import InputError
from tilereg.geometry.base import Geometry
from tilereg.geometry.grid import Grid, apply_affine, fit_affine
from tilereg.io.raster.bands import Band, RasterContent
from tilereg.io.raster.file import RasterFile
from tilereg.io.raster.georeferencing import fit_gcps
from tilereg.limits import check_raster_size

CHUNK_PX = 1024
_AXIS_NAMES = (("y", "x"), ("latitude", "longitude"), ("lat", "lon"), ("northing", "easting"))
_VALUE_ATTRS = {"_FillValue", "nodata", "missing_value", "scale_factor", "add_offset", "long_name", "units"}
_GRID_ATTRS = {"grid_mapping", "transform", "crs", "AREA_OR_POINT", "resolution", "spec"}


def as_bands(array: xr.DataArray, name: str) -> xr.DataArray:
    """Return the array chunked, with the dimensions (band, y, x)."""
    y, x = _spatial_dimensions(array, name)
    others = [dimension for dimension in array.dims if dimension not in (y, x)]
    for dimension in others:
        if array.sizes[dimension] > 1 and (dimension == "time" or array[dimension].dtype.kind == "M"):
            raise InputError(
                f"{name} has {array.sizes[dimension]} time steps; choose one with .isel({dimension}=0), "
                f"or combine them with .median({dimension!r})"
            )
    stacked = [dimension for dimension in others if array.sizes[dimension] > 1]
    if len(stacked) > 1:
        raise InputError(
            f"{name} has the dimensions {stacked} beside rows and columns; keep one, as its bands"
        )
    if array.dtype.kind not in "buifc" or not array.size:
        raise InputError(f"{name} holds no numbers: its type is {array.dtype} and its shape {array.shape}")
    band = stacked[0] if stacked else "band"
    array = array.squeeze([dimension for dimension in others if dimension != band], drop=True)
    if band not in others:
        array = array.expand_dims("band")
    renames = {old: new for old, new in ((band, "band"), (y, "y"), (x, "x")) if old != new}
    array = array.rename(renames).transpose("band", "y", "x")
    check_raster_size(name, *array.shape[::-1])
    return array if array.chunks else array.chunk({"y": CHUNK_PX, "x": CHUNK_PX})


def _spatial_dimensions(array: xr.DataArray, name: str) -> tuple[Hashable, Hashable]:
    lower = {str(dimension).lower(): dimension for dimension in array.dims}
    for y, x in _AXIS_NAMES:
        if y in lower and x in lower:
            return lower[y], lower[x]
    if array.ndim < 2:
        raise InputError(f"{name} has {array.ndim} dimension, and an image needs rows and columns")
    try:
        return array.rio.y_dim, array.rio.x_dim
    except rioxarray.exceptions.MissingSpatialDimensionError:
        return array.dims[-2], array.dims[-1]


def geometry_of(array: xr.DataArray, name: str) -> Geometry:
    """The geometry of an array from `as_bands`. Beside GCPs, its coordinates only count its file's pixels."""
    grid = _grid_of(array, name)
    gcps = array.rio.get_gcps() if grid.crs and grid.transform.e > 0 else None
    if not gcps or not _stored_transform(array).is_identity:
        return grid
    source = Path(array.encoding.get("source", ""))
    if "x" not in array.coords and source.is_file():
        with RasterFile(str(source), name).opened() as whole:
            if whole.shape != array.shape[1:]:
                raise InputError(
                    f"{name} is a slice, so its ground control points no longer fit; give it whole"
                )
    return fit_gcps(gcps, grid, name)


def _stored_transform(array: xr.DataArray) -> Affine:
    """rioxarray would work the transform out from the coordinates, if it saw them."""
    return array.drop_vars(["x", "y"], errors="ignore").rio.transform()


def _rotated_transform(array: xr.DataArray, stored: Affine) -> Affine:
    """rioxarray gives a rotated grid 2-D coordinates, which show how it has been sliced."""
    if "xc" not in array.coords or "yc" not in array.coords or min(array.shape[1:]) < 2:
        return stored
    corners = np.array([[0, 0], [array.shape[2] - 1, 0], [0, array.shape[1] - 1]])
    ground = np.array([[float(array[axis].isel(x=x, y=y)) for axis in ("xc", "yc")] for x, y in corners])
    unsliced = np.allclose(apply_affine(~stored, ground), corners + 0.5, rtol=0, atol=1e-3)
    return stored if unsliced else fit_affine(corners + 0.5, ground)


def _grid_of(array: xr.DataArray, name: str) -> Grid:
    crs = array.rio.crs
    if crs is None and "epsg" in array.coords:
        crs = rioxarray.crs.crs_from_user_input(int(array.coords["epsg"]))
    return Grid(array.sizes["x"], array.sizes["y"], _transform(array, name), crs.to_wkt() if crs else None)


def _transform(array: xr.DataArray, name: str) -> Affine:
    """Coordinates outrank a stored transform, which slicing outdates."""
    stored = _stored_transform(array)
    if stored.b or stored.d:
        return _rotated_transform(array, stored)
    if "x" not in array.coords or "y" not in array.coords:
        return stored
    left, across = _axis(array["x"], stored.c, stored.a, name)
    top, down = _axis(array["y"], stored.f, stored.e, name)
    if "epsg" in array.coords or "spec" in array.attrs:
        # By default stackstac labels a pixel by its corner, which then lies on its lattice.
        origin = (stored.c, stored.f) if not stored.is_identity else (0, 0)
        steps = np.subtract((left, top), origin) / (across, down)
        if np.allclose(steps % 1, 0.5, rtol=0, atol=0.01):
            left, top = left + across / 2, top + down / 2
    return Affine(across, 0, left, 0, down, top)


def _axis(coordinate: xr.DataArray, stored_edge: float, stored_step: float, name: str) -> tuple[float, float]:
    """Return the first pixel's outer edge and the step between pixels, in the coordinate's unit."""
    values = coordinate.to_numpy().astype(float)
    step = (values[-1] - values[0]) / (len(values) - 1) if len(values) > 1 else stored_step
    rounding = 4 * np.spacing(np.abs(coordinate.to_numpy()).max()) if coordinate.dtype.kind == "f" else 0
    tolerance = max(0.01 * abs(step), float(rounding))
    if not step or np.abs(values - values[0] - step * np.arange(len(values))).max() > tolerance:
        raise InputError(f"{name}: the {coordinate.name} coordinates are not evenly spaced")
    if abs(step - stored_step) * len(values) <= tolerance:
        # On the stored lattice, its exact numbers are better than rounded coordinates.
        skipped = round((values[0] - stored_edge) / stored_step - 0.5)
        if abs(stored_edge + (skipped + 0.5) * stored_step - values[0]) <= tolerance:
            return stored_edge + skipped * stored_step, stored_step
    return float(values[0] - step / 2), float(step)


def content_of_array(array: xr.DataArray) -> RasterContent:
    """Describe an array from `as_bands`."""
    count, names = array.sizes["band"], array.attrs.get("long_name")
    if "band" in array.coords and array["band"].dtype.kind in "UO":
        names = array["band"].to_numpy().tolist()
    names = [names] if isinstance(names, str) else names
    if names is None or len(names) != count:
        names = [None] * count
    scale, offset = float(array.attrs.get("scale_factor", 1)), float(array.attrs.get("add_offset", 0))
    unit = array.attrs.get("units") if isinstance(array.attrs.get("units"), str) else None
    bands = tuple(Band(index, name, "undefined", scale, offset, unit) for index, name in enumerate(names, 1))
    nodata = None if array.rio.nodata is None else float(np.real(array.rio.nodata))
    # GDAL has neither booleans nor half floats.
    dtype = np.dtype({"bool": "uint8", "float16": "float32"}.get(str(array.dtype), array.dtype))
    tags = {str(key): str(value) for key, value in array.attrs.items() if _is_tag(str(key), value)}
    return RasterContent(bands, dtype.newbyteorder("="), nodata, tags=tags)


def _is_tag(key: str, value: object) -> bool:
    reserved = key in _VALUE_ATTRS or key in _GRID_ATTRS or key.startswith("STATISTICS_")
    return isinstance(value, str | int | float) and not reserved


def to_data_array(pixels: object, grid: Grid, content: RasterContent) -> xr.DataArray:
    """Wrap a (bands, rows, columns) NumPy or dask array as rioxarray would have opened it."""
    coords: dict[str, Array] = {"band": np.arange(1, len(content.bands) + 1)}
    if not (grid.transform.b or grid.transform.d):
        coords["x"] = grid.transform.c + grid.transform.a * (np.arange(grid.width) + 0.5)
        coords["y"] = grid.transform.f + grid.transform.e * (np.arange(grid.height) + 0.5)
    array = xr.DataArray(pixels, coords, ("band", "y", "x"), name="registered", attrs=dict(content.tags))
    first, names = content.bands[0], tuple(band.name for band in content.bands)
    if all(names):
        array.attrs["long_name"] = names if len(names) > 1 else names[0]
    scalings = {(band.scale, band.offset) for band in content.bands}
    if len(scalings) == 1 and scalings != {(1, 0)}:
        array.attrs.update(scale_factor=first.scale, add_offset=first.offset)
    if grid.crs:
        array.rio.write_crs(grid.crs, inplace=True)
    array.rio.write_transform(grid.transform, inplace=True)
    return array.rio.write_nodata(content.nodata, inplace=True)


def stack_variables(dataset: xr.Dataset, name: str) -> tuple[xr.DataArray, RasterContent]:
    """Make each image in a Dataset a band of one (band, y, x) array, with its own name, scale and unit."""
    variables = {key: one for key, one in dataset.items() if one.ndim >= 2 and not str(key).endswith("_bnds")}
    if not variables:
        raise InputError(f"{name} holds no image")
    if len({frozenset(one.dims) for one in variables.values()}) > 1:
        raise InputError(f"{name} holds variables on different grids; choose from {list(variables)}")
    named = [one.assign_attrs({"long_name": str(key)} | one.attrs) for key, one in variables.items()]
    images = [as_bands(one, name) for one in named]
    if len(images) == 1:
        return images[0], content_of_array(images[0])
    bands = [
        replace(band, name=str(image.name) + (f" {band.name or band.index}" if len(image) > 1 else ""))
        for image in images
        for band in content_of_array(image).bands
    ]
    if len({repr(image.rio.nodata) for image in images}) > 1:
        images = [image.where(image != image.rio.nodata).rio.write_nodata(np.nan) for image in images]
    unlabelled = [image.drop_vars("band", errors="ignore") for image in images]
    pixels = as_bands(xr.concat(unlabelled, "band", coords="minimal", compat="override"), name)
    numbered = tuple(replace(band, index=index) for index, band in enumerate(bands, 1))
    return pixels, replace(content_of_array(pixels), bands=numbered)
