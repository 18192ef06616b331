"""Lays two scenes on one grid, and finds the ground that both have data for."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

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
from tilereg.tiling.execution.runner import Runner
from tilereg.tiling.matching.pyramid import Pyramid
from tilereg.tiling.matching.tile_pair import SurveyedScene
from tilereg.tiling.sampling.survey import survey
from tilereg.workflows.pair.job import Job, Role
from tilereg.workflows.pair.start import READING, Start, find_start

_PROBES_A_SIDE = 128
_LEAST_SIDE_PX = 96
_SURVEY_MARGIN_PX = 64


@dataclass(frozen=True)
class Overlap:
    """Two surveyed scenes on one grid, ready to be matched."""

    reference: SurveyedScene
    moving: SurveyedScene
    pyramid: Pyramid
    start: Start
    area: Window
    """The part of the grid that is of interest."""

    @property
    def notes(self) -> tuple[str, ...]:
        """Which bands are matched, where not all are."""
        found = (one.scene.matching_note(one.survey.reader.bands) for one in (self.reference, self.moving))
        return tuple(filter(None, found))

    def scenes(self, mapping: Mapping) -> tuple[SurveyedScene, SurveyedScene]:
        """The reference, and the moving image as `mapping` places it."""
        return self.reference, replace(self.moving, mapping=mapping)

    def footprint(self, mapping: Mapping) -> Window:
        """The part of the area of interest that both images cover."""
        return mapping.footprint() & self.reference.mapping.footprint() & self.area

    def common_ground(self, mapping: Mapping) -> Points:
        """An even lattice of the grid positions at which both images have data."""
        return _common_ground(self.scenes(mapping), self.pyramid.region)


def find_overlap(job: Job, runner: Runner) -> Overlap:
    """Matching happens on the reference's grid, or on a north-up grid if the reference is a raw scene."""
    reference, moving, settings = job.reference, job.moving, job.settings
    grid = reference.geometry if isinstance(reference.geometry, Grid) else ground_grid(reference.geometry)
    start = find_start(job, grid, runner)
    mappings = Mapping.nominal(grid, reference.geometry, grid.extent), start.mapping
    area = _area_of_interest(reference, grid)
    shared = mappings[0].footprint() & mappings[1].footprint() & area
    if shared.empty and reference.area is not None:
        raise RegistrationRefused(f"{moving.name} and the area of interest do not overlap")

    largest_pixel = max(np.prod(image_px_per_grid_px(mapping)) ** -0.5 for mapping in mappings)
    finest = max(round(largest_pixel), 1)
    check_point_count(shared.width * shared.height / (finest * settings.point_spacing) ** 2)
    reach_px = int(min(settings.max_shift * finest, max(shared.shape)))
    region = shared.padded(reach_px) & area
    scenes = (
        _survey(job, "reference", mappings[0], region, 0, runner),
        _survey(job, "moving", mappings[1], region, reach_px, runner),
    )
    side_px = _shorter_side(_common_ground(scenes, region), region)
    if side_px < _LEAST_SIDE_PX * finest:
        raise RegistrationRefused(
            f"the data in {reference.name} and {moving.name} barely overlap: by about {side_px / finest:.0f} px, "
            f"and matching needs {_LEAST_SIDE_PX}"
        )
    return Overlap(*scenes, Pyramid(region, finest, side_px, settings), start, area)


def _area_of_interest(reference: Scene, grid: Grid) -> Window:
    if reference.area is None:
        return grid.extent
    outline_px = grid.to_pixel(reproject(reference.area, reference.geometry.crs, grid.crs))
    return Window.around(outline_px) & grid.extent


def _survey(
    job: Job, role: Role, mapping: Mapping, region: Window, reach_px: int, runner: Runner
) -> SurveyedScene:
    """Survey what lies under `region`, or could come to lie there by a shift of `reach_px`."""
    scene = getattr(job, role)
    probes = np.r_[region.lattice(_PROBES_A_SIDE), region.outline(_PROBES_A_SIDE)]
    slack_px = reach_px + max(region.shape) / _PROBES_A_SIDE
    margin_px = round(slack_px * max(image_px_per_grid_px(mapping)) + _SURVEY_MARGIN_PX)
    window = Window.around(mapping.to_image(probes)).padded(margin_px) & scene.geometry.extent
    found = survey(scene, job.bands(role), window, runner, READING[role])
    found.require_features(scene.name)
    return SurveyedScene(scene, found, mapping)


def _common_ground(scenes: Sequence[SurveyedScene], region: Window) -> Points:
    shares = (np.arange(_PROBES_A_SIDE) + 0.5) / _PROBES_A_SIDE
    axes = shares * region.width + region.left, shares * region.height + region.top
    probes = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2)
    for scene in scenes:
        probes = probes[scene.survey.covers(scene.mapping.to_image(probes))]
    return probes


def _shorter_side(probes: Points, region: Window) -> float:
    """The width of a rectangle with the common ground's area and length."""
    if not len(probes):
        return 0
    step = np.array([region.width, region.height]) / _PROBES_A_SIDE
    return float(len(probes) * step.prod() / (np.ptp(probes, axis=0) + step).max())
