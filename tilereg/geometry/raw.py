"""The geometry of a raw scene: a sensor model over terrain."""

from dataclasses import dataclass, replace

import numpy as np

from tilereg.arrays import Points
from tilereg.geometry.base import WGS84
from tilereg.geometry.sensors import Sensor
from tilereg.geometry.stored import ByType, Stored
from tilereg.geometry.terrain import ConstantHeight, Terrain, intersect
from tilereg.geometry.window import Window


@dataclass(frozen=True)
class RawGeometry(Stored):
    """A `Geometry` in WGS 84 longitude and latitude. Ground that the terrain does not cover has no pixel."""

    name = "raw"
    width: int
    height: int
    sensor: ByType[Sensor]
    terrain: ByType[Terrain]
    height_range_m: tuple[float, float]
    """Ellipsoidal heights that should enclose the scene's ground."""

    @property
    def crs(self) -> str:
        return WGS84

    @property
    def extent(self) -> Window:
        return Window(0, 0, self.width, self.height)

    def to_ground(self, pixels: Points) -> Points:
        return intersect(self.sensor, self.terrain, pixels)

    def to_pixel(self, ground: Points) -> Points:
        return self.sensor.to_pixel(ground, self.terrain.heights(ground))

    def level(self, height_m: float | None = None) -> "RawGeometry":
        """The same sensor over flat ground, by default in the middle of its heights."""
        flat = ConstantHeight(float(np.mean(self.height_range_m)) if height_m is None else height_m)
        return replace(self, terrain=flat)

    def outline(self) -> Points:
        """Longitudes and latitudes around the ground that the scene can show, found without the terrain."""
        edge = self.extent.outline(16)
        return np.concatenate([self.sensor.to_ground(edge, height_m) for height_m in self.height_range_m])
