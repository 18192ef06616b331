"""Matches HOSMI keypoints over one level, in one dask task a tile."""

from dataclasses import replace

from dask.delayed import Delayed

from tilereg.features.hosmi import NEIGHBOURHOOD_PX
from tilereg.geometry.window import Window
from tilereg.matching.keypoints import match_keypoints
from tilereg.matching.matches import Matches
from tilereg.matching.method import Method
from tilereg.tiling.plan import Level
from tilereg.tiling.runner import shared, task
from tilereg.tiling.tile_pair import Pieces, Side, TilePairs, on_the_grid

# In a narrower search, too many wrong matches would fall within the consensus by chance.
_LEAST_RADIUS_PX = 48


def keypoint_tasks(sides: tuple[Side, Side], level: Level, method: Method) -> list[Delayed]:
    """Each task returns one core's candidates."""
    level = replace(level, radius_px=max(level.radius_px, _LEAST_RADIUS_PX))
    pairs = TilePairs.of(sides, level, method, NEIGHBOURHOOD_PX // 2 + method.halo_px)
    node = shared(pairs)
    return [task(_match_keypoints, node, shared(core), pieces) for core, pieces in pairs.planned(sides)]


def _match_keypoints(pairs: TilePairs, core: Window, pieces: Pieces) -> Matches:
    if (tiles := pairs.analysed(core, pieces)) is None:
        return Matches.none()
    (reference, moving), (window, search), radius_px = tiles, pairs.windows(core), pairs.level.radius_px
    matches = match_keypoints(
        reference, moving, pairs.method.detect, radius_px, offset_px=(radius_px, radius_px)
    )
    own = matches[core.contains(matches.source + window.origin)]
    return on_the_grid(own, pairs.level, window.origin, search.origin)
