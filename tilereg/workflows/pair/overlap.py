"""Lays two scenes over each other, and finds the ground that both have data for."""

from dataclasses import dataclass

import numpy as np

from tilereg.arrays import Points
from tilereg.errors import RegistrationRefused
from tilereg.geometry.base import reproject
from tilereg.geometry.grid import Grid
from tilereg.geometry.ground_grid import ground_grid
from tilereg.geometry.window import Window
from tilereg.io.raster.scene import Scene
from tilereg.limits import check_point_count
from tilereg.models.mapping import Mapping, image_px_per_grid_px
from tilereg.settings import Settings
from tilereg.tiling.execution.runner import Runner
from tilereg.tiling.matching.pyramid import Pyramid
from tilereg.tiling.matching.tile_pair import Side
from tilereg.tiling.sampling.survey import survey
from tilereg.workflows.pair.start import Start, find_start

_PROBES = 128
_LEAST_SIDE_PX = 96
_SURVEY_MARGIN_PX = 64


@dataclass(frozen=True)
class Pair:
    reference: Side
    moving: Side
    pyramid: Pyramid
    start: Start
    area: Window
    """The part of the grid that is of interest."""

    def common_ground(self, mapping: Mapping) -> Points:
        """An even lattice of grid positions at which both images have data, the moving one laid by `mapping`."""
        return _common_ground(
            self.reference, Side(self.moving.scene, self.moving.survey, mapping), self.pyramid.region
        )


def pair_up(reference: Scene, moving: Scene, settings: Settings, runner: Runner) -> Pair:
    """Matching happens on the reference's grid, or on a ground grid if the reference has none."""
    reference_bands = reference.band_indexes(settings.reference_band, "reference_band")
    moving_bands = moving.band_indexes(settings.moving_band, "moving_band")
    grid = reference.geometry if isinstance(reference.geometry, Grid) else ground_grid(reference.geometry)
    start = find_start(reference, moving, grid, settings, runner)
    mappings = Mapping.nominal(grid, reference.geometry, grid.extent), start.mapping
    area = _area_on(grid, reference)
    shared = mappings[0].footprint() & mappings[1].footprint() & area
    if shared.empty and reference.area is not None:
        raise RegistrationRefused(f"{moving.name} and the area of interest do not overlap")
    finest = max(round(1 / min(np.prod(image_px_per_grid_px(mapping)) ** 0.5 for mapping in mappings)), 1)
    reach = int(min(settings.max_shift * finest, max(shared.shape)))
    region = shared.padded(reach) & area
    check_point_count(shared.width * shared.height / (finest * settings.point_spacing) ** 2)
    sides = (
        _side(reference, reference_bands, mappings[0], region, 0, runner, "Reading the reference"),
        _side(moving, moving_bands, mappings[1], region, reach, runner, "Reading the moving image"),
    )
    side_px = _shorter_side(_common_ground(*sides, region), region)
    if side_px < _LEAST_SIDE_PX * finest:
        raise RegistrationRefused(
            f"the data in {reference.name} and {moving.name} barely overlap: by about {side_px / finest:.0f} px, "
            f"and matching needs {_LEAST_SIDE_PX}"
        )
    return Pair(*sides, Pyramid(region, finest, side_px, settings), start, area)


def _area_on(grid: Grid, reference: Scene) -> Window:
    if reference.area is None:
        return grid.extent
    return (
        Window.around(grid.to_pixel(reproject(reference.area, reference.geometry.crs, grid.crs)))
        & grid.extent
    )


def _side(
    scene: Scene,
    bands: tuple[int, ...],
    mapping: Mapping,
    region: Window,
    reach: int,
    runner: Runner,
    stage: str,
) -> Side:
    """Survey what lies under `region`, or could come to lie there by a shift of `reach`."""
    landed = Window.around(mapping.to_image(np.r_[region.lattice(_PROBES), region.outline(_PROBES)]))
    margin = (reach + max(region.shape) / _PROBES) * max(image_px_per_grid_px(mapping)) + _SURVEY_MARGIN_PX
    found = survey(scene, bands, landed.padded(round(margin)) & scene.geometry.extent, runner, stage)
    found.require_features(scene.name)
    return Side(scene, found, mapping)


def _common_ground(reference: Side, moving: Side, region: Window) -> Points:
    across, down = (np.arange(_PROBES) + 0.5) / _PROBES * np.array([[region.width], [region.height]])
    probes = np.stack(np.meshgrid(across + region.left, down + region.top), axis=-1).reshape(-1, 2)
    for side in (reference, moving):
        probes = probes[side.survey.covers(side.mapping.to_image(probes))]
    return probes


def _shorter_side(probes: Points, region: Window) -> float:
    """The width of a rectangle with the common ground's area and length."""
    if not len(probes):
        return 0
    step = np.array([region.width, region.height]) / _PROBES
    return float(len(probes) * step.prod() / (np.ptp(probes, axis=0) + step).max())
