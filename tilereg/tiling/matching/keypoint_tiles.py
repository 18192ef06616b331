"""Matches HOSMI keypoints over one level, in one task a tile."""

from collections.abc import Sequence
from dataclasses import replace

from tilereg.features.descriptors.hosmi import NEIGHBOURHOOD_PX
from tilereg.matching.keypoints import match_keypoints
from tilereg.matching.matches import Matches
from tilereg.matching.method import Method
from tilereg.tiling.execution.runner import Task, shared, task
from tilereg.tiling.matching.pyramid import Level
from tilereg.tiling.matching.tile_pair import SurveyedScene, TilePair, tile_pairs, to_grid_pixels

# In a narrower search, too many wrong matches would fall within the consensus by chance.
_LEAST_RADIUS_PX = 48


def keypoint_tasks(scenes: Sequence[SurveyedScene], level: Level, method: Method) -> list[Task]:
    """Each task returns one core's candidates."""
    level = replace(level, radius_px=max(level.radius_px, _LEAST_RADIUS_PX))
    common = shared(level), shared(method)
    return [
        task(_match, pair, *common)
        for pair in tile_pairs(scenes, level, NEIGHBOURHOOD_PX // 2 + method.halo_px)
    ]


def _match(pair: TilePair, level: Level, method: Method) -> Matches:
    if (features := pair.features(method)) is None:
        return Matches.none()
    (reference, moving), radius_px = features, level.radius_px
    matches = match_keypoints(reference, moving, method.detect, radius_px, offset_px=(radius_px, radius_px))
    own = matches[pair.core.contains(matches.source + pair.reference.window.origin)]
    return to_grid_pixels(own, level, pair.reference.window, pair.moving.window)
