"""Opens a scene lazily, from a path or from the user's own array. Only an array waits for xarray's import."""

from __future__ import annotations

import os
import re
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from affine import Affine
from rasterio import DatasetReader

from tilereg.digest import digest
from tilereg.errors import InputError
from tilereg.geometry.grid import Grid
from tilereg.geometry.raw import RawGeometry
from tilereg.geometry.swath import Swath
from tilereg.geometry.terrain import ConstantHeight
from tilereg.geometry.window import Window
from tilereg.io.products import Product, open_channels, open_product
from tilereg.io.products.missing import missing_model_warnings
from tilereg.io.products.optical import OpticalProduct, open_optical
from tilereg.io.raster.band_files import BandFile, join_files
from tilereg.io.raster.description import content_of
from tilereg.io.raster.file import RasterFile, file_stamps, locate, raster_stamp
from tilereg.io.raster.georeferencing import read_geometry, read_usable_rpc
from tilereg.io.raster.layout import DecodeUnits, allows_direct_reads, check_whole
from tilereg.io.raster.scene import Scene, SceneLike
from tilereg.io.raster.variables import image_variables
from tilereg.limits import check_band_count
from tilereg.urls import is_remote, redacted

if TYPE_CHECKING:
    import xarray as xr

_ZARR_URL = re.compile(r"[^?]*\.zarr/?(\?.*)?", re.IGNORECASE)
_STAMP_PX = 64
_NOTABLE_MISFIT_PX = 0.25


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
    if channels:
        return _from_channels(name, files, channels)
    scene = _checked(_from_files(name, files))
    return scene.with_warnings(locate(files[0].location).read(partial(missing_model_warnings, name=name)))


def _checked(scene: Scene) -> Scene:
    if isinstance(scene.geometry, Grid) and not 0 < abs(scene.geometry.transform.determinant) < np.inf:
        raise InputError(f"{scene.name} has a geotransform whose pixels have no size")
    if isinstance(scene.geometry, Swath) and (misfit_px := scene.geometry.misfit_px) > _NOTABLE_MISFIT_PX:
        warning = (
            f"the latitudes and longitudes of {scene.name} stray by {misfit_px:.1f} px RMS from the smooth "
            "surface that places it, as they do where scans overlap"
        )
        scene = scene.with_warnings([warning])
    return scene


def _from_path(name: str, polarisation: str | None) -> Scene:
    file = locate(name)
    if optical := open_optical(file.location):
        return _from_optical(optical, file)
    channels = open_channels(name, polarisation)
    if blank := next((channel for channel in channels if channel.raster is None), None):
        raise InputError(
            f"{name} has the annotation of {blank.description}, but no {blank.polarisation} image"
        )
    if len(channels) > 1:
        files = [BandFile(str(one.raster), one.polarisation) for one in channels]
        return _from_channels(file.name, files, tuple(channels))
    product = channels[0] if channels else None
    if product:
        file = RasterFile(str(product.raster), file.name)
    if _is_zarr(file.location):
        return _from_zarr(file)
    return file.read(partial(_from_dataset, file=file, product=product))


def _from_dataset(dataset: DatasetReader, file: RasterFile, product: Product | None) -> Scene:
    check_whole(dataset, file.name)
    if not dataset.count:
        variables = image_variables(dataset, file.name)
        files = [BandFile(location, name) for name, location in variables.items()]
        return _from_files(file.name, files, file.location)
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


def _from_files(name: str, files: Sequence[BandFile], location: str | None = None) -> Scene:
    """`location` is that of the product or container which holds the files, by which it is opened again."""
    file, content, geometry = join_files(name, files)
    file = replace(file, location=location or file.location)
    return Scene(name, None, geometry, content, file, digest(file.stamp, geometry.to_dict()))


def _from_channels(name: str, files: Sequence[BandFile], channels: tuple[Product, ...]) -> Scene:
    if any(channel.iq_bands for channel in channels):
        raise InputError(f"{name} has complex channels, which cannot be joined: choose one polarisation")
    file, content, geometry = join_files(name, files)
    grid, raw = _raw_geometries(channels[0], geometry.extent)
    fingerprint = digest(file.stamp, grid.to_dict(), raw.to_dict())
    return Scene(name, None, grid, content, file, fingerprint, raw, channels[0].notes, channels=channels)


def _from_optical(product: OpticalProduct, whole: RasterFile) -> Scene:
    scene = _from_files(whole.name, product.files, whole.location)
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
    raw = RawGeometry(*size, product.sensor, flat, product.height_range_m)
    return Grid(*size, Affine.identity(), None), raw


def _from_array(source: xr.DataArray | xr.Dataset, name: str) -> Scene:
    from tilereg.io.raster.data_array import geometry_of, read_array

    pixels, content = read_array(source, name)
    geometry, notes = geometry_of(pixels, name)
    fingerprint = digest(pixels.data.name, geometry.to_dict(), content)
    return Scene(name, pixels, geometry, content, None, fingerprint, notes=notes)


def _is_zarr(location: str) -> bool:
    if is_remote(location):
        return bool(_ZARR_URL.fullmatch(location))
    return any((Path(location) / name).is_file() for name in (".zgroup", "zarr.json"))


def _from_zarr(file: RasterFile) -> Scene:
    try:
        from tilereg.io.raster.data_array.zarr_store import open_zarr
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
