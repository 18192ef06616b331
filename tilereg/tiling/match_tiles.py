"""Matches one level, in two dask tasks a tile.

The first samples both images over the tile's core and a thin halo, and reduces them to patch sums and
candidate points. The second matches the core's points, with its neighbours' sums as a wide halo. So
templates overlap the next tile freely, yet no feature is computed twice.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from dask.delayed import Delayed

from tilereg.arrays import Array
from tilereg.features.analysis import Analysis
from tilereg.features.harris import Corners, strongest_per_cell
from tilereg.geometry.window import Window
from tilereg.io.scene import Scene
from tilereg.matching.matches import Matches
from tilereg.matching.method import PATCH_CELLS, PATCH_PX, Method
from tilereg.matching.patches import PatchScores, correlate_patches
from tilereg.matching.template import match_templates
from tilereg.models.mapping import Mapping
from tilereg.tiling.feeding import Feeder
from tilereg.tiling.plan import Level
from tilereg.tiling.runner import Runner, shared, task
from tilereg.tiling.sampler import Sampler
from tilereg.tiling.survey import Survey

_HALO_PX = 12


@dataclass(frozen=True)
class Side:
    """One of the two images, as the client knows it."""

    scene: Scene
    survey: Survey
    mapping: Mapping

    def may_have_data(self, window: Window, pixel_size: int) -> bool:
        landed = self.mapping.to_image(window.enlarged(pixel_size).lattice(9))
        bounds = Window.around(landed)
        return self.survey.any_within(bounds.padded(max(bounds.shape) // 8 + 1)) and bool(
            np.isfinite(landed).any()
        )


@dataclass(frozen=True)
class _Job:
    level: Level
    method: Method
    reference: Sampler
    moving: Sampler

    def windows(self, core: Window) -> tuple[Window, Window]:
        return core.padded(_HALO_PX), core.padded(_HALO_PX + self.level.radius_px)


@dataclass(frozen=True)
class _Correlated:
    core: Window
    scores: PatchScores
    corners: Corners


def match_level(
    reference: Side, moving: Side, level: Level, method: Method, runner: Runner, stage: str
) -> Matches:
    """Return every candidate, in pixels of the grid. Targets are in the moving image as its mapping lays it."""
    sides = reference, moving
    samplers = [Sampler(side.survey.view, side.mapping, level.pixel_size) for side in sides]
    feeders = [Feeder(side.scene, side.survey.view) for side in sides]
    job = _Job(level, method, *samplers)
    node = shared(job)
    correlated: dict[Window, Delayed] = {}
    for core in level.cores:
        windows = job.windows(core)
        if all(
            side.may_have_data(window, level.pixel_size) for side, window in zip(sides, windows, strict=True)
        ):
            wanted = zip(feeders, samplers, windows, strict=True)
            pieces = [feeder.pieces(partial(sampler.request, window)) for feeder, sampler, window in wanted]
            correlated[core] = task(_correlate, node, shared(core), *pieces)
    plan = shared(level)
    tasks = [
        task(
            _match,
            plan,
            shared(core),
            [correlated[near] for near in _neighbours(level, core) if near in correlated],
        )
        for core in correlated
    ]
    return Matches.merged(runner.gather(stage, tasks))


def _neighbours(level: Level, core: Window) -> list[Window]:
    return list(
        (level.context(core).reduced(level.tile_px).enlarged(level.tile_px) & level.area).split(level.tile_px)
    )


def _correlate(
    job: _Job, core: Window, reference_pieces: list[Array] | None, moving_pieces: list[Array] | None
) -> _Correlated | None:
    level, method = job.level, job.method
    window, search = job.windows(core)
    reference = Analysis(job.reference.sample(window, reference_pieces)[0], method.bank)
    moving = Analysis(job.moving.sample(search, moving_pieces)[0], method.bank)
    if not (reference.usable.any() and moving.usable.any()):
        return None
    corners = method.detect(reference).moved(window.origin)
    corners = corners[core.contains(corners.positions)]
    columns, rows = (corners.positions - search.origin).astype(int).T
    corners = strongest_per_cell(corners[moving.usable[rows, columns]], level.spacing_px)
    descriptors = method.describe(reference), method.describe(moving)
    return _Correlated(core, correlate_patches(*descriptors, _HALO_PX, level.radius_px, PATCH_CELLS), corners)


def _match(level: Level, core: Window, neighbours: list[_Correlated | None]) -> Matches:
    found = [tile for tile in neighbours if tile is not None]
    if not found:
        return Matches.none()
    context = level.context(core)
    scores = PatchScores.empty(*context.reduced(PATCH_PX).shape, level.radius_px)
    for tile in found:
        scores.paste(
            tile.scores,
            (tile.core.top - context.top) // PATCH_PX,
            (tile.core.left - context.left) // PATCH_PX,
        )
    # A lattice cell can straddle tiles; its point belongs to the core in which it lies.
    positions, strength = zip(
        *((tile.corners.positions, tile.corners.strength) for tile in found), strict=True
    )
    points = strongest_per_cell(
        Corners(np.concatenate(positions), np.concatenate(strength)), level.spacing_px
    ).positions
    points = points[core.contains(points)]
    matches = match_templates(
        scores, PATCH_PX, points - context.origin, level.template_sizes_px, level.goal_px
    )
    size = level.pixel_size
    return replace(
        matches,
        source=points * size,
        target=(matches.target + context.origin) * size,
        sigma_px=matches.sigma_px * size,
        template_px=matches.template_px * size,
    )
