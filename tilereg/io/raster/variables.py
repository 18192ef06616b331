"""Opens files as chunked xarray objects: one raster, the variables of a NetCDF file, or a Zarr store."""

import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import rioxarray
import xarray as xr
from rasterio import DatasetReader

from tilereg.errors import InputError
from tilereg.io.raster.bands import Content
from tilereg.io.raster.data_array import CHUNK_PX, as_bands, content_of_array
from tilereg.io.raster.file import RasterFile
from tilereg.limits import check_raster_size

_CHUNKS = {"y": CHUNK_PX, "x": CHUNK_PX}


def open_chunked(location: str) -> xr.DataArray:
    opened = rioxarray.open_rasterio(
        location, chunks=_CHUNKS, lock=False, parse_coordinates=False, decode_times=False
    )
    assert not isinstance(opened, list)
    return opened if isinstance(opened, xr.DataArray) else next(iter(opened.data_vars.values()))


def open_subdatasets(dataset: DatasetReader, file: RasterFile) -> xr.Dataset:
    """Variables on one grid are taken for bands. Otherwise the user has to choose."""
    if not dataset.subdatasets:
        raise InputError(f"{file.name} has no bands")
    if dataset.driver == "netCDF":
        for part in dataset.subdatasets:
            with RasterFile(part, file.name).opened() as variable:
                check_raster_size(file.name, variable.width, variable.height, variable.count)
        opened = rioxarray.open_rasterio(file.location, chunks=_CHUNKS, lock=False)
        if isinstance(opened, xr.Dataset):
            return opened
    raise InputError(f"{file.name} holds several rasters; name one of {', '.join(dataset.subdatasets[:8])}")


def is_zarr(location: str) -> bool:
    """GDAL opens a Zarr array, but does not find the CRS where xarray puts it."""
    folder = Path(location)
    return "://" not in location and any((folder / name).is_file() for name in (".zgroup", "zarr.json"))


def open_zarr(file: RasterFile) -> xr.Dataset:
    try:
        import zarr  # noqa: F401
    except ImportError:
        raise InputError(
            f'{file.name} is a Zarr store, which needs the zarr extra: run pip install ".[zarr]" in a clone of tilereg'
        ) from None
    try:
        with warnings.catch_warnings(action="ignore"):
            return xr.open_zarr(file.location, decode_coords="all")
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(
            f"{file.name} is not a Zarr store as xarray writes them, or is damaged: {error}"
        ) from None


def stacked(dataset: xr.Dataset, name: str) -> tuple[xr.DataArray, Content]:
    """Make each image in a Dataset a band, with its own name, scale and unit."""
    variables = [
        one for one in dataset.data_vars.values() if one.ndim >= 2 and not str(one.name).endswith("_bnds")
    ]
    if not variables:
        raise InputError(f"{name} holds no image")
    if len({frozenset(one.dims) for one in variables}) > 1:
        raise InputError(
            f"{name} holds variables on different grids; choose from {[one.name for one in variables]}"
        )
    images = [as_bands(one.assign_attrs({"long_name": str(one.name)} | one.attrs), name) for one in variables]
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
