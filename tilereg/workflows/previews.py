"""Samples the pixels that a report's page shows: a few chips and an overview, and never a whole scene."""

from collections.abc import Sequence
from pathlib import Path

import cv2
import numpy as np
import rasterio
from scipy.spatial import KDTree

from tilereg.arrays import Array, Image, Points
from tilereg.geometry.base import Link
from tilereg.geometry.grid import Grid
from tilereg.geometry.window import Window
from tilereg.matching.matches import Matches
from tilereg.models.mapping import Mapping
from tilereg.report import places
from tilereg.report.figures.pictures import stretched
from tilereg.report.views import Chips, LengthMap, Place, Shifts, Support, Views
from tilereg.tiling.execution.runner import Runner, task
from tilereg.tiling.output.composition import LayerTile
from tilereg.tiling.sampling.sources import SourceTile
from tilereg.tiling.sampling.survey import Survey
from tilereg.workflows.pair.overlap import Overlap
from tilereg.workflows.pair.pipeline import MatchedPair
from tilereg.workflows.pair.refinement import Uncertainty
from tilereg.workflows.pair.verdict import support_reach_px

_STAGE = "Drawing the report"
_PAIR_OVERVIEW_PX, _MOSAIC_OVERVIEW_PX = 640, 1024
# A raw scene's geometry is costly, so it is evaluated at every so many pixels of an overview.
_OVERVIEW_STEP_PX = 8
# The share of the overlap without support from which the page shows that ground too.
_LEAST_GAP_SHOWN = 0.05


def result_views(matched: MatchedPair, runner: Runner, misalignment: Shifts | None = None) -> Views:
    """The close-ups are chosen by a measurement's `misalignment`, or else by the estimated error."""
    with runner.stage(_STAGE):
        overlap, fit = matched.overlap, matched.fit
        ground = overlap.common_ground(fit.mapping)
        area, support, chosen = overlap.pyramid.region, None, list[Place]()
        if len(ground):
            area, support, chosen = _support_and_places(matched, ground, misalignment)
        return Views(
            area,
            fit.matches,
            _chips(overlap, chosen, fit.mapping, runner),
            support,
            _overviews(overlap, fit.mapping, area),
            _on_grid(matched.uncertainty, fit.mapping.grid),
            misalignment,
        )


def refusal_views(overlap: Overlap, tried: Matches, runner: Runner) -> Views:
    """`tried` holds the last level's candidates."""
    with runner.stage(_STAGE):
        mapping, area, finest = overlap.moving.mapping, overlap.pyramid.region, overlap.pyramid.finest
        chosen = []
        if len(ground := overlap.common_ground(mapping)):
            chosen.append(places.around("The middle of the overlap", most_central(ground), area, finest))
        return Views(
            area, tried, _chips(overlap, chosen, None, runner), None, _overviews(overlap, mapping, area)
        )


def _support_and_places(
    matched: MatchedPair, ground: Points, misalignment: Shifts | None
) -> tuple[Window, Support, list[Place]]:
    """Return the area to map, which of `ground` has a tie point nearby, and the places to show closely."""
    pyramid, matches, grid = matched.overlap.pyramid, matched.fit.matches, matched.fit.mapping.grid
    across, down = (
        float(np.diff(np.unique(axis)).min(initial=max(pyramid.region.shape))) for axis in ground.T
    )
    cell_px = across, down
    area = Window.around(np.r_[ground - cell_px, ground + cell_px, matches.source]) & pyramid.region
    kept = matches.source[matches.kept]
    distances = KDTree(kept).query(ground)[0]
    supported = distances <= support_reach_px(matched.finest)
    if misalignment:
        at, error_px = misalignment.at, np.hypot(*misalignment.shift_px.T)
    else:  # Away from the tie points, the error is largest under cloud or water, where there is nothing to see.
        at, error_px = kept, matched.uncertainty.at(grid.to_ground(kept))
    chosen = places.by_error(at, error_px, area, pyramid.finest)
    if np.mean(~supported) >= _LEAST_GAP_SHOWN:
        chosen.append(
            places.around("Furthest from support", ground[distances.argmax()], area, pyramid.finest)
        )
    return area, Support(ground, supported, cell_px), chosen


def _on_grid(uncertainty: Uncertainty, grid: Grid) -> LengthMap:
    first, second = Link(uncertainty.grid, grid)(np.array([(0.0, 0.0), (1.0, 0.0)]))
    error_px = np.where(uncertainty.in_output, uncertainty.error_px, np.nan)
    return LengthMap(error_px, first, float(second[0] - first[0]))


def _chips(
    overlap: Overlap, chosen: list[Place], corrected: Mapping | None, runner: Runner
) -> tuple[Chips, ...]:
    scenes = [overlap.reference, overlap.moving, *([overlap.scenes(corrected)[1]] if corrected else [])]
    finest = overlap.pyramid.finest
    sources = [scene.source(finest) for scene in scenes]
    tiles = [[source.tile(place.window.reduced(finest)) for source in sources] for place in chosen]
    return tuple(map(_stretched_chips, chosen, sample_chips(tiles, runner, _STAGE)))


def _overviews(overlap: Overlap, mapping: Mapping, area: Window) -> tuple[Array, Array]:
    reference, moving = (overview(one.survey, one.mapping, area) for one in overlap.scenes(mapping))
    return reference, moving


def _stretched_chips(place: Place, images: list[Image]) -> Chips:
    before, *after = stretched(*images[1:])
    return Chips(place, stretched(images[0])[0], before, after[0] if after else None)


def most_central(points: Points) -> Points:
    return points[np.nanargmin(np.hypot(*(points - np.nanmean(points, axis=0)).T))]


def sample_chips(
    tiles: Sequence[Sequence[SourceTile | LayerTile]], runner: Runner, stage: str
) -> list[list[Image]]:
    """Sample each group of tiles in one task, as grey images."""
    return runner.gather(stage, [task(_grey_images, list(group)) for group in tiles]) if tiles else []


def _grey_images(tiles: list[SourceTile | LayerTile]) -> list[Image]:
    return [tile.sample()[:3].mean(axis=0) for tile in tiles]


def overview(survey: Survey, mapping: Mapping, area: Window) -> Array:
    """Resample a survey's thumbnail onto `area` of the grid, as a grey picture."""
    scale, step = _PAIR_OVERVIEW_PX / max(area.shape), _OVERVIEW_STEP_PX
    counts = [max(round(side * scale) // step, 2) for side in (area.width, area.height)]
    across, down = ((np.arange(-1, count + 1) + 0.5) / count for count in counts)
    nodes = np.stack(np.meshgrid(across * area.width + area.left, down * area.height + area.top), axis=-1)
    cells = mapping.to_image(nodes.reshape(-1, 2)) / survey.cell_px - survey.cells.origin - 0.5
    dense = cv2.resize(cells.reshape(nodes.shape).astype(np.float32), None, fx=step, fy=step)
    positions = np.nan_to_num(dense[step:-step, step:-step], nan=-9)
    picture = cv2.remap(survey.thumbnail, positions, None, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE)
    picture[~Window(0, 0, survey.cells.width, survey.cells.height).contains(positions + 0.5)] = np.nan
    return stretched(picture)[0]


def raster_overview(path: Path) -> Array:
    """A grey picture of a whole COG, from its overviews."""
    with rasterio.open(path) as dataset:
        scale = min(_MOSAIC_OVERVIEW_PX / max(dataset.shape), 1)
        shape = tuple(max(round(side * scale), 1) for side in dataset.shape)
        bands = dataset.read(dataset.indexes[:3], out_shape=shape, masked=True)
    values = abs(bands) if bands.dtype.kind == "c" else bands
    return stretched(values.astype(np.float32).filled(np.nan).mean(axis=0))[0]
