"""Opens files as chunked xarray objects: one raster, the variables of a NetCDF file, or a Zarr store."""

import warnings
from pathlib import Path

import rioxarray
import xarray as xr
from rasterio import DatasetReader

from tilereg.errors import InputError
from tilereg.io.data_array import CHUNK_PX
from tilereg.io.raster_file import RasterFile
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
