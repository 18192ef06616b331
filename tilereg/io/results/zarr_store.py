"""A raster as a Zarr store, whose chunks any worker that sees the folder can write.

It is of Zarr's format 2, with consolidated metadata, which xarray and GDAL both read.
"""

import shutil
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from tilereg.errors import InputError
from tilereg.io.raster.bands import RasterContent
from tilereg.io.results.folder import translate_write_errors
from tilereg.io.results.rasters import OutputRaster, RasterTile

_VARIABLE = "registered"
_COMPRESSOR: dict[str, Any] = {"id": "blosc", "cname": "zstd", "clevel": 1, "shuffle": 1}


@dataclass(frozen=True)
class TimeStep:
    time: datetime
    scene: str
    """The name of the scene, since two may share a time."""


def require_zarr() -> None:
    if not find_spec("zarr"):
        raise InputError(
            'the format zarr needs the zarr extra: run pip install ".[zarr]" in a clone of tilereg'
        )


def create_store(raster: OutputRaster, chunk_px: int, steps: Sequence[TimeStep] | None = None) -> None:
    """Write the coordinates and metadata of a (band, y, x) array, or with `steps` a (time, band, y, x) one."""
    import zarr  # These are slow to import.

    from tilereg.io.raster.data_array import to_data_array

    grid, content = raster.grid, raster.content
    assert not content.masked, "an array has no mask band"
    no_pixels = np.broadcast_to(np.zeros((), content.dtype), (len(content.bands), *grid.extent.shape))
    array = to_data_array(no_pixels, grid, content)
    names = [band.name for band in content.bands]
    if all(names) and len(set(names)) == len(names):
        array = array.assign_coords(band=names)
    if steps is not None:
        times = [
            step.time.astimezone(UTC).replace(tzinfo=None) if step.time.tzinfo else step.time
            for step in steps
        ]
        array = array.expand_dims(time=np.array(times, "datetime64[us]"))
        array = array.assign_coords(scene=("time", [step.scene for step in steps]))

    attributes = {str(key): value for key, value in array.attrs.items() if key != "_FillValue"}
    attributes = _band_attributes(content) | attributes
    attributes["_ARRAY_DIMENSIONS"] = array.dims
    attributes["coordinates"] = " ".join(str(name) for name in array.coords if name not in array.dims)
    attributes["grid_mapping"] = array.rio.grid_mapping
    if grid.crs:
        attributes["_CRS"] = {"wkt": grid.crs}  # Where GDAL looks for it.
    with translate_write_errors(raster.path), warnings.catch_warnings(action="ignore"):
        array.coords.to_dataset().to_zarr(raster.path, mode="w-", zarr_format=2, consolidated=False)
        group = zarr.open_group(raster.path, mode="r+", zarr_format=2)
        group.attrs.pop("coordinates", None)
        group.create_array(
            _VARIABLE,
            shape=array.shape,
            chunks=(*[1] * (array.ndim - 2), min(chunk_px, grid.height), min(chunk_px, grid.width)),
            dtype=content.dtype,
            fill_value=content.nodata,
            compressors=_COMPRESSOR,
            attributes=attributes,
        )
        zarr.consolidate_metadata(raster.path, zarr_format=2)


def write_chunks(tile: RasterTile, path: Path, step: int | None) -> None:
    """Write a tile of whole chunks. Doing so twice does no harm, and a chunk with no data gets no file."""
    import zarr

    if not (path / _VARIABLE / ".zarray").exists():  # A worker may join after the cluster was checked.
        raise InputError(f"a worker cannot see {path}, which must be at the same path everywhere")
    window = tile.window
    place = slice(None), slice(window.top, window.bottom), slice(window.left, window.right)
    with translate_write_errors(path):
        array = zarr.open_array(path / _VARIABLE, mode="r+", zarr_format=2)
        array[place if step is None else (step, *place)] = tile.pixels


def link_steps(earlier: Path, path: Path, steps: Mapping[int, int]) -> None:
    """Give a new store some time steps of an `earlier` one with the same chunks: each key's becomes its value's."""
    for chunk in (earlier / _VARIABLE).glob("[0-9]*") if steps else ():
        step, _, rest = chunk.name.partition(".")
        if step.isdigit() and int(step) in steps:
            target = path / _VARIABLE / f"{steps[int(step)]}.{rest}"
            with translate_write_errors(path):
                try:
                    target.hardlink_to(chunk)
                except OSError:  # Not every file system has hard links.
                    shutil.copyfile(chunk, target)


def _band_attributes(content: RasterContent) -> dict[str, Any]:
    """What a DataArray's own attributes do not hold."""
    bands, attributes = content.bands, dict[str, Any]()
    if any(band.tags for band in bands):
        attributes["band_tags"] = [band.tags for band in bands]
    if content.palette:
        attributes["palette"] = {str(value): colour for value, colour in content.palette.items()}
    return attributes
