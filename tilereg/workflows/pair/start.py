"""Finds the mapping that matching starts from: by georeferencing, by control points, or by a search."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from affine import Affine

from tilereg.arrays import Array, Image, Points
from tilereg.errors import InputError, RegistrationRefused
from tilereg.features.gaps import bridge_narrow_gaps
from tilereg.geometry.base import Geometry, Link
from tilereg.geometry.grid import Grid, apply_affine, share_ground
from tilereg.geometry.ground_grid import ground_grid, pixel_size_m
from tilereg.geometry.raw import RawGeometry
from tilereg.geometry.window import Window, overlap
from tilereg.io.points.control_points import read_control_points
from tilereg.io.points.starting_affine import starting_affine
from tilereg.matching.alignment import align
from tilereg.models.mapping import Mapping
from tilereg.tiling.execution.runner import Runner, Task, task
from tilereg.tiling.matching.tile_pair import SurveyedScene
from tilereg.tiling.sampling.sources import SourceTile
from tilereg.tiling.sampling.survey import survey
from tilereg.workflows.pair.job import Job, Role

# The search looks at no more than 384 px of the image that shows less ground.
_SMALLER_SIDE_PX = 512
_MOST_SIDE_PX = 2048
_REDUCED_TILE_PX = 256
# In the pixels of the reduced images.
_SEARCH_ERROR_PX = 3
READING = {"reference": "Reading the reference", "moving": "Reading the moving image"}


@dataclass(frozen=True)
class Start:
    mapping: Mapping
    """From the grid to the moving image."""
    by: str
    significance: float | None = None
    """Of a search, in standard deviations."""
    within_px: float | None = None
    """How far from the truth a search may be, on the grid."""


def find_start(job: Job, grid: Grid, runner: Runner) -> Start:
    """Raises InputError where there is nothing to start from, and RegistrationRefused where a search fails."""
    reference, moving, settings = job.reference, job.moving, job.settings
    if settings.control_points:
        points = read_control_points(settings.control_points)
        transform = starting_affine(points, reference.geometry, moving.geometry)
        reference_px = _shared_lattice(reference.geometry.extent, moving.geometry.extent, transform)
        return Start(
            _through_points(job, grid, reference_px, apply_affine(transform, reference_px)), "control points"
        )
    if settings.align == "always":
        return _search(job, grid, runner)
    without_crs = [scene for scene in (reference, moving) if scene.geometry.crs is None]
    if raw := next((scene for scene in without_crs if scene.sensor_geometry), None):
        raise InputError(
            f"{raw.name} is a raw scene, so it needs the ground's height: give a DEM (dem) or one height "
            "(height); --dem copernicus downloads one. With align set to always, it is matched as a plain picture"
        )
    georeferenced = share_ground(reference.geometry, moving.geometry)
    if not georeferenced and settings.align == "auto":
        return _search(job, grid, runner)
    if len(without_crs) == 1:
        other = moving if without_crs[0] is reference else reference
        raise InputError(
            f"{without_crs[0].name} has no CRS, so without a search it cannot be laid over {other.name}"
        )
    link = Link(grid, moving.geometry)
    common = overlap(grid.extent, moving.geometry.extent, link, link.inverse)
    if common.empty:
        over_terrain = any(isinstance(scene.geometry, RawGeometry) for scene in (reference, moving))
        where = " where the terrain is known" if over_terrain else ""
        raise RegistrationRefused(
            f"by their georeferencing, {reference.name} and {moving.name} do not overlap{where}"
        )
    return Start(
        Mapping.nominal(grid, moving.geometry, common), "georeferencing" if georeferenced else "pixels"
    )


def _shared_lattice(extent: Window, other: Window, transform: Affine) -> Points:
    """Points spread over the part of `extent` that `transform` takes into `other`."""
    return overlap(
        extent, other, partial(apply_affine, transform), partial(apply_affine, ~transform)
    ).lattice(9)


def _through_points(job: Job, grid: Grid, reference_px: Points, moving_px: Points) -> Mapping:
    grid_px = Link(job.reference.geometry, grid)(reference_px)
    known = np.isfinite(grid_px + moving_px).all(axis=1)
    if known.sum() < 3 or np.linalg.matrix_rank(grid_px[known] - grid_px[known][0]) < 2:
        raise RegistrationRefused("the images do not overlap where the terrain is known")
    return Mapping.through_points(grid, job.moving.geometry, grid_px[known], moving_px[known])


def _search(job: Job, grid: Grid, runner: Runner) -> Start:
    """Align reduced copies. Where both images have a CRS, its pixel sizes are trusted, and nothing else."""
    geometries = job.reference.geometry, job.moving.geometry
    in_metres = all(np.isfinite(pixel_size_m(geometry)) for geometry in geometries)
    mappings = [_upright(geometry, in_metres) for geometry in geometries]
    units = np.array([mapping.grid.transform.a for mapping in mappings])
    sides = np.sqrt([mapping.grid.width * mapping.grid.height for mapping in mappings]) * units
    common_pixel = max(sides.min() / _SMALLER_SIDE_PX, sides.max() / _MOST_SIDE_PX, units.max())
    reference_size, moving_size = (common_pixel / units).tolist()

    reference_extent, reference = _reduce(job, "reference", mappings[0], reference_size, runner)
    moving_extent, moving = _reduce(job, "moving", mappings[1], moving_size, runner)
    (found,) = runner.gather("Searching for rotation and scale", [task(align, reference, moving)])

    transform = Affine(*found.matrix.ravel().tolist())
    points = _shared_lattice(reference_extent, moving_extent, transform)
    reference_px = mappings[0].to_image(points * reference_size)
    moving_px = mappings[1].to_image(apply_affine(transform, points) * moving_size)
    mapping = _through_points(job, grid, reference_px, moving_px)
    return Start(mapping, "search", found.significance, _SEARCH_ERROR_PX * reference_size)


def _upright(geometry: Geometry, in_metres: bool) -> Mapping:
    """A mapping from a grid whose pixel size is `transform.a`: north-up metres, or else the image's own pixels."""
    if in_metres:
        grid = ground_grid(geometry)
        return Mapping.nominal(grid, geometry, grid.extent)
    own = Grid(geometry.extent.width, geometry.extent.height, Affine.identity(), None)
    return replace(Mapping.nominal(own, own, own.extent), image=geometry, by_frame=True)


def _reduce(job: Job, role: Role, mapping: Mapping, pixel_size: float, runner: Runner) -> tuple[Window, Task]:
    """Return the extent of a reduced copy of a whole scene, and the task that makes it."""
    scene = getattr(job, role)
    found = survey(scene, job.bands(role), scene.geometry.extent, runner, READING[role])
    found.require_features(scene.name)
    source = SurveyedScene(scene, found, mapping).source(pixel_size)
    extent = Window.around(mapping.grid.extent.lattice(2) / pixel_size)
    windows = list(extent.split(_REDUCED_TILE_PX))
    return extent, task(
        _join, extent, windows, [task(SourceTile.sample, source.tile(one)) for one in windows]
    )


def _join(extent: Window, windows: list[Window], tiles: list[Array]) -> Image:
    image = np.empty(extent.shape, np.float32)
    for window, planes in zip(windows, tiles, strict=True):
        image[window.within(extent)] = planes[0]
    return bridge_narrow_gaps(image)
