"""Matches templates over one level, in two tasks a tile.

The first samples both images over the tile's core and a thin halo, and reduces them to patch sums and
candidate points. The second matches the core's points, with its neighbours' sums as a wide halo. So
templates overlap the next tile freely, yet no feature is computed twice.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tilereg.arrays import Points
from tilereg.features.detectors.harris import Corners, strongest_per_cell
from tilereg.features.tile_features import TileFeatures
from tilereg.geometry.window import Window
from tilereg.matching.learned import closest_in_each_cell, cross_checked
from tilereg.matching.matches import Matches, TileMatches
from tilereg.matching.method import PATCH_CELLS, PATCH_PX, Method
from tilereg.matching.patch_shifts import PatchShifts, measure_patches
from tilereg.matching.patches import PatchScores, correlate_patches
from tilereg.matching.template import match_templates
from tilereg.tiling.execution.runner import Task, shared, task
from tilereg.tiling.matching.pyramid import Level
from tilereg.tiling.matching.tile_pair import SurveyedScene, TilePair, tile_pairs, to_grid_pixels


@dataclass(frozen=True)
class _CorrelatedTile:
    core: Window
    scores: PatchScores
    corners: Corners
    learned_targets: Points | None = None
    """Where a network found each of the corners, which are then its own keypoints."""


def template_tasks(scenes: Sequence[SurveyedScene], level: Level, method: Method) -> list[Task]:
    """Each task returns one core's candidates."""
    common = shared(level), shared(method)
    correlated = {
        pair.core: task(_correlate, pair, *common) for pair in tile_pairs(scenes, level, method.halo_px)
    }
    tasks = []
    for core in correlated:
        reached = level.context(core).reduced(level.tile_px).enlarged(level.tile_px) & level.area
        neighbours = [correlated[near] for near in reached.split(level.tile_px) if near in correlated]
        tasks.append(task(_match, core, neighbours, *common))
    return tasks


def _correlate(pair: TilePair, level: Level, method: Method) -> _CorrelatedTile | None:
    if (features := pair.features(method)) is None:
        return None
    corners, learned_targets = _candidates(pair, features, level, method)
    fixed, sliding = method.describe(features)
    scores = correlate_patches(fixed, sliding, method.halo_px, level.radius_px, PATCH_CELLS)
    return _CorrelatedTile(pair.core, scores, corners, learned_targets)


def _candidates(
    pair: TilePair, features: list[TileFeatures], level: Level, method: Method
) -> tuple[Corners, Points | None]:
    """The core's points, and where a network found them, if one is to check them."""
    (reference, moving), core = features, pair.core
    origin, search_origin = pair.reference.window.origin, pair.moving.window.origin
    if method.cross_check:
        keypoints, targets = method.cross_check.pairs(reference, moving)
        own = core.contains(keypoints + origin)
        return Corners(keypoints[own] + origin, np.ones(own.sum())), targets[own] + search_origin
    corners = method.detect(reference).moved(origin)
    corners = corners[core.contains(corners.positions)]
    columns, rows = (corners.positions - search_origin).astype(int).T
    return strongest_per_cell(corners[moving.usable[rows, columns]], level.spacing_px), None


def _match(
    core: Window, neighbours: list[_CorrelatedTile | None], level: Level, method: Method
) -> TileMatches:
    tiles = [tile for tile in neighbours if tile is not None]
    own = next((tile for tile in tiles if tile.core == core), None)
    if own is None:
        return TileMatches(Matches.none())
    context, check = level.context(core), method.cross_check
    scores = PatchScores.empty(*context.reduced(PATCH_PX).shape, level.radius_px)
    for tile in tiles:
        left, top = np.subtract(tile.core.origin, context.origin) // PATCH_PX
        scores.paste(tile.scores, top, left)
    points = own.corners.positions if check else _strongest_corners(tiles, core, level.spacing_px)
    matches = match_templates(
        scores, PATCH_PX, points - context.origin, level.template_sizes_px, level.goal_px
    )
    if check and own.learned_targets is not None:
        # A network's points cluster, and the verdict counts on one point in each cell.
        learned = own.learned_targets - context.origin
        rows = closest_in_each_cell(matches, learned, points // level.spacing_px)
        matches = cross_checked(matches[rows], learned[rows], check.tolerance_px, check.average)
    patches = _own_patches(scores, context, core, level.pixel_size) if level.last else PatchShifts.none()
    return TileMatches(to_grid_pixels(matches, level, context, context), patches)


def _own_patches(scores: PatchScores, context: Window, core: Window, pixel_size: int) -> PatchShifts:
    """The core's patches, in pixels of the grid."""
    found = measure_patches(scores, PATCH_PX)
    centre = found.centre + context.origin
    on_grid = PatchShifts(
        centre * pixel_size, found.displacement * pixel_size, found.precision / pixel_size**2
    )
    return on_grid[core.contains(centre)]


def _strongest_corners(tiles: list[_CorrelatedTile], core: Window, spacing_px: int) -> Points:
    """A lattice cell can straddle tiles; its point belongs to the core in which it lies."""
    positions = np.concatenate([tile.corners.positions for tile in tiles])
    strength = np.concatenate([tile.corners.strength for tile in tiles])
    points = strongest_per_cell(Corners(positions, strength), spacing_px).positions
    return points[core.contains(points)]
