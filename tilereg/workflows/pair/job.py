"""Opens a pair's scenes and checks them against the settings. No pixel is read."""

import logging
import os
from dataclasses import dataclass, replace
from typing import Literal

from tilereg.caching import cached_property
from tilereg.digest import digest
from tilereg.errors import InputError
from tilereg.geometry.base import WGS84, reproject
from tilereg.geometry.raw import RawGeometry
from tilereg.io.masks.masking import with_masks, within_area
from tilereg.io.points.control_points import read_control_points
from tilereg.io.raster.opening import open_scene
from tilereg.io.raster.scene import Scene, SceneLike
from tilereg.io.stac.scene import sentinel1_measurement
from tilereg.io.terrain.dem import require_cover, terrain_stamps
from tilereg.io.terrain.download import Progress
from tilereg.io.terrain.source import TerrainSource, ground_outline
from tilereg.settings import Settings
from tilereg.tiling.output.terrain_layers import require_radar
from tilereg.urls import redacted
from tilereg.version import __version__
from tilereg.workflows.pair.unused import unused_settings

log = logging.getLogger(__name__)

Role = Literal["reference", "moving"]


@dataclass(frozen=True)
class Job:
    """All that the matches of one pair depend on."""

    reference: Scene
    moving: Scene
    settings: Settings

    @cached_property
    def key(self) -> str:
        """Changes with the inputs, the settings and tilereg's version."""
        settings = self.settings
        points = read_control_points(settings.control_points) if settings.control_points else None
        # Unless it is given, the spacing shrinks to suit a small image.
        chosen = redacted(settings.model_dump()), "point_spacing" in settings.model_fields_set
        return digest(__version__, self.reference.fingerprint, self.moving.fingerprint, repr(chosen), points)

    @property
    def warnings(self) -> tuple[str, ...]:
        """Those of the scenes, which were logged when they were opened."""
        return tuple(dict.fromkeys(self.reference.warnings + self.moving.warnings))

    def bands(self, role: Role) -> tuple[int, ...]:
        """The bands whose mean is matched."""
        return getattr(self, role).bands_to_match(getattr(self.settings, f"{role}_band"), f"{role}_band")


def open_job(
    reference: SceneLike, moving: SceneLike, settings: Settings, progress: Progress | None = None
) -> Job:
    """`progress` is told of downloads."""
    terrain = TerrainSource.of(settings, progress)
    first = within_area(
        open_input(reference, "reference", settings, terrain), settings.aoi, settings.aoi_bounds
    )
    if terrain:
        outline = ground_outline(first.geometry) if first.area is None else first.area
        terrain = terrain.within(outline, first.geometry.crs)
    second = open_input(moving, "moving", settings, terrain)
    if terrain and settings.dem and first.geometry.crs and not isinstance(second.geometry, RawGeometry):
        second = _with_heights(second, terrain)
    unused = unused_settings(settings, [first, second], relief=second.heights is not None)
    job = Job(first, second.with_warnings(unused), settings)
    # The key reads the control points, so a bad file is reported before any work.
    log.debug("job %s", job.key)
    return job


def open_input(
    source: "SceneLike | Scene",
    role: Role,
    settings: Settings,
    terrain: TerrainSource | None,
    one_of_many: bool = False,
) -> Scene:
    """Open a scene with the nodata value, heights and masks that the settings give its role.

    Where it is `one_of_many`, a mask need not touch it.
    """
    nodata, band, masks = (getattr(settings, f"{role}_{name}") for name in ("nodata", "band", "mask"))
    scene = source if isinstance(source, Scene) else open_as_set(source, role, settings)
    scene = with_radar_settings(scene, settings) if role == "moving" else scene
    scene = scene.with_nodata(nodata, f"{role}_nodata")
    scene.bands_to_match(band, f"{role}_band")
    scene = scene.with_class_note() if role == "moving" else scene
    if terrain and scene.sensor_geometry:
        scene = scene.with_terrain(terrain.terrain_under(scene.sensor_geometry, scene.name))
    if one_of_many and scene.geometry.crs is None:
        raise InputError(
            f"{scene.name} is a raw scene, so it needs the ground's height: set dem or height. "
            'With dem = "copernicus", one is downloaded'
            if scene.sensor_geometry
            else f"{scene.name} has no CRS, so it has no place in a mosaic or a stack"
        )
    if settings.terrain_layers and role == "moving":
        require_radar(scene.geometry, scene.name)
    return with_masks(scene, masks, one_of_many=one_of_many)


def open_as_set(source: SceneLike, role: str, settings: Settings) -> Scene:
    """Open a scene with the polarisations that the settings ask for. A reference is not written, so it needs one."""
    if isinstance(source, str | os.PathLike):
        source = sentinel1_measurement(os.fspath(source), settings.polarisation) or source
    needs_one = role == "reference" and settings.polarisation == "all"
    return open_scene(source, role, None if needs_one else settings.polarisation)


def with_radar_settings(scene: Scene, settings: Settings) -> Scene:
    """Check the polarisations of a scene that is to be written, and calibrate it if the settings say so."""
    wanted, found = settings.polarisation, [channel.polarisation for channel in scene.channels]
    if wanted == "all" and not found:
        raise InputError(
            f"setting polarisation: {scene.name} is not a raw SAR product, so it has no channels"
        )
    if wanted and wanted != "all" and found and found != [wanted.upper()]:
        raise InputError(
            f"setting polarisation: it is {wanted}, but the assets of {scene.name} are {' and '.join(found)}"
        )
    return scene.calibrated(settings.calibrate, settings.decibels)


def _with_heights(scene: Scene, terrain: TerrainSource) -> Scene:
    """Give a map-projected scene the heights by which it may lean."""
    if scene.geometry.crs is None:
        return scene
    heights = terrain.heights_under(scene.geometry, scene.name)
    require_cover(heights, reproject(ground_outline(scene.geometry), scene.geometry.crs, WGS84), scene.name)
    return replace(scene, heights=heights, fingerprint=digest(scene.fingerprint, terrain_stamps(heights)))
