"""Samples the same tile of the reference and of the moving image, for a matcher."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from tilereg.features.tile_features import TileFeatures
from tilereg.geometry.window import Window
from tilereg.io.raster.scene import Scene
from tilereg.matching.matches import Matches
from tilereg.matching.method import Method
from tilereg.models.mapping import Mapping
from tilereg.tiling.matching.pyramid import Level
from tilereg.tiling.sampling.sampler import Sampler
from tilereg.tiling.sampling.sources import Source, SourceTile
from tilereg.tiling.sampling.survey import Survey


@dataclass(frozen=True)
class SurveyedScene:
    """One image of a pair, and where it is taken to lie on the grid."""

    scene: Scene
    survey: Survey
    mapping: Mapping

    def source(self, pixel_size: float) -> Source:
        """The source of the grey plane to match, at a level of the pyramid."""
        return Source(self.scene, Sampler(self.survey.reader, self.mapping, pixel_size))

    def may_have_data(self, window: Window) -> bool:
        """Whether the survey saw any data near this window of the grid."""
        image_px = self.mapping.to_image(window.lattice(9))
        bounds = Window.around(image_px)
        near = bounds.padded(max(bounds.shape) // 8 + 1)
        return bool(np.isfinite(image_px).any()) and self.survey.any_within(near)


@dataclass(frozen=True)
class TilePair:
    """A tile's `core`, with a halo in the reference, and with the search radius beyond that in the moving image."""

    core: Window
    reference: SourceTile
    moving: SourceTile

    def features(self, method: Method) -> list[TileFeatures] | None:
        """Return the reference's features and the moving image's, or None unless both have something to match."""
        tiles = self.reference, self.moving
        found = method.analyse(
            [tile.sample()[0] for tile in tiles], [tile.sampler.reader.tone for tile in tiles]
        )
        return found if all(features.usable.any() for features in found) else None


def tile_pairs(scenes: Sequence[SurveyedScene], level: Level, halo_px: int) -> Iterator[TilePair]:
    """Yield an argument for a task, for each core in which both the reference and the moving image may have data."""
    sources = [scene.source(level.pixel_size) for scene in scenes]
    for core in level.cores:
        windows = core.padded(halo_px), core.padded(halo_px + level.radius_px)
        on_grid = [window.enlarged(level.pixel_size) for window in windows]
        if all(map(SurveyedScene.may_have_data, scenes, on_grid)):
            yield TilePair(core, *map(Source.tile, sources, windows))


def to_grid_pixels(matches: Matches, level: Level, source: Window, target: Window) -> Matches:
    """Convert matches whose positions count from the corners of two windows of the level."""
    size = level.pixel_size
    return replace(
        matches,
        source=(matches.source + source.origin) * size,
        target=(matches.target + target.origin) * size,
        sigma_px=matches.sigma_px * size,
        template_px=matches.template_px * size,
    )
