"""Lays the moving image on the grid for a start: by its geometry, by control points, or by a search."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from affine import Affine
from dask.delayed import Delayed

from tilereg.arrays import Array, Image, Points
from tilereg.errors import InputError, RegistrationRefused
from tilereg.geometry.base import Geometry, Link
from tilereg.geometry.grid import Grid, apply_affine, share_ground
from tilereg.geometry.ground_grid import ground_grid, pixel_size_m
from tilereg.geometry.raw import RawGeometry
from tilereg.geometry.window import Window, overlap
from tilereg.io.points.control_points import read_control_points
from tilereg.io.points.starting_affine import starting_affine
from tilereg.io.raster.scene import Scene
from tilereg.matching.alignment import align
from tilereg.models.mapping import Mapping
from tilereg.settings import Settings
from tilereg.tiling.execution.chunks import Feeder
from tilereg.tiling.execution.runner import Runner, shared, task
from tilereg.tiling.sampling.sampler import Sampler
from tilereg.tiling.sampling.survey import Survey, survey

# The search looks at no more than 384 px of the image that shows less ground.
_SMALLER_SIDE_PX, _MOST_SIDE_PX = 512, 2048
_REDUCED_TILE_PX = 256
_SEARCH_ERROR_PX = 3
_STAGE = "Searching for rotation and scale"


@dataclass(frozen=True)
class Start:
    mapping: Mapping
    by: str
    significance: float | None = None
    """Of a search, in standard deviations."""
    within_px: float | None = None
    """How far from the truth a search may be, on the grid."""


def find_start(reference: Scene, moving: Scene, grid: Grid, settings: Settings, runner: Runner) -> Start:
    """Raises InputError where there is nothing to start from, and RegistrationRefused where a search fails."""
    scenes, geometries = (reference, moving), (reference.geometry, moving.geometry)
    if settings.control_points:
        transform = starting_affine(read_control_points(settings.control_points), *geometries)
        return Start(_through(transform, *geometries, grid), "control points")
    plain = [scene for scene in scenes if scene.geometry.crs is None]
    if settings.align == "always":
        return _searched(reference, moving, grid, settings, runner)
    for scene in plain:
        if scene.unplaced:
            raise InputError(
                f"{scene.name} is a raw scene, so it needs the ground's height: give a DEM (dem) or one height "
                "(height). With align set to always, it is matched as a plain picture"
            )
    placed = share_ground(*geometries)
    if not placed and settings.align == "auto":
        return _searched(reference, moving, grid, settings, runner)
    if len(plain) == 1:
        mapped = moving if plain[0] is reference else reference
        raise InputError(
            f"{plain[0].name} has no CRS, so without a search it cannot be laid over {mapped.name}"
        )
    link = Link(grid, moving.geometry)
    common = overlap(grid.extent, moving.geometry.extent, link, link.inverse)
    if common.empty:
        raw = any(isinstance(geometry, RawGeometry) for geometry in geometries)
        raise RegistrationRefused(
            f"by their georeferencing, {reference.name} and {moving.name} do not overlap"
            + " where the terrain is known" * raw
        )
    return Start(Mapping.nominal(grid, moving.geometry, common), "georeferencing" if placed else "pixels")


def _through(transform: Affine, reference: Geometry, moving: Geometry, grid: Grid) -> Mapping:
    """`transform` leads from the reference's pixels to the moving image's."""
    common = overlap(
        reference.extent, moving.extent, partial(apply_affine, transform), partial(apply_affine, ~transform)
    )
    reference_px = common.lattice(9)
    return _pairing(grid, moving, Link(reference, grid)(reference_px), apply_affine(transform, reference_px))


def _pairing(grid: Grid, moving: Geometry, grid_px: Points, moving_px: Points) -> Mapping:
    known = np.isfinite(grid_px + moving_px).all(axis=1)
    if known.sum() < 3 or np.linalg.matrix_rank(grid_px[known] - grid_px[known][0]) < 2:
        raise RegistrationRefused("the images do not overlap where the terrain is known")
    return Mapping.through_points(grid, moving, grid_px[known], moving_px[known])


def _searched(reference: Scene, moving: Scene, grid: Grid, settings: Settings, runner: Runner) -> Start:
    """Align reduced copies. Where both images have a CRS, its pixel sizes are trusted, and nothing else."""
    scenes = reference, moving
    mapped = all(np.isfinite(pixel_size_m(scene.geometry)) for scene in scenes)
    mappings = [_upright(scene.geometry, mapped) for scene in scenes]
    units = np.array([mapping.grid.transform.a for mapping in mappings])
    sides = np.sqrt([mapping.grid.width * mapping.grid.height for mapping in mappings]) * units
    pixel = max(sides.min() / _SMALLER_SIDE_PX, sides.max() / _MOST_SIDE_PX, units.max())
    bands = (
        reference.band_indexes(settings.reference_band, "reference_band"),
        moving.band_indexes(settings.moving_band, "moving_band"),
    )
    sizes = (pixel / units).tolist()
    surveys = [
        survey(scene, chosen, scene.geometry.extent, runner, f"Reading {role}")
        for scene, chosen, role in zip(scenes, bands, ("the reference", "the moving image"), strict=True)
    ]
    extents, pictures = zip(*map(_reduced, scenes, surveys, mappings, sizes), strict=True)
    (found,) = runner.gather(_STAGE, [task(align, *pictures)])
    transform = Affine(*found.matrix.ravel().tolist())
    common = overlap(
        extents[0], extents[1], partial(apply_affine, transform), partial(apply_affine, ~transform)
    )
    points = common.lattice(9)
    reference_px = mappings[0].to_image(points * sizes[0])
    moving_px = mappings[1].to_image(apply_affine(transform, points) * sizes[1])
    mapping = _pairing(grid, moving.geometry, Link(reference.geometry, grid)(reference_px), moving_px)
    return Start(mapping, "search", found.significance, _SEARCH_ERROR_PX * sizes[0])


def _upright(geometry: Geometry, mapped: bool) -> Mapping:
    """From a grid whose pixel size is `transform.a`: north-up metres, or else the image's own pixels."""
    if mapped:
        grid = ground_grid(geometry)
        return Mapping.nominal(grid, geometry, grid.extent)
    own = Grid(geometry.extent.width, geometry.extent.height, Affine.identity(), None)
    return replace(Mapping.nominal(own, own, own.extent), image=geometry, by_frame=True)


def _reduced(scene: Scene, found: Survey, mapping: Mapping, pixel_size: float) -> tuple[Window, Delayed]:
    found.require_features(scene.name)
    sampler, feeder = Sampler(found.view, mapping, pixel_size), Feeder(scene, found.view)
    extent = Window.around(mapping.grid.extent.lattice(2) / pixel_size)
    tiles, node = list(extent.split(_REDUCED_TILE_PX)), shared(sampler)
    tasks = [
        task(Sampler.sample, node, shared(tile), feeder.pieces(partial(sampler.request, tile)))
        for tile in tiles
    ]
    return extent, task(_joined, shared(extent), shared(tiles), tasks)


def _joined(extent: Window, tiles: list[Window], sampled: list[Array]) -> Image:
    picture = np.empty(extent.shape, np.float32)
    for tile, planes in zip(tiles, sampled, strict=True):
        picture[tile.within(extent)] = planes[0]
    return picture
