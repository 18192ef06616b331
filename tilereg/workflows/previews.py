"""Samples the pixels that a report's page shows: a few chips and an overview, and never a whole scene."""

from collections.abc import Sequence
from pathlib import Path

import cv2
import numpy as np
import rasterio
from scipy.spatial import KDTree

from tilereg.arrays import Array, Image, Points
from tilereg.geometry.window import Window
from tilereg.matching.matches import Matches
from tilereg.models.fitting.global_stage import Fit
from tilereg.models.mapping import Mapping
from tilereg.report import places
from tilereg.report.figures.pictures import stretched
from tilereg.report.views import Chips, Place, Support, Views
from tilereg.tiling.execution.runner import Runner, task
from tilereg.tiling.matching.pyramid import LEAST_RADIUS_PX
from tilereg.tiling.output.composition import LayerTile
from tilereg.tiling.sampling.sources import SourceTile
from tilereg.tiling.sampling.survey import Survey
from tilereg.workflows.pair.overlap import Overlap
from tilereg.workflows.pair.verdict import support_reach_px

_STAGE = "Drawing the report"
_PAIR_OVERVIEW_PX, _MOSAIC_OVERVIEW_PX = 640, 1024
# A raw scene's geometry is costly, so it is evaluated at every so many pixels of an overview.
_OVERVIEW_STEP_PX = 8
# The share of the overlap without support from which the page shows that ground too.
_LEAST_GAP_SHOWN = 0.05


def pair_views(overlap: Overlap, fit: Fit | None, runner: Runner, tried: Matches | None = None) -> Views:
    """`fit` is None after a refusal, and `tried` then holds the last level's candidates."""
    with runner.stage(_STAGE):
        mapping, finest = fit.mapping if fit else overlap.moving.mapping, overlap.pyramid.finest
        ground, area = overlap.common_ground(mapping), overlap.pyramid.region
        support, chosen = None, list[Place]()
        if fit and len(ground):
            area, support, chosen = _support_and_places(overlap, fit, ground)
        elif len(ground):
            chosen = [places.around("The middle of the overlap", most_central(ground), area, finest)]

        scenes = [overlap.reference, overlap.moving, *([overlap.scenes(mapping)[1]] if fit else [])]
        sources = [scene.source(finest) for scene in scenes]
        tiles = [[source.tile(place.window.reduced(finest)) for source in sources] for place in chosen]
        chips = tuple(map(_stretched_chips, chosen, sample_chips(tiles, runner, _STAGE)))
        reference, moving = (overview(one.survey, one.mapping, area) for one in overlap.scenes(mapping))
        return Views(
            area, fit.matches if fit else tried or Matches.none(), chips, support, (reference, moving)
        )


def _support_and_places(overlap: Overlap, fit: Fit, ground: Points) -> tuple[Window, Support, list[Place]]:
    """Return the area to map, which of `ground` has a tie point nearby, and the places to show closely."""
    pyramid, kept = overlap.pyramid, fit.matches.kept
    across, down = (
        float(np.diff(np.unique(axis)).min(initial=max(pyramid.region.shape))) for axis in ground.T
    )
    cell_px = across, down
    area = Window.around(np.r_[ground - cell_px, ground + cell_px, fit.matches.source]) & pyramid.region
    distances = KDTree(fit.matches.source[kept]).query(ground)[0]
    supported = distances <= support_reach_px(pyramid.level(pyramid.finest, LEAST_RADIUS_PX, last=True))
    errors = np.hypot(*fit.held_out[kept].T), np.hypot(*fit.residual[kept].T)
    chosen = places.by_error(fit.matches.source[kept], *errors, area, pyramid.finest)
    if np.mean(~supported) >= _LEAST_GAP_SHOWN:
        chosen.append(
            places.around("Furthest from support", ground[distances.argmax()], area, pyramid.finest)
        )
    return area, Support(ground, supported, cell_px), chosen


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
