"""Opens a scene lazily, from a path or from the user's own array. Only an array waits for xarray's import."""

from __future__ import annotations

import logging
import os
import re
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
from tilereg.geometry.swath import Swath
from tilereg.geometry.terrain import ConstantHeight, Terrain
from tilereg.geometry.window import Window
from tilereg.io.masks.mask import Mask
from tilereg.io.products import Product, open_channels, open_product
from tilereg.io.products.missing import missing_model_warnings
from tilereg.io.products.optical import OpticalProduct, open_optical
from tilereg.io.products.sentinel1.calibration import Calibration
from tilereg.io.raster.band_files import BandFile, join_files
from tilereg.io.raster.bands import RasterContent, can_hold, list_bands
from tilereg.io.raster.description import content_of
from tilereg.io.raster.file import RasterFile, file_stamps, locate, raster_stamp
from tilereg.io.raster.georeferencing import is_ortho_ready, on_terrain, read_geometry, read_usable_rpc
from tilereg.io.raster.layout import DecodeUnits, allows_direct_reads, check_whole
from tilereg.io.raster.variables import image_variables
from tilereg.io.terrain.dem import terrain_stamps
from tilereg.limits import check_band_count
from tilereg.urls import is_remote, redacted

if TYPE_CHECKING:
    import xarray as xr

log = logging.getLogger(__name__)

SceneLike: TypeAlias = "str | os.PathLike[str] | xr.DataArray | xr.Dataset"

_ZARR_URL = re.compile(r"[^?]*\.zarr/?(\?.*)?", re.IGNORECASE)
_STAMP_PX = 64
_NOTABLE_MISFIT_PX = 0.25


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
    """The Zarr store that `pixels` reads, if any."""
    warnings: tuple[str, ...] = ()
    """What the user should mend about the scene, for the report. Each was logged when the scene was opened."""
    channels: tuple[Product, ...] = ()
    """For a raw SAR product, the polarisation in each band."""
    clouds: Mask | None = None
    """The one of `masks` that is its product's own map of clouds."""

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

    def calibrated(self, quantity: str | None, decibels: bool) -> Scene:
        """The scene that is written as "sigma0" or "gamma0". Its tables are read and checked now."""
        if quantity is None:
            return self
        readers = [channel.read_calibration for channel in self.channels if channel.read_calibration]
        if not readers:
            kind = self.channels[0].description if self.channels else "not one, or has lost its annotation"
            raise InputError(
                f"setting calibrate: it is for Sentinel-1 GRD products, and {self.name} is {kind}"
            )
        tables = tuple(read(quantity) for read in readers)
        named = zip(self.content.bands, self.channels, strict=True)
        bands = tuple(replace(band, name=channel.polarisation) for band, channel in named)
        calibration = Calibration(tables, self.geometry.extent, quantity, decibels)
        return replace(
            self,
            content=replace(self.content, bands=bands, calibration=calibration),
            fingerprint=digest(self.fingerprint, tables),
            notes=(*self.notes, *(note for table in tables for note in table.notes)),
        )

    def with_warnings(self, found: Sequence[str]) -> Scene:
        for warning in found:
            log.warning("%s", warning)
        return replace(self, warnings=(*self.warnings, *found))

    def with_nodata(self, nodata: float | None, setting: str) -> Scene:
        if nodata is None:
            return self
        if not can_hold(self.content.dtype, nodata):
            raise InputError(
                f"setting {setting}: {self.name} holds {self.content.dtype}, which cannot be {nodata}"
            )
        bands = tuple(replace(band, nodata=None) for band in self.content.bands)
        return replace(self, content=replace(self.content, bands=bands, nodata=nodata))

    def is_file(self, path: str | os.PathLike[str]) -> bool:
        """Whether the path is the scene's own, or that of a file that holds some of it."""
        if not Path(path).exists():
            return False
        names = [self.file.location, *self.file.read(lambda one: one.files)] if self.file else [self.store]
        return any(name and os.path.exists(name) and Path(path).samefile(name) for name in names)  # noqa: PTH110

    def with_class_note(self) -> Scene:
        """For a scene that is to be resampled: say which bands are not interpolated."""
        classes = [band for band in self.content.bands if band.categorical]
        if not classes:
            return self
        note = f"{self.name} holds classes or flags in {list_bands(classes)}; those take the nearest value."
        return replace(self, notes=(*self.notes, note))

    def matching_note(self, matched: Sequence[int]) -> str | None:
        """Name the bands that were matched, or those that were not if they are no more. Classes never are."""
        used = [band for band in self.content.bands if band.index in matched]
        others = [band for band in self.content.bands if band.index not in matched and not band.categorical]
        if not others:
            return None
        which = f"on {list_bands(used)}" if len(used) < len(others) else f"without {list_bands(others)}"
        return f"{self.name} is matched {which}."

    def band_indexes(self) -> tuple[int, ...]:
        return tuple(band.index for band in self.content.bands)

    def bands_to_match(self, choice: int | str | None, setting: str) -> tuple[int, ...]:
        """The band that `setting` chooses by number or name, or else all that are fit to be matched."""
        bands = self.content.bands
        if choice is None and self.content.time_bands:
            raise InputError(
                f"{self.name} has {len(bands)} time steps; choose one to match, from 1, with {setting}"
            )
        if choice is None:
            measured = self.content.measured
            return tuple(band.index for band in [one for one in measured if one.matched] or measured)
        chosen = [one for one in bands if one.index == choice or one.name == choice]
        chosen = chosen or [one for one in bands if one.is_called(str(choice))]
        if len(chosen) > 1:
            numbers = " and ".join(str(band.index) for band in chosen)
            raise InputError(
                f"setting {setting}: bands {numbers} of {self.name} are called {choice}; give a number"
            )
        if not chosen:
            has = (
                list_bands(bands)
                if any(band.name for band in bands)
                else f"{len(bands)} band{'s' * (len(bands) > 1)}"
            )
            raise InputError(f"setting {setting}: there is no band {choice} in {self.name}, which has {has}")
        return (chosen[0].index,)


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
    return _checked(scene)


def open_bands(name: str, files: Sequence[BandFile]) -> Scene:
    """Open several files as the bands of one scene, in that order. `name` is what messages call it.

    They may differ in resolution, type and nodata value. The channels of a raw product keep its sensor model.
    """
    channels = tuple(filter(None, (open_product(one.location) for one in files)))
    if channels and (len(channels) < len(files) or len({channel.name for channel in channels}) > 1):
        raise InputError(f"{name} mixes the channels of a raw product with other files")
    scene = _joined(name, files, channels)
    if channels:
        return scene
    return scene.with_warnings(locate(files[0].location).read(partial(missing_model_warnings, name=name)))


def _joined(name: str, files: Sequence[BandFile], channels: tuple[Product, ...]) -> Scene:
    if any(channel.iq_bands for channel in channels):
        raise InputError(f"{name} has complex channels, which cannot be joined: choose one polarisation")
    file, content, geometry = join_files(name, files)
    sensor_geometry = None
    if channels:
        geometry, sensor_geometry = _raw_geometries(channels[0], geometry.extent)
    fingerprint = digest(file.stamp, geometry.to_dict(), sensor_geometry and sensor_geometry.to_dict())
    notes = channels[0].notes if channels else ()
    scene = Scene(name, None, geometry, content, file, fingerprint, sensor_geometry, notes, channels=channels)
    return _checked(scene)


def _checked(scene: Scene) -> Scene:
    if isinstance(scene.geometry, Grid) and not 0 < abs(scene.geometry.transform.determinant) < np.inf:
        raise InputError(f"{scene.name} has a geotransform whose pixels have no size")
    if isinstance(scene.geometry, Swath) and (misfit_px := scene.geometry.misfit_px) > _NOTABLE_MISFIT_PX:
        warning = (
            f"the latitudes and longitudes of {scene.name} stray by {misfit_px:.1f} px RMS from the smooth "
            "surface that places it, as they do where scans overlap"
        )
        scene = scene.with_warnings([warning])
    if scene.content.nodata is not None and not can_hold(scene.content.dtype, scene.content.nodata):
        return replace(scene, content=replace(scene.content, nodata=None))
    return scene


def _from_path(name: str, polarisation: str | None) -> Scene:
    if optical := open_optical(locate(name).location):
        return _from_optical(optical, locate(name))
    channels = open_channels(name, polarisation)
    shown = redacted(name) if is_remote(name) else name
    if blank := next((channel for channel in channels if channel.raster is None), None):
        raise InputError(
            f"{name} has the annotation of {blank.description}, but no {blank.polarisation} image"
        )
    if len(channels) > 1:
        return _joined(
            shown, [BandFile(str(one.raster), one.polarisation) for one in channels], tuple(channels)
        )
    product = channels[0] if channels else None
    file = RasterFile(str(product.raster), shown) if product else locate(name)
    if _is_zarr(file.location):
        return _from_zarr(file)
    return file.read(partial(_from_dataset, file=file, product=product))


def _from_dataset(dataset: DatasetReader, file: RasterFile, product: Product | None) -> Scene:
    check_whole(dataset, file.name)
    if not dataset.count:
        variables = image_variables(dataset, file.name)
        return _from_parts(file, [BandFile(location, name) for name, location in variables.items()])
    check_band_count(file.name, dataset.count)
    content, geometry = content_of(dataset), read_geometry(dataset, file.name)
    size, sensor_geometry = (dataset.width, dataset.height), None
    if product:
        geometry, sensor_geometry = _raw_geometries(product, geometry.extent)
        if product.iq_bands:
            content = replace(content, bands=content.bands[:1], dtype=np.dtype("complex64"), iq_bands=True)
    elif rpc := read_usable_rpc(dataset):
        sensor_geometry = RawGeometry(*size, rpc, ConstantHeight(rpc.height_offset_m), rpc.height_range_m)
    stamp = raster_stamp(file.location, dataset)
    file = replace(file, stamp=stamp, units=DecodeUnits.of(dataset), direct=allows_direct_reads(dataset))
    fingerprint = digest(stamp, geometry.to_dict(), sensor_geometry and sensor_geometry.to_dict())
    scene = Scene(file.name, None, geometry, content, file, fingerprint, sensor_geometry)
    if product:
        return replace(scene, notes=product.notes, channels=(product,))
    return scene if sensor_geometry else scene.with_warnings(missing_model_warnings(dataset, file.name))


def _from_parts(whole: RasterFile, parts: Sequence[BandFile]) -> Scene:
    """A scene that is opened again by the location of the `whole`."""
    file, content, geometry = join_files(whole.name, parts)
    file = replace(file, location=whole.location)
    return Scene(whole.name, None, geometry, content, file, digest(file.stamp, geometry.to_dict()))


def _from_optical(product: OpticalProduct, whole: RasterFile) -> Scene:
    scene = _from_parts(whole, product.files)
    clouds = product.clouds.over(scene.geometry) if product.clouds else None
    return replace(
        scene,
        content=replace(scene.content, tags=scene.content.tags | product.tags),
        masks=(clouds,) if clouds else (),
        clouds=clouds,
        fingerprint=digest(scene.fingerprint, product.clouds and product.clouds.name),
        notes=product.notes(whole.name),
    )


def _raw_geometries(product: Product, extent: Window) -> tuple[Grid, RawGeometry]:
    """A raw product's bare pixels, and its sensor model over flat ground."""
    size, flat = (extent.width, extent.height), ConstantHeight(product.typical_height_m)
    return Grid(*size, Affine.identity(), None), RawGeometry(
        *size, product.sensor, flat, product.height_range_m
    )


def _from_array(source: xr.DataArray | xr.Dataset, name: str) -> Scene:
    import xarray as xr

    from tilereg.io.raster.array_georeferencing import geometry_of
    from tilereg.io.raster.data_array import as_bands, content_of_array, stack_variables

    if isinstance(source, xr.Dataset):
        pixels, content = stack_variables(source, name)
    else:
        pixels = as_bands(source, name)
        content = content_of_array(pixels)
    geometry, notes = geometry_of(pixels, name)
    fingerprint = digest(pixels.data.name, geometry.to_dict(), content)
    return Scene(name, pixels, geometry, content, None, fingerprint, notes=notes)


def _is_zarr(location: str) -> bool:
    if is_remote(location):
        return bool(_ZARR_URL.fullmatch(location))
    return any((Path(location) / name).is_file() for name in (".zgroup", "zarr.json"))


def _from_zarr(file: RasterFile) -> Scene:
    try:
        from tilereg.io.raster.zarr_store import open_zarr
    except ImportError:
        raise InputError(
            f'{file.name} is a Zarr store, which needs the zarr extra: run pip install ".[zarr]" in a clone of tilereg'
        ) from None
    scene = _from_array(open_zarr(file), file.name)
    assert scene.pixels is not None
    if is_remote(file.location):  # A sample of the pixels stands in for the files' times.
        centre = scene.geometry.extent.patches(1, _STAMP_PX)[0].within(scene.geometry.extent)
        stamps: object = scene.pixels[0, *centre].to_numpy(), scene.geometry.to_dict(), scene.content
    else:
        stamps = file_stamps(Path(file.location))
    return replace(scene, fingerprint=digest(redacted(file.location), stamps), store=file.location)
