"""The variables of a NetCDF or HDF5 file: those that are images, and those that place a swath."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from rasterio import DatasetReader

from tilereg.arrays import Array
from tilereg.errors import InputError
from tilereg.geometry.swath import Swath, sampled_indexes
from tilereg.geometry.window import Window
from tilereg.io.raster.file import RasterFile

_DRIVERS = "netCDF", "HDF5", "HDF5Image"
_MOST_LISTED = 8
_AXES = {
    "lon": r"(nav_)?lon(gitudes?|s|g)?|degrees?_?e(ast)?",
    "lat": r"(nav_)?lat(itudes?|s)?|degrees?_?n(orth)?",
}


@dataclass(frozen=True)
class _Variable:
    location: str
    name: str
    shape: tuple[int, int]
    axis: str | None


def axis_of(name: object, attributes: Mapping[Any, object]) -> str | None:
    """Return "lon" or "lat" for a variable that holds those, by its name or its CF attributes."""
    words = [str(word).lower() for word in (name, attributes.get("standard_name"), attributes.get("units"))]
    return next((axis for axis, form in _AXES.items() if any(re.fullmatch(form, one) for one in words)), None)


def is_bounds(name: object) -> bool:
    return str(name).endswith(("_bnds", "_bounds"))


def image_variables(dataset: DatasetReader, name: str) -> dict[str, str]:
    """The location of each image by its name, for a file that has no bands of its own. They must share a grid."""
    if not dataset.subdatasets:
        raise InputError(f"{name} has no bands")
    variables = _variables(dataset, name) if dataset.driver in _DRIVERS else []
    images = [one for one in variables if not one.axis and not is_bounds(one.name)]
    by_name = {one.name: one.location for one in images}
    if len({one.shape for one in images}) != 1 or len(by_name) < len(images):
        choices = list(by_name.values()) or dataset.subdatasets
        raise InputError(f"{name} holds several rasters; name one of {', '.join(choices[:_MOST_LISTED])}")
    return by_name


def _variables(container: DatasetReader, name: str) -> list[_Variable]:
    variables = []
    # rasterio's own list drops the quotes, which a path with a colon needs.
    for key, location in container.tags(ns="SUBDATASETS").items():
        if key.endswith("_NAME"):
            short = re.split("[:/]", location)[-1]
            with RasterFile(location, name).opened() as variable:
                variables.append(_Variable(location, short, variable.shape, axis_of(short, variable.tags(1))))
    return variables or [
        _Variable(one, one.rpartition(":")[2], (0, 0), None) for one in container.subdatasets
    ]


def read_swath(dataset: DatasetReader, name: str) -> Swath | None:
    """The geometry from GDAL's geolocation arrays, or else from the file's own latitude and longitude."""
    stated = dataset.tags(ns="GEOLOCATION")
    # GDAL guesses these names for any NetCDF variable that states none.
    if "X_DATASET" not in stated or stated["X_DATASET"].endswith(":/location/lon"):
        stated = _sibling_arrays(dataset, name)
    if not stated:
        return None
    try:
        columns, rows, lon = _sample(stated["X_DATASET"], int(stated.get("X_BAND", 1)), name)
        lat = _sample(stated["Y_DATASET"], int(stated.get("Y_BAND", 1)), name)[2]
        if min(lon.shape) == 1:  # The axes of a regular grid.
            return None
        centre = 0 if stated.get("GEOREFERENCING_CONVENTION") == "TOP_LEFT_CORNER" else 0.5
        columns, rows = (
            float(stated.get(f"{axis}_OFFSET", 0)) + indexes * float(stated.get(f"{axis}_STEP", 1)) + centre
            for axis, indexes in (("PIXEL", columns), ("LINE", rows))
        )
        if stated.get("PIXEL_STEP", "1") == "1" and columns[-1] != dataset.width - 1 + centre:
            raise ValueError("they are not of its size; if its bands come last, open it with xarray")
        return Swath.fit(Window(0, 0, dataset.width, dataset.height), columns, rows, lon, lat)
    except (ValueError, KeyError, IndexError) as error:
        raise InputError(f"{name} cannot be placed by its latitudes and longitudes: {error}") from None


def _sibling_arrays(dataset: DatasetReader, name: str) -> dict[str, str]:
    if dataset.driver not in _DRIVERS or not dataset.files:
        return {}
    with RasterFile(dataset.files[0], name).opened() as container:
        variables = _variables(container, name)
    shapes = dataset.shape, (dataset.count, dataset.height)
    axes = {one.axis: one.location for one in reversed(variables) if one.shape in shapes}
    return {"X_DATASET": axes["lon"], "Y_DATASET": axes["lat"]} if {"lon", "lat"} <= axes.keys() else {}


def _sample(location: str, band: int, name: str) -> tuple[Array, Array, Array]:
    """Return some columns and rows of an array of degrees, and its (rows, columns) values there."""
    with RasterFile(location, name).opened() as array:
        columns, rows = sampled_indexes(array.width), sampled_indexes(array.height)
        lines = [array.read(band, window=((row, row + 1), (0, array.width)), masked=True) for row in rows]
        values = np.ma.concatenate(lines)[:, columns].astype(float).filled(np.nan)
        return columns, rows, values * array.scales[band - 1] + array.offsets[band - 1]
