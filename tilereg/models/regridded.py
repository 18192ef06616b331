"""A corrected scene as seen from another grid than the one on which it was corrected."""

from dataclasses import dataclass
from typing import Self

from affine import Affine

from tilereg.arrays import Points
from tilereg.geometry.base import Geometry, Link
from tilereg.geometry.grid import Grid
from tilereg.geometry.window import Window
from tilereg.models.mapping import Mapping


@dataclass(frozen=True)
class Regridded:
    """A `Placement`. The correction acts in the image's own space, so it holds whatever the grid."""

    first_leg: Mapping
    """From the new grid, by geometry alone."""
    corrected: Mapping

    @classmethod
    def onto(cls, grid: Grid, corrected: Mapping, region: Window) -> Self:
        return cls(Mapping.nominal(grid, corrected.image, region), corrected)

    @property
    def grid(self) -> Grid:
        return self.first_leg.grid

    @property
    def image(self) -> Geometry:
        return self.first_leg.image

    @property
    def frame(self) -> Affine:
        return self.first_leg.frame

    def adjusted(self, nominal_px: Points) -> Points:
        return self.corrected.adjusted(nominal_px)

    def to_image(self, grid_px: Points) -> Points:
        return self.adjusted(Link(self.grid, self.image)(grid_px))
