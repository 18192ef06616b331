"""The tie points that join a block of scenes to each other and to the reference."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from enum import IntEnum

import numpy as np

from tilereg.arrays import Array, Points
from tilereg.geometry.grid import fit_affine
from tilereg.models.mapping import Mapping

REFERENCE = -1  # Its index among a block's scenes.
_SIGMA_FLOOR_PX = 0.1  # No match is better than this, whatever its peak says.


class Trust(IntEnum):
    """Where pairs contradict each other, those of a higher rank decide."""

    WEAK = 0
    """It rests on a few of its points."""
    PLAIN = 1
    FIRM = 2
    """It is well supported, and cannot be off by the lean of one pass against another.

    Scenes of one pass lean alike, so their pairs with another pass repeat one error, however many they are.
    """


@dataclass(frozen=True)
class TiePoints:
    """The same ground in two images, each in its own (n, 2) pixels."""

    first_px: Points
    second_px: Points
    fitted_px: Points
    """Where the pair's own model puts `first_px` in the second image: `second_px` without its noise."""
    sigma_px: Array
    """Each point's standard error, in the pixels that were matched."""
    own_share: Array
    """How much of a point's template, and so of its weight, is its own and not its neighbours'."""
    rim_px: Array = field(default_factory=lambda: np.empty((0, 4)))
    """(m, 4) positions in both images by the pair's own model, just outside the points, where seams run."""

    @property
    def weight(self) -> Array:
        return self.own_share / (self.sigma_px**2 + _SIGMA_FLOOR_PX**2)


@dataclass(frozen=True)
class BlockPair:
    """One matched pair. Where `first` is the REFERENCE, its positions are in pixels of the block's grid."""

    first: int
    second: int
    pixel_px: float
    """The size of the pixels that were matched, in the grid's."""
    read: Callable[[], TiePoints]
    """A large block's points do not fit in memory, so they are read when they are needed."""
    trust: Trust = Trust.PLAIN

    @property
    def is_control(self) -> bool:
        return self.first == REFERENCE

    @property
    def scenes(self) -> tuple[int, ...]:
        return (self.second,) if self.is_control else (self.first, self.second)

    def ground_px(self, points: TiePoints, mappings: Sequence[Mapping]) -> Points:
        """Where the first image puts the points on the grid."""
        return points.first_px if self.is_control else mappings[self.first].to_grid(points.first_px)

    def with_fixed(self, scene: int, mapping: Mapping) -> "BlockPair":
        """The pair as control for its other scene, where `scene` stays as `mapping` places it."""

        def read() -> TiePoints:
            points = self.read()
            if scene == self.first:
                return replace(points, first_px=mapping.to_grid(points.first_px))
            # The noise of each match moves from the second image to the first.
            linear = np.reshape(fit_affine(points.fitted_px, points.first_px)[:6], (2, 3))[:, :2]
            noisy_px = points.first_px - (points.second_px - points.fitted_px) @ linear.T
            ground_px = mapping.to_grid(points.fitted_px)
            return replace(points, first_px=ground_px, second_px=noisy_px, fitted_px=points.first_px)

        other = self.second if scene == self.first else self.first
        return replace(self, first=REFERENCE, second=other, read=read)

    def gaps_px(self, points: TiePoints, mappings: Sequence[Mapping]) -> Array:
        """How far apart the two images put each point on the grid. Points off the terrain are left out."""
        by_second = mappings[self.second].to_grid(points.second_px)
        gaps = np.hypot(*(by_second - self.ground_px(points, mappings)).T)
        return gaps[np.isfinite(gaps)]
