"""Finds the cloud mask that a job gives each scene, and lays it over that scene."""

import glob
import os
import re
from dataclasses import replace
from pathlib import Path

from tilereg.digest import digest
from tilereg.errors import InputError
from tilereg.geometry.base import Link
from tilereg.io.masks.mask import Mask, RasterLayer
from tilereg.io.masks.masking import is_vector, with_masks
from tilereg.io.products.optical import landsat, sentinel2
from tilereg.io.raster.meaning import names_product_layer, names_radar
from tilereg.io.raster.scene import Scene
from tilereg.io.stac.entries import CatalogueEntry
from tilereg.urls import without_query
from tilereg.workflows.block.settings import PRODUCT_CLOUDS, MosaicSettings


def cloud_mask_location(entry: CatalogueEntry, settings: MosaicSettings) -> str | None:
    """Where the scene's mask should be. None if the job asks for none, or names an asset that is not there."""
    template = settings.cloud_mask
    if template is None or "{" not in template:
        return entry.cloud_mask
    folder, name = os.path.split(without_query(entry.location))
    fields = {"stem": Path(name).stem, "folder": folder, "id": entry.label or Path(name).stem}
    if "://" in (location := template.format(**fields)):
        return location
    if "*" in template:
        escaped = template.format(**{key: glob.escape(value) for key, value in fields.items()})
        found = glob.glob(os.path.expanduser(escaped), root_dir=settings.folder)  # noqa: PTH207, PTH111
        location = min(found, default=location)
    return os.path.normpath(settings.folder / Path(location).expanduser())


def with_clouds(scene: Scene, entry: CatalogueEntry, settings: MosaicSettings) -> Scene:
    """Add the cloud mask to the scene's masks. Only radar, which sees through cloud, may lack one."""
    wanted, location = settings.cloud_mask, cloud_mask_location(entry, settings)
    if wanted is None:
        return scene
    if location and ("://" in location or os.path.lexists(location)):
        try:
            return _with_file(scene, location, settings)
        except InputError as error:
            raise InputError(f"{scene.name} has no usable cloud mask: {error}") from None
    if location is None and (mask := _own_mask(scene, wanted, settings.cloud_classes)):
        stamp = digest(scene.fingerprint, wanted, settings.cloud_classes)
        return replace(scene, masks=(*scene.masks, mask), fingerprint=stamp)
    if is_radar(scene):
        return scene
    missing = f"{location} is missing" if location else f"it has no asset, band or layer {wanted!r}"
    raise InputError(f"{scene.name} has no cloud mask: {missing}")


def _with_file(scene: Scene, location: str, settings: MosaicSettings) -> Scene:
    if is_vector(location):  # A clear scene's file holds no polygon.
        if settings.cloud_classes:
            raise InputError(f"{location} holds polygons, so cloud_classes cannot apply")
        return with_masks(scene, [location], one_of_many=True)
    # The part of a path that comes from the scene's own name says nothing about the mask.
    classes, bits = cloud_values(Path(settings.cloud_mask or "").name, settings.cloud_classes)
    masked = with_masks(scene, [location], one_of_many=True, classes=classes, bits=bits)
    if masked is scene:
        raise InputError(f"{location} lies beside it")
    return masked


def _own_mask(scene: Scene, name: str, classes: tuple[int, ...]) -> Mask | None:
    """The scene's own band of that name, or its product's map of clouds."""
    if name == PRODUCT_CLOUDS:
        return scene.clouds
    band = next((band for band in scene.content.bands if band.is_called(name)), None)
    if band is None:
        return None
    if scene.file is None:
        raise InputError(
            f"{scene.name} is an array, whose band {band.label} cannot be its cloud mask; set clouds to NaN"
        )
    layer = RasterLayer(scene.file, *cloud_values(name, classes), band=band.index)
    return Mask(layer, Link(scene.geometry, scene.geometry))


def cloud_values(name: str, classes: tuple[int, ...]) -> tuple[tuple[int, ...], int]:
    """The classes, or else the bits, that mean cloud. Hardly a pixel of a well-known layer is zero."""
    words = re.sub(r"[\W_]+", "_", f"_{name.lower()}_")
    if classes or not names_product_layer(name):
        return classes, 0
    if "_scl_" in words:
        return sentinel2.CLOUD_CLASSES, 0
    if "_qa_pixel_" in words:
        return (), landsat.CLOUD_BITS
    if "_qa60_" in words or "_msk_classi_" in words:
        return (), 0
    raise InputError(f"the values of {name} differ between products; set cloud_classes")


def is_radar(scene: Scene) -> bool:
    """Whether its product, its type, its bands' names or its own name say so."""
    names = [Path(scene.name).name, *(band.name or "" for band in scene.content.bands)]
    return bool(scene.channels) or scene.content.dtype.kind == "c" or any(map(names_radar, names))
