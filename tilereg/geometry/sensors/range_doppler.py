"""The geometry of a radar image that is focused to zero Doppler.

A ground point G is seen at the time t when (G − P(t)) · V(t) = 0, at the slant range |G − P(t)|,
where P and V are the satellite's Earth-fixed position and velocity.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from tilereg.arrays import Array, Points
from tilereg.geometry.ellipsoid import to_earth_fixed, to_geodetic
from tilereg.geometry.sensors.orbit import Orbit
from tilereg.geometry.sensors.range_axis import LIGHT_M_S, RangeAxis
from tilereg.geometry.stored import ByType, Stored

_REACH_PX = 5000  # The model answers this far beyond the image's edges.
# Fixed counts, so that no point's result depends on the points that come with it.
_TIME_STEPS = 3
_ANGLE_STEPS = 4
_HEIGHT_TOLERANCE_M = 0.01


@dataclass(frozen=True)
class RangeDoppler(Stored):
    """A `Sensor` whose rows follow time and whose columns follow range. Time 0 is the first row's centre.

    Sentinel-1 times a row for the echo from one slant range, `bistatic_reference_m`. Points at other
    ranges pass zero Doppler later, by the light time of the difference.
    """

    name = "range_doppler"
    width: int
    height: int
    row_interval_s: float
    look_side: Literal["left", "right"]
    orbit: Orbit
    range_axis: ByType[RangeAxis]
    bistatic_reference_m: float | None = None

    def __post_init__(self) -> None:
        if not (self.width > 0 and self.height > 0 and self.row_interval_s > 0):
            raise ValueError("the image's size and the time between its rows must be positive")
        if self.look_side not in ("left", "right"):
            raise ValueError(f"the look side is {self.look_side!r}, not left or right")

    @property
    def side_looking_radar(self) -> bool:
        return True

    def to_pixel(self, lon_lat: Points, height_m: Array | float) -> Points:
        with np.errstate(all="ignore"):
            ground = to_earth_fixed(lon_lat, height_m)
            times_s, slant_m = self._zero_doppler(ground)
            times_s -= self._bistatic_delay_s(slant_m)
            columns = self.range_axis.to_column(slant_m, times_s)
            pixels = np.column_stack([columns + 0.5, times_s / self.row_interval_s + 0.5])
        pixels[~self._within_reach(pixels)] = np.nan
        return pixels

    def to_ground(self, pixels: Points, height_m: Array | float) -> Points:
        with np.errstate(all="ignore"):
            times_s = np.where(self._within_reach(pixels), pixels[:, 1] - 0.5, np.nan) * self.row_interval_s
            slant_m = self.range_axis.to_slant(pixels[:, 0] - 0.5, times_s)
            position, velocity = self.orbit.state(times_s + self._bistatic_delay_s(slant_m))
            # The point lies on a circle about the satellite, square to the velocity: find the look angle.
            outward = _unit(self._towards_swath(position, velocity))
            along = _unit(velocity)
            down = _unit(along * _dot(along, position) - position)
            orbit_radius_m = np.sqrt(_dot(position, position))
            ground_radius_m = orbit_radius_m - to_geodetic(position)[1] + height_m
            cosine = (orbit_radius_m**2 + slant_m**2 - ground_radius_m**2) / (2 * orbit_radius_m * slant_m)
            angle = np.arccos(cosine)
            for _ in range(_ANGLE_STEPS):
                sin, cos = np.sin(angle), np.cos(angle)
                ground = position + slant_m * (cos * down + sin * outward)
                lon_lat, found_m = to_geodetic(ground)
                # The ellipsoid's normal, from the point that lies a metre higher.
                up = to_earth_fixed(lon_lat, found_m + 1) - ground
                angle += (height_m - found_m) / (slant_m * _dot(up, cos * outward - sin * down))
            lon_lat[~((np.abs(found_m - height_m) < _HEIGHT_TOLERANCE_M) & (angle > 0))] = np.nan
        return lon_lat

    def _zero_doppler(self, ground: Array) -> tuple[Array, Array]:
        """Return zero-Doppler times and slant ranges of (3, n) points; NaN where the radar faces away."""
        times_s = np.array([self.orbit.centre_s])
        position, velocity = self.orbit.state(times_s)
        acceleration = np.array(self.orbit.velocity_m_s)[:, 1:2]
        look = ground - position
        # Doppler is so nearly linear in time that its rate at mid-scene serves for every step.
        rate = _dot(velocity, velocity) - _dot(look, acceleration)
        # Range and Doppler are the same for a point and its mirror image across the track.
        on_look_side = (_dot(look, self._towards_swath(position, velocity)) > 0) & (rate > 0)
        times_s = np.where(on_look_side, times_s + _dot(look, velocity) / rate, np.nan)
        for _ in range(_TIME_STEPS):
            position, velocity = self.orbit.state(times_s)
            look = np.subtract(ground, position, out=position)
            step_s = _dot(look, velocity) / rate
            times_s += step_s
        times_s[np.abs(step_s) > self.row_interval_s] = np.nan
        # Range is at its minimum here, so the last small step does not change it.
        return times_s, np.sqrt(_dot(look, look))

    def _towards_swath(self, position: Array, velocity: Array) -> Array:
        right = np.cross(velocity, position, axis=0)
        return right if self.look_side == "right" else -right

    def _bistatic_delay_s(self, slant_m: Array) -> Array | float:
        if self.bistatic_reference_m is None:
            return 0.0
        return (slant_m - self.bistatic_reference_m) / LIGHT_M_S

    def _within_reach(self, pixels: Points) -> Array:
        across = np.abs(pixels[:, 0] - self.width / 2) <= self.width / 2 + _REACH_PX
        return across & (np.abs(pixels[:, 1] - self.height / 2) <= self.height / 2 + _REACH_PX)


def _dot(first: Array, second: Array) -> Array:
    return first[0] * second[0] + first[1] * second[1] + first[2] * second[2]


def _unit(vectors: Array) -> Array:
    return vectors / np.sqrt(_dot(vectors, vectors))
