"""Plans the pyramid's levels and their tiles. It reads no pixels."""

import math
from dataclasses import dataclass

from tilereg.geometry.window import Window
from tilereg.matching.method import PATCH_PX
from tilereg.settings import Settings

LEAST_RADIUS_PX, MOST_RADIUS_PX = 4, 12
# The coarsest level is the first with a search this small, unless the image would shrink too far.
_TOP_RADIUS_PX, _LEAST_TOP_SIDE_PX, _WIDEST_RADIUS_PX = 32, 160, 110
_LEAST_COARSE_TILE_PX = 336
_POINTS_ALONG_SMALL_IMAGES = 12
_TEMPLATE_GROWTH = 1.4
# Templates stop growing at this standard error. A coarse level only has to get within the next one's search.
_FINE_GOAL_PX, _COARSE_GOAL_PX = 0.15, 0.3


@dataclass(frozen=True)
class Level:
    """One pass of matching. Lengths are in the level's own pixels."""

    pixel_size: int
    """In pixels of the grid."""
    area: Window
    """Whole patches."""
    tile_px: int
    radius_px: int
    spacing_px: int
    template_sizes_px: tuple[float, ...]
    goal_px: float

    @property
    def cores(self) -> list[Window]:
        """The tiles without their halos. They cover the area once."""
        return list(self.area.split(self.tile_px))

    def context(self, core: Window) -> Window:
        """The patches that a core's templates reach, and the points with which its own compete."""
        reach = max(max(self.template_sizes_px) + 2 * self.radius_px, self.spacing_px)
        return core.padded(math.ceil(reach / PATCH_PX) * PATCH_PX) & self.area


@dataclass(frozen=True)
class Pyramid:
    region: Window
    """The part of the grid to match."""
    finest: int
    """The size of the finest level's pixels, in the grid's: there is no detail to gain below the image's own."""
    side_px: float
    """The shorter side of the data that both images hold, in pixels of the grid."""
    settings: Settings

    @property
    def coarsest(self) -> int:
        size = self.finest
        while self.max_shift / size > _TOP_RADIUS_PX and self.side_px / (2 * size) >= _LEAST_TOP_SIDE_PX:
            size *= 2
        return size

    @property
    def max_shift(self) -> float:
        return self.settings.max_shift * self.finest

    def search_radius(self, pixel_size: int) -> int:
        """The radius of a first search at this level: all of `max_shift`, or a third of a small image."""
        wanted = min(self.max_shift, self.side_px / 3) / pixel_size
        return min(max(math.ceil(wanted) + 2, LEAST_RADIUS_PX), _WIDEST_RADIUS_PX)

    def below(self, pixel_size: int) -> list[int]:
        """The pixel sizes of the passes that follow a first search at `pixel_size`."""
        sizes = []
        while pixel_size > 2 * self.finest:
            pixel_size = max(pixel_size // 4, 2 * self.finest)
            sizes.append(pixel_size)
        return [*sizes, self.finest]

    def level(self, pixel_size: int, radius_px: int, last: bool) -> Level:
        settings = self.settings
        tile = max(
            min(2 * settings.tile_size * self.finest // pixel_size, settings.tile_size),
            min(settings.tile_size, _LEAST_COARSE_TILE_PX),
        )
        spacing = settings.point_spacing if last else Settings().point_spacing * 3 // 4
        if not (last and "point_spacing" in settings.model_fields_set):
            spacing = min(spacing, max(round(self.side_px / pixel_size / _POINTS_ALONG_SMALL_IMAGES), 16))
        smallest = settings.template_size if last else max(settings.template_size * 2 / 3, 32)
        largest = max(settings.max_template_size, smallest)
        steps = round(math.log(largest / smallest, _TEMPLATE_GROWTH)) or int(largest > smallest)
        return Level(
            pixel_size=pixel_size,
            area=self.region.reduced(pixel_size * PATCH_PX).enlarged(PATCH_PX),
            tile_px=tile // PATCH_PX * PATCH_PX,
            radius_px=radius_px,
            spacing_px=spacing,
            template_sizes_px=tuple(
                smallest * (largest / smallest) ** (k / max(steps, 1)) for k in range(steps + 1)
            ),
            goal_px=_FINE_GOAL_PX if last else _COARSE_GOAL_PX,
        )
