"""The squares of one degree in which Copernicus DEM is published, and which of those it lacks are sea.

The data set's readme (https://copernicus-dem-30m.s3.amazonaws.com/readme.html) names a tile by its south-west
corner, and says that the ocean has no tiles and a height of zero.
"""

import math
import re
from collections.abc import Collection, Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import shapely

from tilereg.arrays import Array, Points
from tilereg.geometry.base import near_longitude
from tilereg.geometry.window import Window
from tilereg.io.terrain.height_grid import HeightGrid
from tilereg.urls import redacted

_TILE_NAME = re.compile(r"Copernicus_DSM_(?:COG_)?\d\d_([NS])(\d\d)_00_([EW])(\d{3})_00", re.IGNORECASE)
# A tile ends half a sample short of its cell, in the east and the south. No sample is twice as wide as this.
_SLIVER_DEG = 0.005
_PROBES_A_SIDE = 64
# Copernicus DEM has the sea at exactly 0 m. These leave room for a reef or a sandbank.
_SEA_TOLERANCE_M = 1.0
_LEAST_SHARE_OF_SEA = 0.95


class Cell(NamedTuple):
    west: int
    south: int

    def __str__(self) -> str:
        return f"{self._northing} {self._easting}"

    @property
    def tile_name(self) -> str:
        """The name of its GLO-30 tile, without the suffix."""
        return f"Copernicus_DSM_COG_10_{self._northing}_00_{self._easting}_00_DEM"

    @property
    def _northing(self) -> str:
        return f"{'S' if self.south < 0 else 'N'}{abs(self.south):02d}"

    @property
    def _easting(self) -> str:
        return f"{'W' if self.west < 0 else 'E'}{abs(self.west):03d}"


def cell_of_tile(path: str) -> Cell | None:
    """None for a file that is not named as a tile of Copernicus DEM."""
    if match := _TILE_NAME.match(Path(redacted(path)).name.upper()):
        return Cell(
            int(match[4]) * (-1 if match[3] == "W" else 1), int(match[2]) * (-1 if match[1] == "S" else 1)
        )
    return None


def cells_under(outline_lon_lat: Points, margin_deg: float) -> set[Cell]:
    """The cells that the convex hull of an outline touches, once it is widened by so many degrees of latitude."""
    points = outline_lon_lat[np.isfinite(outline_lon_lat).all(axis=1)]
    if not len(points):
        return set()
    points = near_longitude(points, points[0, 0])
    if np.ptp(points[:, 0]) > 180:  # It goes round a pole, or spans much of the world.
        south, north = points[:, 1].min(), points[:, 1].max()
        points = np.array(
            [(lon, lat) for lon in (-180, 180) for lat in (south, north, 90 * np.sign(south + north))]
        )
    squeeze = np.array([max(math.cos(math.radians(np.abs(points[:, 1]).max())), 0.05), 1])
    widened = shapely.MultiPoint(points * squeeze).convex_hull.buffer(margin_deg)
    area = shapely.transform(widened, lambda xy: xy / squeeze)
    west, south, east, north = map(math.floor, area.bounds)
    lons, lats = np.mgrid[west : east + 1, max(south, -90) : min(north, 89) + 1].reshape(2, -1)
    touched = shapely.intersects(area, shapely.box(lons, lats, lons + 1, lats + 1))
    return set(map(Cell, ((lons[touched] + 180) % 360 - 180).tolist(), lats[touched].tolist()))


def borders_on_sea(cell: Cell, grid: HeightGrid, tiles: Collection[Cell]) -> bool:
    """Whether a cell with no tile can be sea: the nearest edges of the DEM's tiles must lie at sea level.

    Land can lack a tile too, since some countries' tiles are not public, and a user may have left one out.
    """
    probes = Window(0, 0, 1, 1).outline(_PROBES_A_SIDE) + cell
    corners = near_longitude(np.array(sorted(tiles), float), cell.west)[:, None]
    nearest = np.clip(probes, corners + _SLIVER_DEG, corners + 1 - _SLIVER_DEG)
    closest = np.linalg.norm(nearest - probes, axis=2).argmin(axis=0)
    heights_m = grid.sample(nearest[closest, np.arange(len(probes))], fill=False)
    return bool(np.mean(np.abs(heights_m) <= _SEA_TOLERANCE_M) >= _LEAST_SHARE_OF_SEA)


def within_cells(lon_lat: Points, cells: Sequence[tuple[int, int]]) -> Array:
    """Whether each point lies in one of the cells, or in the sliver between one and the next tile."""
    keys = [west % 360 * 1000 + south for west, south in cells]
    found = np.zeros(len(lon_lat), bool)
    if not keys:
        return found
    with np.errstate(invalid="ignore"):
        for lon in lon_lat[:, 0], lon_lat[:, 0] + _SLIVER_DEG:
            for lat in lon_lat[:, 1], lon_lat[:, 1] - _SLIVER_DEG:
                found |= np.isin(np.floor(lon) % 360 * 1000 + np.floor(lat), keys)
    return found


def list_cells(cells: Iterable[Cell], most: int = 12) -> str:
    names = [str(cell) for cell in sorted(cells)]
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")
