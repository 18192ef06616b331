"""Gathers what the report's page shows. It reads a few chips, and never a whole scene."""

from collections.abc import Sequence
from functools import partial

import cv2
import numpy as np
from scipy.spatial import KDTree

from tilereg.arrays import Array, Points
from tilereg.geometry.window import Window
from tilereg.matching.matches import Matches
from tilereg.models.fitting.global_stage import Fit
from tilereg.models.mapping import Mapping
from tilereg.report import places
from tilereg.report.figures.pictures import stretched
from tilereg.report.views import Chips, Place, Support, Views
from tilereg.tiling.execution.chunks import Feeder
from tilereg.tiling.execution.runner import Runner, shared, task
from tilereg.tiling.matching.pyramid import LEAST_RADIUS_PX
from tilereg.tiling.sampling.sampler import Sampler
from tilereg.tiling.sampling.survey import Survey
from tilereg.workflows.pair.overlap import Pair
from tilereg.workflows.pair.verdict import support_reach_px

STAGE = "Drawing the report"
_OVERVIEW_PX, _OVERVIEW_STEP_PX = 640, 8
_LEAST_GAP_SHOWN = 0.05


def gather_views(pair: Pair, fit: Fit | None, runner: Runner, tried: Matches | None = None) -> Views:
    """`fit` is None after a refusal, and `tried` then holds the last level's candidates."""
    with runner.stage(STAGE):
        mapping, finest = fit.mapping if fit else pair.moving.mapping, pair.pyramid.finest
        ground, area = pair.common_ground(mapping), pair.pyramid.region
        support, chosen = None, []
        if fit and len(ground):
            cell_px = _lattice_steps(ground, area)
            area = Window.around(np.r_[ground - cell_px, ground + cell_px, fit.matches.source]) & area
            kept = fit.matches.kept
            distances = KDTree(fit.matches.source[kept]).query(ground)[0]
            support = Support(
                ground,
                distances <= support_reach_px(pair.pyramid.level(finest, LEAST_RADIUS_PX, True)),
                cell_px,
            )
            errors = np.hypot(*fit.held_out[kept].T), np.hypot(*fit.residual[kept].T)
            chosen = places.by_error(fit.matches.source[kept], *errors, area, finest)
            if np.mean(~support.supported) >= _LEAST_GAP_SHOWN:
                chosen.append(
                    places.around("Furthest from support", ground[distances.argmax()], area, finest)
                )
        elif len(ground):
            middle = ground[np.hypot(*(ground - ground.mean(axis=0)).T).argmin()]
            chosen = [places.around("The middle of the overlap", middle, area, finest)]

        overviews = (
            overview(pair.reference.survey, pair.reference.mapping, area),
            overview(pair.moving.survey, mapping, area),
        )
        candidates = fit.matches if fit else tried or Matches.none()
        return Views(area, candidates, _chips(pair, fit, chosen, runner), support, overviews)


def overview(survey: Survey, mapping: Mapping, area: Window) -> Array:
    """Lay a survey's thumbnail over `area` of the grid, as a grey picture."""
    scale = _OVERVIEW_PX / max(area.shape)
    size = max(round(area.width * scale), 1), max(round(area.height * scale), 1)
    # A raw scene's geometry is costly, so it is evaluated sparsely, at the centres of larger pixels.
    counts = [max(side // _OVERVIEW_STEP_PX, 2) for side in size]
    across, down = ((np.arange(-1, count + 1) + 0.5) / count for count in counts)
    nodes = np.stack(np.meshgrid(across * area.width + area.left, down * area.height + area.top), axis=-1)
    cells = mapping.to_image(nodes.reshape(-1, 2)) / survey.cell_px - survey.cells.origin - 0.5
    step = _OVERVIEW_STEP_PX
    dense = cv2.resize(cells.reshape(nodes.shape).astype(np.float32), None, fx=step, fy=step)
    positions = np.nan_to_num(dense[step:-step, step:-step], nan=-9)
    values = survey.thumbnail
    laid = cv2.remap(values, positions, None, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE)
    laid[~Window(0, 0, *values.shape[::-1]).contains(positions + 0.5)] = np.nan
    return stretched(laid)[0]


def _lattice_steps(ground: Points, region: Window) -> tuple[float, float]:
    across, down = (np.diff(np.unique(axis)).min(initial=max(region.shape)) for axis in ground.T)
    return float(across), float(down)


def _chips(pair: Pair, fit: Fit | None, chosen: Sequence[Place], runner: Runner) -> tuple[Chips, ...]:
    finest = pair.pyramid.finest
    layers = [(side, side.mapping) for side in (pair.reference, pair.moving)]
    layers += [(pair.moving, fit.mapping)] if fit else []
    samplers = [Sampler(side.survey.view, mapping, finest) for side, mapping in layers]
    feeders = [Feeder(side.scene, side.survey.view) for side, _ in layers]
    node, tasks = shared(samplers), []
    for place in chosen:
        window = place.window.reduced(finest)
        wanted = zip(feeders, samplers, strict=True)
        pieces = [feeder.pieces(partial(sampler.request, window)) for feeder, sampler in wanted]
        tasks.append(task(_cut, node, shared(place), shared(window), pieces))
    return tuple(runner.gather(STAGE, tasks))


def _cut(samplers: list[Sampler], place: Place, window: Window, pieces: list[list[Array] | None]) -> Chips:
    reference, *moving = (
        sampler.sample(window, own)[0] for sampler, own in zip(samplers, pieces, strict=True)
    )
    before, *after = stretched(*moving)
    return Chips(place, stretched(reference)[0], before, after[0] if after else None)
