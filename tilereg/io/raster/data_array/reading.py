"""Reads users' xarray objects as (band, y, x) pixels, and what those hold."""

import re
from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import rioxarray
import xarray as xr

from tilereg.errors import InputError
from tilereg.io.raster.bands import Band, RasterContent
from tilereg.io.raster.common_type import common_content
from tilereg.io.raster.description import STALE_ENVI_KEY, with_envi_scale
from tilereg.io.raster.meaning import holds_classes, is_bad_band, plain_name
from tilereg.io.raster.variables import axis_of, is_bounds
from tilereg.limits import check_band_count

_CHUNK_PX = 1024
_AXIS_NAMES = (("y", "x"), ("latitude", "longitude"), ("lat", "lon"), ("northing", "easting"))
_NODATA_ATTRS = "_FillValue", "missing_value", "fill_value", "nodata", "nodatavals"
_VALUE_ATTRS = {*_NODATA_ATTRS, "scale_factor", "scales", "add_offset", "offsets", "long_name", "units"}
_GRID_ATTRS = {
    "grid_mapping",
    "coordinates",
    "transform",
    "crs",
    "AREA_OR_POINT",
    "resolution",
    "res",
    "spec",
}
_ENVI_BAND_LISTS = "wavelength", "fwhm", "bbl"


def read_array(source: xr.DataArray | xr.Dataset, name: str) -> tuple[xr.DataArray, RasterContent]:
    """Return the chunked (band, y, x) pixels, and their content."""
    if isinstance(source, xr.Dataset):
        return _stack_variables(source, name)
    pixels = _as_bands(source, name)
    bands = _bands(pixels)
    content = common_content(bands, [_storable(pixels.dtype)] * len(bands))
    # rioxarray repeats the first band's wavelength as the whole array's.
    tags = {key: value for key, value in _tags(pixels.attrs).items() if key not in bands[0].tags}
    return pixels, replace(content, tags=tags)


def _as_bands(array: xr.DataArray, name: str) -> xr.DataArray:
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
    if band != "band" and band in array.coords and array[band].dtype.kind in "iuf":
        labels = {band: ("band", array[band].to_numpy())}  # Such as wavelengths, which keep their name.
    else:
        labels = {}
    renames = {old: new for old, new in ((band, "band"), (y, "y"), (x, "x")) if old != new}
    array = array.rename(renames).transpose("band", "y", "x").assign_coords(labels)
    check_band_count(name, len(array))
    return array if array.chunks else array.chunk({"y": _CHUNK_PX, "x": _CHUNK_PX})


def _spatial_dimensions(array: xr.DataArray, name: str) -> tuple[Hashable, Hashable]:
    for key, coordinate in array.coords.items():
        if coordinate.ndim == 2 and axis_of(key, coordinate.attrs) and not {"y", "x"} <= set(array.dims):
            return coordinate.dims[0], coordinate.dims[1]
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


def _storable(dtype: np.dtype) -> np.dtype:
    """GDAL has neither booleans nor half floats."""
    return np.dtype({"bool": "uint8", "float16": "float32"}.get(str(dtype), dtype)).newbyteorder("=")


def _bands(array: xr.DataArray) -> list[Band]:
    """Each band with its own nodata value. Coordinates along the bands, such as wavelengths, become their tags."""
    count, attrs = array.sizes["band"], array.attrs
    names = _for_each_band(attrs.get("long_name"), count, shared=count == 1)
    if "band" in array.coords and array["band"].dtype.kind in "UO":
        names = array["band"].to_numpy().tolist()
    scales = _for_each_band(attrs.get("scales", attrs.get("scale_factor")), count)
    offsets = _for_each_band(attrs.get("offsets", attrs.get("add_offset")), count)
    units = _for_each_band(attrs.get("units"), count)
    fills = _for_each_band(attrs.get("nodatavals", array.rio.nodata), count)
    along = {
        key: one.to_numpy() for key, one in array.coords.items() if one.dims == ("band",) and key != "band"
    }
    listed = {
        key: np.array(re.findall(r"[^\s{},]+", text))
        for key, text in _tags(attrs).items()
        if key in _ENVI_BAND_LISTS
    }
    along = {key: values for key, values in listed.items() if len(values) == count} | along
    # rioxarray gives a file's first band's tags to the whole array.
    all_classes = array.dtype == bool or (
        (count == 1 or not any(names)) and holds_classes(str(array.name or ""), _tags(attrs))
    )
    bands = []
    for at, name in enumerate(names):
        tags = _tags({key: values[at] for key, values in along.items()})
        band = Band(
            index=at + 1,
            name=str(name) if name else None,
            scale=1.0 if scales[at] is None else float(scales[at]),
            offset=float(offsets[at] or 0),
            unit=units[at] if isinstance(units[at], str) and units[at] else None,
            tags=tags,
            nodata=None if fills[at] is None else float(np.real(fills[at])),
            categorical=all_classes or holds_classes(str(name or ""), tags),
            matched=not is_bad_band(tags),
        )
        # Floats may have been divided already, and have kept their attributes.
        bands.append(band if array.dtype.kind == "f" else with_envi_scale(band, _tags(attrs)))
    return bands


def _for_each_band(value: Any, count: int, shared: bool = True) -> list[Any]:
    """An attribute that has an entry for each band, or one that is `shared`. Slicing outdates the first kind."""
    if np.ndim(value):
        return list(value) if len(value) == count else [None] * count
    return [value if shared else None] * count


def _tags(attrs: Mapping[Any, Any]) -> dict[str, str]:
    """The attributes that are still true of a resampled copy, and that are text, numbers or lists of those."""
    tags, from_envi = {}, str(attrs.get("file_type")).startswith("ENVI")
    for key, value in attrs.items():
        entries = (
            list(value) if isinstance(value, list | tuple) else np.ravel(np.array(value, object)).tolist()
        )
        reserved = key in _VALUE_ATTRS or key in _GRID_ATTRS or str(key).startswith("STATISTICS_")
        reserved |= from_envi and bool(STALE_ENVI_KEY.fullmatch(str(key)))
        if not reserved and all(isinstance(one, str | int | float | np.number | np.bool_) for one in entries):
            tags[str(key)] = " ".join(map(str, entries))
    return {key: value for key, value in tags.items() if value not in ("", "nan")}


def _stack_variables(dataset: xr.Dataset, name: str) -> tuple[xr.DataArray, RasterContent]:
    """Make each image in a Dataset a band of one (band, y, x) array, with its own name, fill, scale and tags."""
    dataset = dataset.set_coords([key for key, one in dataset.items() if _places_others(key, one)])
    variables = {key: one for key, one in dataset.items() if one.ndim >= 2 and not is_bounds(key)}
    if not variables:
        raise InputError(f"{name} holds no image")
    if len({frozenset(_spatial_dimensions(one, name)) for one in variables.values()}) > 1:
        raise InputError(f"{name} holds variables on different grids; choose from {list(variables)}")
    images = [_as_bands(one, name) for one in variables.values()]
    bands = [band for image in images for band in _bands_of_variable(image, alone=len(images) == 1)]
    numbered = [replace(band, index=index) for index, band in enumerate(bands, 1)]
    content = common_content(numbered, [_storable(image.dtype) for image in images for _ in image])
    along = [[key for key, one in image.coords.items() if "band" in one.dims] for image in images]
    plain = [image.drop_vars(keys).astype(content.dtype) for image, keys in zip(images, along, strict=True)]
    pixels = _as_bands(xr.concat(plain, "band", coords="minimal", compat="override"), name)
    pixels.encoding = images[0].encoding  # It may name the coordinate that holds the CRS.
    placing = {key: value for key, value in dataset.attrs.items() if key in _GRID_ATTRS}
    tags = _tags(dataset.attrs | (images[0].attrs if len(images) == 1 else {}))
    return pixels.assign_attrs(placing | pixels.attrs), replace(content, tags=tags)


def _places_others(key: Hashable, variable: xr.DataArray) -> bool:
    """Whether it holds the CRS, or a swath's degrees. xarray opens those as data unless told otherwise."""
    holds_crs = {"crs_wkt", "spatial_ref", "grid_mapping_name"} & variable.attrs.keys()
    return bool(axis_of(key, variable.attrs) if variable.ndim == 2 else holds_crs and not variable.ndim)


def _bands_of_variable(image: xr.DataArray, alone: bool) -> list[Band]:
    """A band is named after its variable. Its own name counts where that is `alone`, or a mere "band_1"."""
    long_name = image.attrs.get("long_name")
    tags = _tags(image.attrs) | ({"long_name": long_name} if isinstance(long_name, str) else {})
    bands = []
    for band in _bands(image):
        name = f"{image.name} {band.label}" if len(image) > 1 else str(image.name)
        own = band.name if (alone and len(image) > 1) or not plain_name(name) else None
        bands.append(replace(band, name=own or name, tags=tags | band.tags))
    return bands
