"""Sensor models: the geometry of raw images, apart from the terrain."""

from typing import Protocol

from tilereg.arrays import Array, Points


class Sensor(Protocol):
    """The geometry of a raw image.

    Longitude and latitude are WGS 84 degrees. Heights are ellipsoidal: (n,), or one for all points.
    Both directions give NaN for NaN, and far outside the scene, where the model means nothing.
    """

    @property
    def side_looking_radar(self) -> bool:
        """Whether the image has layover and radar shadow."""

    def to_pixel(self, lon_lat: Points, height_m: Array | float) -> Points:
        """Return where ground points appear in the image."""

    def to_ground(self, pixels: Points, height_m: Array | float) -> Points:
        """Return the longitude and latitude that pixels show, if the ground has these heights."""
