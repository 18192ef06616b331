"""A north-up map grid for an image that has none of its own, and the size of a pixel on the ground."""

import math

import numpy as np
import pyproj
from affine import Affine

from tilereg.arrays import Points
from tilereg.geometry.base import WGS84, Geometry, reproject
from tilereg.geometry.ellipsoid import to_earth_fixed
from tilereg.geometry.grid import Grid
from tilereg.geometry.raw import RawGeometry
from tilereg.geometry.window import Window

_UTM_LATITUDES = -80, 84


def ground_grid(geometry: Geometry) -> Grid:
    """UTM at the image's centre, or UPS near a pole, with its mean pixel size to two significant digits."""
    crs = _local_crs(*_lon_lat(geometry, np.array([geometry.extent.centre]))[0])
    size = float(f"{pixel_size_m(geometry):.2g}")
    if isinstance(geometry, RawGeometry):
        outline = geometry.outline()
    else:
        outline = _lon_lat(geometry, geometry.extent.outline(16))
    window = Window.around(reproject(outline, WGS84, crs) / (size, -size))
    return Grid(1, 1, Affine.scale(size, -size), crs).part(window)


def pixel_size_m(geometry: Geometry) -> float:
    """The side of a square as large as the central pixel; NaN if the image is not tied to the Earth."""
    if geometry.crs is None:
        return math.nan
    try:
        corners = _lon_lat(geometry, np.add(geometry.extent.centre, [(0, 0), (1, 0), (0, 1)]))
    except pyproj.exceptions.ProjError:
        return math.nan
    origin, across, down = to_earth_fixed(corners, 0.0).T
    return math.sqrt(np.linalg.norm(np.cross(across - origin, down - origin)))


def _lon_lat(geometry: Geometry, pixels: Points) -> Points:
    flat = geometry.level() if isinstance(geometry, RawGeometry) else geometry
    return reproject(flat.to_ground(pixels), flat.crs, WGS84)


def _local_crs(lon: float, lat: float) -> str:
    """EPSG numbers UPS as UTM zone 61."""
    zone = int((lon + 180) // 6) % 60 + 1 if _UTM_LATITUDES[0] <= lat <= _UTM_LATITUDES[1] else 61
    return pyproj.CRS((32600 if lat >= 0 else 32700) + zone).to_wkt()
