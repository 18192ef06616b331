"""Matches templates over one level, in two dask tasks a tile.

The first samples both images over the tile's core and a thin halo, and reduces them to patch sums and
candidate points. The second matches the core's points, with its neighbours' sums as a wide halo. So
templates overlap the next tile freely, yet no feature is computed twice.
"""

from dataclasses import dataclass

import numpy as np
from dask.delayed import Delayed

from tilereg.arrays import Points
from tilereg.features.detectors.harris import Corners, strongest_per_cell
from tilereg.geometry.window import Window
from tilereg.matching.learned import cross_checked
from tilereg.matching.matches import Matches
from tilereg.matching.method import PATCH_CELLS, PATCH_PX, CrossCheck, Method
from tilereg.matching.patches import PatchScores, correlate_patches
from tilereg.matching.template import match_templates
from tilereg.tiling.execution.runner import shared, task
from tilereg.tiling.matching.pyramid import Level
from tilereg.tiling.matching.tile_pair import Pieces, Side, TilePairs, on_the_grid


@dataclass(frozen=True)
class _Correlated:
    core: Window
    scores: PatchScores
    corners: Corners
    learned_targets: Points | None = None
    """Where a network found each of the corners, which are then its own seeds."""


def template_tasks(sides: tuple[Side, Side], level: Level, method: Method) -> list[Delayed]:
    """Each task returns one core's candidates."""
    pairs = TilePairs.of(sides, level, method, method.halo_px)
    node, plan, check = shared(pairs), shared(level), shared(method.cross_check)
    correlated = {core: task(_correlate, node, shared(core), pieces) for core, pieces in pairs.planned(sides)}
    return [
        task(
            _match,
            plan,
            check,
            shared(core),
            [correlated[near] for near in _neighbours(level, core) if near in correlated],
        )
        for core in correlated
    ]


def _neighbours(level: Level, core: Window) -> list[Window]:
    return list(
        (level.context(core).reduced(level.tile_px).enlarged(level.tile_px) & level.area).split(level.tile_px)
    )


def _correlate(pairs: TilePairs, core: Window, pieces: Pieces) -> _Correlated | None:
    level, method = pairs.level, pairs.method
    if (tiles := pairs.analysed(core, pieces)) is None:
        return None
    (reference, moving), (window, search) = tiles, pairs.windows(core)
    fixed, sliding = method.describe(tiles)
    scores = correlate_patches(fixed, sliding, pairs.halo_px, level.radius_px, PATCH_CELLS)
    if method.cross_check:
        seeds, targets = method.cross_check.pairs(reference, moving)
        own = core.contains(seeds + window.origin)
        corners = Corners(seeds[own] + window.origin, np.ones(own.sum()))
        return _Correlated(core, scores, corners, targets[own] + search.origin)
    corners = method.detect(reference).moved(window.origin)
    corners = corners[core.contains(corners.positions)]
    columns, rows = (corners.positions - search.origin).astype(int).T
    return _Correlated(
        core, scores, strongest_per_cell(corners[moving.usable[rows, columns]], level.spacing_px)
    )


def _match(
    level: Level, check: CrossCheck | None, core: Window, neighbours: list[_Correlated | None]
) -> Matches:
    found = [tile for tile in neighbours if tile is not None]
    own = next((tile for tile in found if tile.core == core), None)
    if own is None:
        return Matches.none()
    context = level.context(core)
    scores = PatchScores.empty(*context.reduced(PATCH_PX).shape, level.radius_px)
    for tile in found:
        scores.paste(
            tile.scores,
            (tile.core.top - context.top) // PATCH_PX,
            (tile.core.left - context.left) // PATCH_PX,
        )
    points = own.corners.positions if check else _strongest(found, core, level.spacing_px)
    matches = match_templates(
        scores, PATCH_PX, points - context.origin, level.template_sizes_px, level.goal_px
    )
    if check and own.learned_targets is not None:
        matches = cross_checked(
            matches, own.learned_targets - context.origin, check.tolerance_px, check.average
        )
    return on_the_grid(matches, level, context.origin, context.origin)


def _strongest(tiles: list[_Correlated], core: Window, spacing_px: int) -> Points:
    """A lattice cell can straddle tiles; its point belongs to the core in which it lies."""
    positions, strength = zip(
        *((tile.corners.positions, tile.corners.strength) for tile in tiles), strict=True
    )
    points = strongest_per_cell(
        Corners(np.concatenate(positions), np.concatenate(strength)), spacing_px
    ).positions
    return points[core.contains(points)]
