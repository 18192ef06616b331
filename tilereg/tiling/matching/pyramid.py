"""Plans the pyramid's levels and their tiles. It reads no pixels."""

import math
from dataclasses import dataclass

from tilereg.features.log_gabor import FAST_BANK, filled_side_px
from tilereg.geometry.window import Window
from tilereg.matching.method import PATCH_PX
from tilereg.matching.patch_shifts import REACH_PATCHES
from tilereg.settings import Settings

# The search radius at a level that starts from the one above.
LEAST_RADIUS_PX, MOST_RADIUS_PX = 4, 12
# The coarsest level is the first with a search this small.
_TOP_RADIUS_PX = 16
# A smaller level would hold too few templates.
_LEAST_TOP_SIDE_PX = 160
_LEAST_QUICK_SIDE_PX = 80
_SLOW_RADIUS_PX = 40  # A level twice as coarse is searched in a sixteenth of the time.
_WIDEST_RADIUS_PX = 110
# An island's level may be this small, if a search would otherwise be wider than that.
_LEAST_ISLAND_SIDE_PX = 48
_LEAST_COARSE_TILE_PX = 336
_MARGINS_PX = 40  # The halo and a usual search radius, on both sides of a tile.
_MOST_TILE_GROWTH = 1.1
_COARSE_SPACING_PX = 48
_POINTS_ALONG_SMALL_IMAGES = 12
_TEMPLATE_GROWTH = 1.4
# Templates stop growing at this standard error. A coarse level only has to get within the next one's search.
_FINE_GOAL_PX, _COARSE_GOAL_PX = 0.15, 0.3


@dataclass(frozen=True)
class Level:
    """How one level of the pyramid is matched. Lengths are in the level's own pixels."""

    pixel_size: int
    """In pixels of the grid."""
    area: Window
    """Whole patches."""
    tile_px: int
    radius_px: int
    spacing_px: int
    template_sizes_px: tuple[float, ...]
    goal_px: float
    """The standard error at which a template stops growing."""
    last: bool = False
    """The last level gives the result. Any other only has to offer the next one a start."""

    @property
    def cores(self) -> list[Window]:
        """The tiles without their halos. They cover the area once."""
        return list(self.area.split(self.tile_px))

    def context(self, core: Window) -> Window:
        """The patches that a core's templates reach, and the points with which its own compete."""
        reach = max(max(self.template_sizes_px) + 2 * self.radius_px, self.spacing_px)
        patches = max(math.ceil(reach / PATCH_PX), REACH_PATCHES if self.last else 0)
        return core.padded(patches * PATCH_PX) & self.area


@dataclass(frozen=True)
class Pyramid:
    """The levels at which a pair can be matched. A level is named by the size of its pixels, in the grid's."""

    region: Window
    """The part of the grid to match."""
    finest: int
    """The size of the finest level's pixels, in the grid's: there is no detail to gain below the image's own."""
    side_px: float
    """The shorter side of the data that both images hold, in pixels of the grid."""
    room_px: float
    """The same, with the masked ground and the sea around an island, over which a search may still move."""
    settings: Settings

    @property
    def coarsest(self) -> int:
        size = self.finest
        while self.max_shift / size > _TOP_RADIUS_PX and self.side_px / (2 * size) >= _LEAST_TOP_SIDE_PX:
            size *= 2
        while (
            self._search_px / size > _WIDEST_RADIUS_PX and self.side_px / (2 * size) >= _LEAST_ISLAND_SIDE_PX
        ):
            size *= 2
        return size

    @property
    def quick(self) -> int | None:
        """A level above the coarsest, where a search of that would be slow. It is too small for a hard pair."""
        size = self.coarsest
        slow = self.search_radius(size) > _SLOW_RADIUS_PX
        return 2 * size if slow and self.side_px / (2 * size) >= _LEAST_QUICK_SIDE_PX else None

    @property
    def max_shift(self) -> float:
        return self.settings.max_shift * self.finest

    @property
    def _search_px(self) -> float:
        """All of `max_shift`, or a third of a small image."""
        return min(self.max_shift, self.room_px / 3)

    def search_radius(self, pixel_size: int) -> int:
        """The radius of a first search at this level."""
        return min(max(math.ceil(self._search_px / pixel_size) + 2, LEAST_RADIUS_PX), _WIDEST_RADIUS_PX)

    def sizes_below(self, pixel_size: int) -> list[int]:
        """The pixel sizes of the levels that follow a first search at `pixel_size`."""
        sizes = []
        while pixel_size > 2 * self.finest:
            pixel_size = max(pixel_size // 4, 2 * self.finest)
            sizes.append(pixel_size)
        return [*sizes, self.finest]

    def level(self, pixel_size: int, radius_px: int, last: bool) -> Level:
        return Level(
            pixel_size=pixel_size,
            area=self.region.reduced(pixel_size * PATCH_PX).enlarged(PATCH_PX),
            tile_px=self._tile_px(pixel_size),
            radius_px=radius_px,
            spacing_px=self._spacing_px(pixel_size, last),
            template_sizes_px=self._template_sizes_px(last),
            goal_px=_FINE_GOAL_PX if last else _COARSE_GOAL_PX,
            last=last,
        )

    def _tile_px(self, pixel_size: int) -> int:
        """A coarse tile reads many more pixels than it holds, so it is smaller."""
        reduced = 2 * self.settings.tile_size * self.finest // pixel_size
        side_px = min(max(reduced, _LEAST_COARSE_TILE_PX), self.settings.tile_size)
        # The filters work in whole blocks, so a slightly larger tile may cost them no more.
        filled_px = filled_side_px(side_px + _MARGINS_PX, FAST_BANK) - _MARGINS_PX
        return (filled_px if filled_px <= _MOST_TILE_GROWTH * side_px else side_px) // PATCH_PX * PATCH_PX

    def _spacing_px(self, pixel_size: int, last: bool) -> int:
        """Unless it is given, the spacing shrinks to suit a small image."""
        if last and "point_spacing" in self.settings.model_fields_set:
            return self.settings.point_spacing
        suited = max(round(self.side_px / pixel_size / _POINTS_ALONG_SMALL_IMAGES), 16)
        return min(self.settings.point_spacing if last else _COARSE_SPACING_PX, suited)

    def _template_sizes_px(self, last: bool) -> tuple[float, ...]:
        smallest = self.settings.template_size if last else max(self.settings.template_size * 2 / 3, 32)
        growth = max(self.settings.max_template_size / smallest, 1)
        steps = round(math.log(growth, _TEMPLATE_GROWTH)) or int(growth > 1)
        return tuple(smallest * growth ** (step / max(steps, 1)) for step in range(steps + 1))
