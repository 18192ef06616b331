"""The heights that the settings name, opened or downloaded for the ground under each scene."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path
from typing import Self

import numpy as np

from tilereg.arrays import Points
from tilereg.errors import InputError
from tilereg.geometry.base import WGS84, Geometry, in_degrees, near_longitude, reproject
from tilereg.geometry.raw import RawGeometry
from tilereg.geometry.terrain import ConstantHeight, Terrain
from tilereg.geometry.window import Window
from tilereg.io.terrain.cells import Cell, cells_under, list_cells
from tilereg.io.terrain.dem import Dem, open_heights, open_terrain, with_sea
from tilereg.io.terrain.download import Downloads, Progress, default_cache
from tilereg.settings import DEM_URL, GEOID_URL, Settings
from tilereg.urls import redacted

_MARGIN_DEG = 0.03  # About 3 km, for a scene's misplacement.
_MOST_TILES = 500  # Enough for a Sentinel-1 EW scene near a pole.
_OUTLINE_POINTS = 32


class TerrainError(InputError):
    """The heights cannot be had, whichever the scene."""


@dataclass(frozen=True)
class TerrainSource:
    """Nothing is downloaded until a scene asks for it. `name` is that scene's, for messages."""

    settings: Settings
    downloads: Downloads | None
    given: Terrain | None
    """The DEM or the height that the user gives, before any geoid."""
    open_given: Callable[[], Terrain]
    """The same over the ellipsoid. It is opened once, and only for a raw scene, since it may call for a geoid."""
    cells: frozenset[Cell] | None = None
    """The only ground that is of interest, if that is known."""

    @classmethod
    def of(cls, settings: Settings, progress: Progress | None = None, offline: bool = False) -> Self | None:
        """None if the settings give no heights. `offline`, level ground stands in for what is not yet cached."""
        if not settings.dem and settings.height is None:
            return None
        open_given = cache(partial(open_terrain, settings.dem, settings.geoid, settings.height))
        if not settings.downloads_dem:
            return cls(
                settings, None, open_heights(settings.dem) if settings.dem else open_given(), open_given
            )
        folder = Path(settings.dem_cache).expanduser() if settings.dem_cache else default_cache()
        urls = settings.dem_url or DEM_URL, settings.geoid_url or GEOID_URL
        return cls(settings, Downloads(folder, *urls, progress, offline), None, open_given)

    def within(self, outline: Points, crs: str | None) -> Self:
        """Confine the source to the box around an outline, as an output is, if that has a CRS."""
        outline = outline[np.isfinite(outline).all(axis=1)]
        if crs is None or not len(outline):
            return self
        outline = near_longitude(outline, outline[0, 0]) if in_degrees(crs) else outline
        box = outline.min(axis=0) + np.ptp(outline, axis=0) * Window(0, 0, 1, 1).outline(_OUTLINE_POINTS)
        cells = cells_under(reproject(box, crs, WGS84), _MARGIN_DEG)
        return replace(self, cells=frozenset(cells)) if cells else self

    def terrain_under(self, geometry: Geometry, name: str) -> Terrain:
        """Heights over the ellipsoid, as a sensor model needs them."""
        settings, cells = self.settings, self._cells(geometry)
        if self.downloads is None:
            with _as_terrain_errors():
                return self._with_sea(self.open_given(), cells)
        tiles = self._tiles(self.downloads, cells, name)
        with _as_terrain_errors():
            geoid = tiles and (settings.geoid or self.downloads.geoid())
            return (
                self._with_sea(open_terrain(tiles, geoid, datum="EGM2008"), cells)
                if geoid
                else ConstantHeight(0)
            )

    def heights_under(self, geometry: Geometry, name: str) -> Terrain:
        """Heights as they are stored, which need no geoid. Only differences in them mean anything."""
        cells, heights = self._cells(geometry), self.given
        if self.downloads and (tiles := self._tiles(self.downloads, cells, name)):
            heights = open_heights(tiles)
        return self._with_sea(heights, cells) if heights else ConstantHeight(0)

    def _cells(self, geometry: Geometry) -> set[Cell]:
        if geometry.crs is None:
            return set()
        cells = cells_under(reproject(ground_outline(geometry), geometry.crs, WGS84), _MARGIN_DEG)
        return cells if self.cells is None else cells & self.cells

    def _tiles(self, downloads: Downloads, cells: set[Cell], name: str) -> list[Path]:
        """Nothing for a scene that is of no interest, or whose tiles are not cached while offline."""
        if len(cells) > _MOST_TILES:
            raise InputError(
                f"{name} needs {len(cells):,} tiles of Copernicus DEM, and the limit is {_MOST_TILES}"
            )
        with _as_terrain_errors():
            tiles = downloads.tiles(cells)
        if cells and not tiles and not downloads.offline:
            raise InputError(
                f"{redacted(downloads.dem_url)} has no tile where {name} lies ({list_cells(cells)}). Either all of "
                "that is sea, or the setting dem_url is wrong."
            )
        return tiles

    def _with_sea(self, terrain: Terrain, cells: set[Cell]) -> Terrain:
        if not isinstance(terrain, Dem):
            return terrain
        dem = with_sea(terrain, cells)
        if self.downloads:
            self.downloads.remember_sea([Cell(*cell) for cell in dem.sea_cells])
        return dem


def ground_outline(geometry: Geometry) -> Points:
    """Points around the ground that an image can show, in its CRS."""
    if isinstance(geometry, RawGeometry):
        return geometry.outline()
    return geometry.to_ground(geometry.extent.outline(_OUTLINE_POINTS))


@contextmanager
def _as_terrain_errors() -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise TerrainError(str(error)) from None
