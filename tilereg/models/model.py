"""Everything needed to map points and warp rasters again."""

from dataclasses import dataclass

from tilereg.arrays import Points
from tilereg.geometry.base import Geometry, Link
from tilereg.geometry.window import Window
from tilereg.models.mapping import Mapping


@dataclass(frozen=True)
class Model:
    reference: Geometry
    mapping: Mapping
    """From the output's grid to the moving image."""
    footprint: Window
    """The part of that grid which the output covers."""

    def to_moving(self, reference_px: Points) -> Points:
        return self.mapping.to_image(Link(self.reference, self.mapping.grid)(reference_px))

    def to_reference(self, moving_px: Points) -> Points:
        return Link(self.mapping.grid, self.reference)(self.mapping.to_grid(moving_px))
