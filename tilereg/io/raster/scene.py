"""Opens a scene lazily, from a path or from the user's own array. Only an array waits for xarray's import."""

from __future__ import annotations

import logging
import os
import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
from affine import Affine
from rasterio import DatasetReader

from tilereg.arrays import Points
from tilereg.digest import digest
from tilereg.errors import InputError
from tilereg.geometry.base import Geometry
from tilereg.geometry.grid import Grid
from tilereg.geometry.raw import RawGeometry
from tilereg.geometry.terrain import ConstantHeight, Terrain
from tilereg.io.masks.mask import Mask
from tilereg.io.products import Product, open_product
from tilereg.io.products.missing import missing_model_warnings
from tilereg.io.raster.bands import RasterContent
from tilereg.io.raster.file import RasterFile, content_of, file_stamps, raster_stamps
from tilereg.io.raster.georeferencing import is_ortho_ready, on_terrain, read_geometry, read_usable_rpc
from tilereg.io.raster.layout import DecodeUnits, allows_direct_reads
from tilereg.io.terrain.dem import terrain_stamps
from tilereg.limits import check_raster_size
from tilereg.urls import is_remote, redacted

if TYPE_CHECKING:
    import xarray as xr

log = logging.getLogger(__name__)

SceneLike: TypeAlias = "str | os.PathLike[str] | xr.DataArray | xr.Dataset"

_SUBDATASET = re.compile(r'(NETCDF|HDF5):"?(.+?)"?:([^:]+)', re.IGNORECASE)


@dataclass(frozen=True)
class Scene:
    """An image, with its geometry and metadata. Its pixels are read only when they are needed."""

    name: str
    pixels: xr.DataArray | None
    """Chunked, (band, y, x). None where there is a `file`."""
    geometry: Geometry
    content: RasterContent
    file: RasterFile | None
    """The file, if there is one. A task then reads its own window, and no chunk travels between workers."""
    fingerprint: str
    """Changes when the pixels or their georeferencing do."""
    sensor_geometry: RawGeometry | None = None
    """A sensor model that still needs terrain, which `over` gives it."""
    notes: tuple[str, ...] = ()
    """What was assumed about the scene, for the report."""
    masks: tuple[Mask, ...] = ()
    """Pixels that are not matched, but are still written."""
    area: Points | None = None
    """The (n, 2) outline of an area of interest, in the scene's CRS."""
    store: str | None = None
    """The file or folder that `pixels` reads, for a scene of several variables."""
    warnings: tuple[str, ...] = ()
    """What the user should mend about the scene, for the report. Each was logged when the scene was opened."""

    def with_terrain(self, terrain: Terrain | None) -> Scene:
        """Place a raw scene on the terrain. Any other scene stays as it is."""
        if terrain is None or self.sensor_geometry is None:
            return self
        grid = self.geometry
        if isinstance(grid, Grid) and grid.crs and not is_ortho_ready(self.sensor_geometry, grid):
            note = f"{self.name} is map-projected, and its RPC, which does not fit that, is ignored."
            return replace(self, sensor_geometry=None, notes=(*self.notes, note))
        return replace(
            self,
            geometry=on_terrain(self.sensor_geometry, terrain, self.name),
            fingerprint=digest(self.fingerprint, terrain_stamps(terrain)),
            sensor_geometry=None,
            notes=(*self.notes, *terrain.notes),
        )

    def with_warnings(self, found: Sequence[str]) -> Scene:
        for warning in found:
            log.warning("%s", warning)
        return replace(self, warnings=(*self.warnings, *found))

    def with_nodata(self, nodata: float | None, setting: str) -> Scene:
        if nodata is None:
            return self
        if not _can_hold(self.content.dtype, nodata):
            raise InputError(
                f"setting {setting}: {self.name} holds {self.content.dtype}, which cannot be {nodata}"
            )
        return replace(self, content=replace(self.content, nodata=nodata))

    def is_file(self, path: str | os.PathLike[str]) -> bool:
        own, other = Path(self.file.location if self.file else ""), Path(path)
        return own.is_file() and other.is_file() and own.samefile(other)

    def band_indexes(self, band: int | None = None, setting: str | None = None) -> tuple[int, ...]:
        """The one band asked for, or all. `setting` is the one that chooses a band to match."""
        indexes = tuple(band.index for band in self.content.bands)
        if band is None and setting and self.content.time_bands:
            raise InputError(
                f"{self.name} has {len(indexes)} time steps; choose one to match, from 1, with {setting}"
            )
        if band is not None and band not in indexes:
            count = f"{len(indexes)} band{'s' * (len(indexes) > 1)}"
            raise InputError(f"setting {setting}: there is no band {band} in {self.name}, which has {count}")
        return indexes if band is None else (band,)


def open_scene(source: SceneLike, role: str, polarisation: str | None = None) -> Scene:
    """Open a scene without reading a pixel. `role`, such as "reference", names an array in messages."""
    if isinstance(source, str | os.PathLike):
        scene = _from_path(os.fspath(source), polarisation)
    else:
        import xarray as xr

        if not isinstance(source, xr.DataArray | xr.Dataset):
            kind = type(source).__name__
            raise InputError(f"the {role} image must be a path or an xarray object, not {kind}")
        scene = _from_array(source, f"the {role} array")
    if isinstance(scene.geometry, Grid) and not 0 < abs(scene.geometry.transform.determinant) < np.inf:
        raise InputError(f"{scene.name} has a geotransform whose pixels have no size")
    if scene.content.nodata is not None and not _can_hold(scene.content.dtype, scene.content.nodata):
        return replace(scene, content=replace(scene.content, nodata=None))
    return scene


def _locate(name: str) -> RasterFile:
    """Resolve a path, a URL or one of GDAL's own names, so that any worker can open it."""
    if is_remote(name):
        return RasterFile(name, redacted(name))
    path = Path(name).expanduser()
    if os.path.exists(path):  # noqa: PTH110  Unlike a Path's, it takes names of any length.
        if re.search("[\ud800-\udfff]", str(path.absolute())):
            raise InputError(
                f"{name!a} has a name that is not valid Unicode, which GDAL cannot open; rename it"
            )
        return RasterFile(str(path.absolute()), name)
    if part := _SUBDATASET.fullmatch(name):  # Workers may have another working directory.
        return RasterFile(f'{part[1]}:"{Path(part[2]).expanduser().absolute()}":{part[3]}', name)
    if name.startswith("/vsi") or ":" in name[2:]:
        return RasterFile(name, name)
    raise InputError(f"{name} does not exist")


def _from_path(name: str, polarisation: str | None) -> Scene:
    product = open_product(name, polarisation)
    if product and product.raster is None:
        raise InputError(
            f"{name} has the annotation of {product.description}, but no {product.polarisation} image"
        )
    file = (
        RasterFile(product.raster, redacted(name) if is_remote(name) else name)
        if product and product.raster
        else _locate(name)
    )
    if _is_zarr(file.location):
        return _from_variables(_open_zarr(file), file)
    return file.read(partial(_from_dataset, file=file, product=product))


def _from_dataset(dataset: DatasetReader, file: RasterFile, product: Product | None) -> Scene:
    if not dataset.count:
        return _from_variables(_open_subdatasets(dataset, file), file)
    check_raster_size(file.name, dataset.width, dataset.height, dataset.count)
    if len(set(dataset.dtypes)) > 1:
        types = ", ".join(sorted(set(dataset.dtypes)))
        raise InputError(f"{file.name} has bands of different types: {types}")
    content, geometry = content_of(dataset), read_geometry(dataset, file.name)
    size, sensor_geometry = (dataset.width, dataset.height), None
    if product:
        geometry = Grid(*size, Affine.identity(), None)
        flat = ConstantHeight(product.typical_height_m)
        sensor_geometry = RawGeometry(*size, product.sensor, flat, product.height_range_m)
        if product.iq_bands:
            content = replace(content, bands=content.bands[:1], dtype=np.dtype("complex64"), iq_bands=True)
    elif rpc := read_usable_rpc(dataset):
        sensor_geometry = RawGeometry(*size, rpc, ConstantHeight(rpc.height_offset_m), rpc.height_range_m)
    stamp = digest(redacted(file.location), raster_stamps(dataset))
    file = replace(file, stamp=stamp, units=DecodeUnits.of(dataset), direct=allows_direct_reads(dataset))
    fingerprint = digest(stamp, geometry.to_dict(), sensor_geometry and sensor_geometry.to_dict())
    notes = product.notes if product else ()
    scene = Scene(file.name, None, geometry, content, file, fingerprint, sensor_geometry, notes)
    return scene if sensor_geometry else scene.with_warnings(missing_model_warnings(dataset, file.name))


def _from_variables(variables: xr.Dataset, file: RasterFile) -> Scene:
    stamp = digest(redacted(file.location), file_stamps(Path(file.location)))
    return replace(_from_array(variables, file.name), fingerprint=stamp, store=file.location)


def _from_array(source: xr.DataArray | xr.Dataset, name: str) -> Scene:
    import xarray as xr

    from tilereg.io.raster.data_array import as_bands, content_of_array, geometry_of, stack_variables

    if isinstance(source, xr.Dataset):
        pixels, content = stack_variables(source, name)
    else:
        pixels = as_bands(source, name)
        content = content_of_array(pixels)
    geometry = geometry_of(pixels, name)
    fingerprint = digest(pixels.data.name, geometry.to_dict(), content.nodata)
    return Scene(name, pixels, geometry, content, None, fingerprint)


def _open_subdatasets(dataset: DatasetReader, file: RasterFile) -> xr.Dataset:
    """Variables on one grid are taken for bands. Otherwise the user has to choose."""
    import rioxarray
    import xarray as xr

    from tilereg.io.raster.data_array import CHUNK_PX

    if not dataset.subdatasets:
        raise InputError(f"{file.name} has no bands")
    if dataset.driver == "netCDF":
        for part in dataset.subdatasets:
            with RasterFile(part, file.name).opened() as variable:
                check_raster_size(file.name, variable.width, variable.height, variable.count)
        opened = rioxarray.open_rasterio(file.location, chunks={"y": CHUNK_PX, "x": CHUNK_PX}, lock=False)
        if isinstance(opened, xr.Dataset):
            return opened
    raise InputError(f"{file.name} holds several rasters; name one of {', '.join(dataset.subdatasets[:8])}")


def _is_zarr(location: str) -> bool:
    """GDAL opens a Zarr array, but does not find the CRS where xarray puts it."""
    folder = Path(location)
    return "://" not in location and any((folder / name).is_file() for name in (".zgroup", "zarr.json"))


def _open_zarr(file: RasterFile) -> xr.Dataset:
    import xarray as xr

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


def _can_hold(dtype: np.dtype, value: float) -> bool:
    if dtype.kind in "fc":
        return not np.isfinite(value) or abs(value) <= float(np.finfo(dtype).max) * (1 + 1e-7)
    return float(value).is_integer() and np.iinfo(dtype).min <= value <= np.iinfo(dtype).max
