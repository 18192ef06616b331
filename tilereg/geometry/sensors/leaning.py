"""The sensor model of a map-projected image that was never terrain-corrected."""

from dataclasses import dataclass

import numpy as np

from tilereg.arrays import Array, Points
from tilereg.geometry.base import WGS84, Geometry, reproject
from tilereg.geometry.stored import ByType, Stored

_INVERSE_STEPS = 6  # The lean changes so slowly that each step gains two digits.


@dataclass(frozen=True)
class LeaningImage(Stored):
    """A `Sensor` in which ground is displaced from its place on the map in proportion to its height."""

    name = "leaning_image"
    flat: ByType[Geometry]
    """The image's own georeferencing, which holds for ground at `base_m`."""
    base_m: float
    lean: tuple[tuple[float, float], tuple[float, float], tuple[float, float]]
    """Columns and rows for each metre of height, as coefficients of the `terms`."""

    @property
    def side_looking_radar(self) -> bool:
        """It may be one, but its layover is not known well enough to mask."""
        return False

    def terms(self, flat_px: Points) -> Array:
        """(n, 3): 1, x and y, where x and y run from −1 to 1 over the image."""
        extent = self.flat.extent
        return np.c_[np.ones(len(flat_px)), 2 * flat_px / (extent.width, extent.height) - 1]

    def flat_pixel(self, lon_lat: Points) -> Points:
        return self.flat.to_pixel(reproject(lon_lat, WGS84, self.flat.crs))

    def to_pixel(self, lon_lat: Points, height_m: Array | float) -> Points:
        flat_px = self.flat_pixel(lon_lat)
        return flat_px + self._displacement(flat_px, height_m)

    def to_ground(self, pixels: Points, height_m: Array | float) -> Points:
        flat_px = pixels
        for _ in range(_INVERSE_STEPS):
            flat_px = pixels - self._displacement(flat_px, height_m)
        return reproject(self.flat.to_ground(flat_px), self.flat.crs, WGS84)

    def _displacement(self, flat_px: Points, height_m: Array | float) -> Points:
        return self.terms(flat_px) @ np.array(self.lean) * np.reshape(height_m - self.base_m, (-1, 1))
