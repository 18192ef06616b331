"""Geodetic and Earth-fixed coordinates on WGS 84."""

import numpy as np

from tilereg.arrays import Array, Points

_EQUATOR_M = 6_378_137.0
_POLE_M = _EQUATOR_M * (1 - 1 / 298.257223563)
_ECCENTRICITY_2 = 1 - (_POLE_M / _EQUATOR_M) ** 2


def wrap_degrees(angle: Array) -> Array:
    """Bring angles into [-180, 180]. Those already there keep every bit."""
    return angle - 360 * np.rint(angle / 360)


def to_earth_fixed(lon_lat: Points, height_m: Array | float) -> Array:
    """Return (3, n) Earth-centred, Earth-fixed metres."""
    lon, lat = np.radians(lon_lat[:, 0]), np.radians(lon_lat[:, 1])
    sin_lat = np.sin(lat)
    normal_m = _EQUATOR_M / np.sqrt(1 - _ECCENTRICITY_2 * sin_lat**2)
    from_axis_m = (normal_m + height_m) * np.cos(lat)
    z_m = (normal_m * (1 - _ECCENTRICITY_2) + height_m) * sin_lat
    return np.stack([from_axis_m * np.cos(lon), from_axis_m * np.sin(lon), z_m])


def to_geodetic(earth_fixed_m: Array) -> tuple[Points, Array]:
    """Return longitude and latitude, and heights, of (3, n) points.

    This is one step of Bowring's iteration, which is ample for points on the ground.
    """
    x, y, z = earth_fixed_m
    from_axis_m = np.hypot(x, y)
    reduced = np.arctan2(z * _EQUATOR_M, from_axis_m * _POLE_M)
    sin, cos = np.sin(reduced), np.cos(reduced)
    lat = np.arctan2(
        z + _ECCENTRICITY_2 * _EQUATOR_M**2 / _POLE_M * sin * sin * sin,
        from_axis_m - _ECCENTRICITY_2 * _EQUATOR_M * cos * cos * cos,
    )
    sin, cos = np.sin(lat), np.cos(lat)
    height_m = from_axis_m * cos + z * sin - _EQUATOR_M * np.sqrt(1 - _ECCENTRICITY_2 * sin**2)
    return np.degrees(np.column_stack([np.arctan2(y, x), lat])), height_m
