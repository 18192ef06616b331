"""Opens a job's inputs and checks them against its settings. No pixel is read."""

import logging
from dataclasses import dataclass

from tilereg.digest import digest
from tilereg.geometry.terrain import Terrain
from tilereg.io.masks.masking import with_masks, within_area
from tilereg.io.points.control_points import read_control_points
from tilereg.io.raster.scene import Scene, SceneLike, open_scene
from tilereg.io.terrain.dem import open_terrain
from tilereg.settings import Settings
from tilereg.urls import redacted
from tilereg.version import __version__

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Job:
    key: str
    """Changes with the inputs, the settings and tilereg's version."""
    reference: Scene
    moving: Scene
    settings: Settings


def open_job(reference: SceneLike, moving: SceneLike, settings: Settings) -> Job:
    first = open_scene(reference, "reference", settings.polarisation)
    first = first.with_nodata(settings.reference_nodata, "reference_nodata")
    second = open_scene(moving, "moving", settings.polarisation)
    second = second.with_nodata(settings.moving_nodata, "moving_nodata")
    first.band_indexes(settings.reference_band, "reference_band")
    second.band_indexes(settings.moving_band, "moving_band")

    terrain = terrain_of(settings) if first.unplaced or second.unplaced else None
    if terrain is None and (settings.dem or settings.height is not None):
        log.warning("neither image is a raw scene, so the ground's height is not used")
    first = within_area(
        with_masks(first.over(terrain), settings.reference_mask), settings.aoi, settings.aoi_bounds
    )
    second = with_masks(second.over(terrain), settings.moving_mask)

    points = read_control_points(settings.control_points) if settings.control_points else None
    # Unless it is given, the spacing shrinks to suit a small image.
    chosen = redacted(settings.model_dump()), "point_spacing" in settings.model_fields_set
    key = digest(__version__, first.fingerprint, second.fingerprint, repr(chosen), points)
    return Job(key, first, second, settings)


def terrain_of(settings: Settings) -> Terrain | None:
    if not settings.dem and settings.height is None:
        return None
    return open_terrain(settings.dem, settings.geoid, settings.height)
