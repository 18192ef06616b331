"""Matches HOSMI keypoints over one level, in one task a tile."""

from collections.abc import Sequence
from dataclasses import replace

from tilereg.arrays import Points
from tilereg.features.descriptors.hosmi import NEIGHBOURHOOD_PX
from tilereg.features.tile_features import TileFeatures
from tilereg.matching.consensus import Consensus
from tilereg.matching.keypoints import choose_keypoints, match_keypoints
from tilereg.matching.matches import Matches, TileMatches
from tilereg.matching.method import Method
from tilereg.tiling.execution.runner import Task, shared, task
from tilereg.tiling.matching.pyramid import Level
from tilereg.tiling.matching.tile_pair import SurveyedScene, TilePair, tile_pairs, to_grid_pixels

# In a narrower search, too many wrong matches would fall within the consensus by chance.
_LEAST_RADIUS_PX = 48
# The paper's 1,000 points an image, for an image of 500 px.
_POINTS_PER_MEGAPIXEL = 4000
# Right matches between optical and SAR scatter by about 5 px. A tighter consensus would fit that noise.
_CONSENSUS = Consensus(tolerance_px=8, least_lead=1.8)


def keypoint_tasks(scenes: Sequence[SurveyedScene], level: Level, method: Method) -> list[Task]:
    """Each task returns one core's candidates."""
    level = replace(level, radius_px=max(level.radius_px, _LEAST_RADIUS_PX))
    common = shared(level), shared(method)
    return [
        task(_match, pair, *common)
        for pair in tile_pairs(scenes, level, NEIGHBOURHOOD_PX // 2 + method.halo_px)
    ]


def _match(pair: TilePair, level: Level, method: Method) -> TileMatches:
    if (features := pair.features(method)) is None:
        return TileMatches(Matches.none())

    def choose(tile: TileFeatures) -> Points:
        by_blocks = method.detector.by_blocks
        return choose_keypoints(method.detect(tile), tile.usable, _POINTS_PER_MEGAPIXEL, by_blocks)

    (reference, moving), radius_px = features, level.radius_px
    matches = match_keypoints(reference, moving, choose, _CONSENSUS, radius_px, (radius_px, radius_px))
    own = matches[pair.core.contains(matches.source + pair.reference.window.origin)]
    return TileMatches(to_grid_pixels(own, level, pair.reference.window, pair.moving.window))
