"""Lays two scenes on one grid, and finds the ground that both have data for."""

from collections.abc import Iterator, Sequence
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
from tilereg.workflows.pair.ground import common_ground, measure_ground
from tilereg.workflows.pair.job import Job, Role
from tilereg.workflows.pair.start import READING, Start, find_start

_PROBES_A_SIDE = 128
_LEAST_SIDE_PX = 64  # In matched pixels. Less ground holds too few points to rule out chance.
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
    enlargement: float
    """How many times larger the finest level's pixels are than they would be if neither image was enlarged."""

    @property
    def notes(self) -> tuple[str, ...]:
        """What was kept out of the matching, for the report."""
        return tuple(
            dict.fromkeys(note for one in (self.reference, self.moving) for note in self._notes(one))
        )

    def _notes(self, one: SurveyedScene) -> Iterator[str]:
        name, reader, factor = one.scene.name, one.survey.reader, one.survey.enlargement
        if bands := one.scene.matching_note(reader.bands):
            yield bands
        if values := ", ".join(f"{fill.value:g}" for fill in reader.fills):
            yield (
                f"In {name}, areas of one value ({values}) are taken for gaps, a collar or an overlay, "
                "and are not matched."
            )
        if self.enlargement > 1 and round(factor) > 1:
            yield (
                f"{name} was enlarged about {factor:.2g} times, so the images are matched at "
                f"1:{self.pyramid.finest}. Errors are still in pixels of the output."
            )

    def scenes(self, mapping: Mapping) -> tuple[SurveyedScene, SurveyedScene]:
        """The reference, and the moving image as `mapping` places it."""
        return self.reference, replace(self.moving, mapping=mapping)

    def footprint(self, mapping: Mapping) -> Window:
        """The part of the area of interest that both images cover."""
        return mapping.footprint() & self.reference.mapping.footprint() & self.area

    def common_ground(self, mapping: Mapping) -> Points:
        """An even lattice of the grid positions at which both images have data."""
        return common_ground(self.scenes(mapping), self.pyramid.region)


def find_overlap(job: Job, runner: Runner) -> Overlap:
    """Matching happens on the reference's grid, or on a north-up grid if the reference is a raw scene."""
    reference, moving, settings = job.reference, job.moving, job.settings
    grid = reference.geometry if isinstance(reference.geometry, Grid) else ground_grid(reference.geometry)
    start = find_start(job, grid, runner)
    mappings = Mapping.nominal(grid, reference.geometry, grid.extent), start.mapping
    area = _area_of_interest(reference, grid)
    footprints = mappings[0].footprint() & mappings[1].footprint()
    shared = footprints & area
    if shared.empty and reference.area is not None:
        raise RegistrationRefused(f"{moving.name} and the area of interest do not overlap")

    stored = max(round(max(map(_pixel_px, mappings))), 1)
    check_point_count(shared.width * shared.height / (stored * settings.point_spacing) ** 2)
    reach_px = int(min(settings.max_shift * stored, max(shared.shape)))
    region = shared.padded(reach_px) & area
    scenes = (
        _survey(job, "reference", mappings[0], region, 0, runner),
        _survey(job, "moving", mappings[1], region, reach_px, runner),
    )
    finest = max(round(_detail_px(scenes)), stored)
    ground = measure_ground(scenes, region, reach_px, footprints)
    if ground.side_px < _LEAST_SIDE_PX * finest:
        enlarged = f" before an enlargement of {finest / stored:.2g} times" if finest > stored else ""
        raise RegistrationRefused(
            f"the data in {reference.name} and {moving.name} barely overlap: by about "
            f"{ground.side_px / finest:.0f} px{enlarged}, and matching needs {_LEAST_SIDE_PX}"
        )
    # An enlargement that the user may not know of must not widen the search.
    settings = settings.model_copy(update={"max_shift": settings.max_shift * stored / finest})
    pyramid = Pyramid(ground.region, finest, ground.side_px, ground.room_px, settings)
    return Overlap(*scenes, pyramid, start, area, finest / stored)


def _pixel_px(mapping: Mapping) -> float:
    """The size of the image's pixels, in the grid's."""
    return float(np.prod(image_px_per_grid_px(mapping)) ** -0.5)


def _detail_px(scenes: Sequence[SurveyedScene]) -> float:
    """The pixel size below which there is nothing to match, in the grid's pixels.

    Only the ripples that both images share can mislead. One image's own are tolerable at half their period,
    which keeps more of the other's detail.
    """
    share = 1 if all(one.survey.enlargement > 1 for one in scenes) else 0.5
    return max(_pixel_px(one.mapping) * one.survey.enlargement * share for one in scenes)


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
