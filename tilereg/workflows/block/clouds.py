"""Finds the cloud mask that a job gives each scene, and lays it over that scene."""

import glob
import os
from pathlib import Path

from tilereg.errors import InputError
from tilereg.io.masks.masking import is_vector, with_masks
from tilereg.io.raster.meaning import names_radar
from tilereg.io.raster.scene import Scene
from tilereg.io.stac.entries import CatalogueEntry
from tilereg.urls import without_query
from tilereg.workflows.block.settings import MosaicSettings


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
    """Add the cloud mask to the scene's masks. Only radar, which sees through cloud, may lack its own."""
    if settings.cloud_mask is None:
        return scene
    location = cloud_mask_location(entry, settings)
    if location is None or not ("://" in location or os.path.lexists(location)):
        if is_radar(scene):
            return scene
        missing = f"{location} is missing" if location else f"it has no asset {settings.cloud_mask!r}"
        raise InputError(f"{scene.name} has no cloud mask: {missing}")
    try:
        masked = with_masks(scene, [location], one_of_many=True, classes=settings.cloud_classes)
    except InputError as error:
        raise InputError(f"{scene.name} has no usable cloud mask: {error}") from None
    if masked is scene and not is_vector(location):
        raise InputError(f"{scene.name} has no usable cloud mask: {location} lies beside it")
    return masked


def is_radar(scene: Scene) -> bool:
    """Whether its product, its type, its bands' names or its own name say so."""
    names = [Path(scene.name).name, *(band.name or "" for band in scene.content.bands)]
    return bool(scene.channels) or scene.content.dtype.kind == "c" or any(map(names_radar, names))
