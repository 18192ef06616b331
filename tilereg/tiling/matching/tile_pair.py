"""Samples one tile of both images for a matcher."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np
from dask.delayed import Delayed

from tilereg.arrays import Array
from tilereg.features.descriptors.hosmi import NEIGHBOURHOOD_PX
from tilereg.features.tile_features import TileFeatures
from tilereg.geometry.window import Window
from tilereg.io.raster.scene import Scene
from tilereg.matching.keypoints import match_keypoints
from tilereg.matching.matches import Matches
from tilereg.matching.method import Method
from tilereg.models.mapping import Mapping
from tilereg.tiling.execution.chunks import Feeder
from tilereg.tiling.execution.runner import shared, task
from tilereg.tiling.matching.pyramid import Level
from tilereg.tiling.sampling.sampler import Sampler
from tilereg.tiling.sampling.survey import Survey

Pieces = list[list[Array] | None]
"""What a Feeder gives a task of each image."""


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
class TilePairs:
    """What all tasks of one level share. It holds no pixels."""

    level: Level
    method: Method
    samplers: list[Sampler]
    halo_px: int

    @classmethod
    def of(cls, sides: tuple[Side, Side], level: Level, method: Method, halo_px: int) -> Self:
        samplers = [Sampler(side.survey.view, side.mapping, level.pixel_size) for side in sides]
        return cls(level, method, samplers, halo_px)

    def windows(self, core: Window) -> tuple[Window, Window]:
        return core.padded(self.halo_px), core.padded(self.halo_px + self.level.radius_px)

    def planned(self, sides: tuple[Side, Side]) -> Iterator[tuple[Window, list[list[Delayed] | None]]]:
        """Yield each core in which both images may have data, and the pieces to give its task."""
        feeders = [Feeder(side.scene, side.survey.view) for side in sides]
        for core in self.level.cores:
            windows = self.windows(core)
            if all(map(Side.may_have_data, sides, windows, [self.level.pixel_size] * 2)):
                wanted = zip(feeders, self.samplers, windows, strict=True)
                yield (
                    core,
                    [feeder.pieces(partial(sampler.request, window)) for feeder, sampler, window in wanted],
                )

    def analysed(self, core: Window, pieces: Pieces) -> list[TileFeatures] | None:
        """Return the reference's tile and the moving image's, or None unless both have something to match."""
        wanted = zip(self.samplers, self.windows(core), pieces, strict=True)
        images = [sampler.sample(window, fed)[0] for sampler, window, fed in wanted]
        tiles = self.method.analyse(images, [sampler.view.tone for sampler in self.samplers])
        return tiles if all(tile.usable.any() for tile in tiles) else None


def on_the_grid(
    matches: Matches, level: Level, source_origin: tuple[int, int], target_origin: tuple[int, int]
) -> Matches:
    """Bring matches from the pixels of two windows of the level to those of the grid."""
    size = level.pixel_size
    return replace(
        matches,
        source=(matches.source + source_origin) * size,
        target=(matches.target + target_origin) * size,
        sigma_px=matches.sigma_px * size,
        template_px=matches.template_px * size,
    )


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
