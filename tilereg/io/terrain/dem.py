"""Terrain from files: a DEM or a constant height, and the geoid that it stands on."""

import glob
import json
import logging
import warnings
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
from rasterio.errors import NotGeoreferencedWarning
from scipy.spatial import Delaunay

from tilereg.arrays import Array, Points
from tilereg.errors import InputError
from tilereg.geometry.base import near_longitude
from tilereg.geometry.lattice import densify, points_of
from tilereg.geometry.stored import Stored
from tilereg.geometry.terrain import HIGHEST_M, LOWEST_M, ConstantHeight, Terrain
from tilereg.io.terrain.cells import Cell, borders_on_sea, cell_of_tile, list_cells, within_cells
from tilereg.io.terrain.geoid import check_geoid
from tilereg.io.terrain.height_grid import HeightGrid
from tilereg.urls import redacted

log = logging.getLogger(__name__)

_LARGEST_UNDULATION_M = 150  # The geoid is nowhere further than about 110 m from the ellipsoid.
_PROBES_PER_SIDE = 12


@dataclass(frozen=True)
class Dem(Stored):
    """A `Terrain` that is the sum of a DEM (or of `height_m`, if there is none) and a geoid.

    It holds only paths. Each process reads the blocks that it needs, and keeps the latest few.
    """

    name = "dem"
    dem_paths: tuple[str, ...] = field(repr=False)
    geoid_path: str | None = field(default=None, repr=False)
    height_m: float = 0.0
    notes: tuple[str, ...] = ()
    sea_cells: tuple[tuple[int, int], ...] = ()
    """The south-west corners, in whole degrees, of squares that have no tile and lie at sea level."""

    def __post_init__(self) -> None:
        if not self.files:
            raise ValueError("the terrain has no list of files")

    @property
    def files(self) -> dict[str, tuple[str, ...]]:
        """The paths of the "DEM" and of the "geoid", for those that there are."""
        files = {"DEM": self.dem_paths, "geoid": (self.geoid_path or "",)}
        return {role: paths for role, paths in files.items() if any(paths)}

    def heights(self, lon_lat: Points) -> Array:
        if not self.dem_paths:
            return self.height_m + self._undulation(lon_lat)
        heights_m = _height_grid("DEM", *self.dem_paths).sample(lon_lat)
        if self.sea_cells:
            heights_m[np.isnan(heights_m) & within_cells(lon_lat, self.sea_cells)] = 0
        return heights_m + self._undulation(lon_lat)

    def heights_between(self, nodes: Array, step: int, shape: tuple[int, int]) -> Array:
        base_m = (self.height_m + self._undulation(points_of(nodes))).reshape(1, *nodes.shape[1:])
        heights_m = densify(base_m.astype(np.float32), step, *shape)[0]
        if self.dem_paths:
            heights_m += self._dem_between(nodes, step, shape)
        return heights_m

    def _dem_between(self, nodes: Array, step: int, shape: tuple[int, int]) -> Array:
        heights_m = _height_grid("DEM", *self.dem_paths).sample_between(nodes, step, shape)
        at_sea = within_cells(points_of(nodes), self.sea_cells)
        if at_sea.any():
            gaps = np.isnan(heights_m)
            if not at_sea.all():
                gaps[gaps] = within_cells(densify(nodes, step, *shape)[:, gaps].T, self.sea_cells)
            heights_m[gaps] = 0
        return heights_m

    def _undulation(self, lon_lat: Points) -> Array:
        if self.geoid_path is None:
            return np.zeros(len(lon_lat))
        undulation_m = _height_grid("geoid", self.geoid_path).sample(lon_lat)
        if (np.abs(undulation_m) > _LARGEST_UNDULATION_M).any():
            raise InputError(
                f"{self.geoid_path} is not a geoid: it has values beyond ±{_LARGEST_UNDULATION_M} m."
            )
        return undulation_m

    def to_dict(self) -> dict[str, Any]:
        """A DEM with no sea is stored, and so hashed, as in the first release."""
        return redacted(
            {key: value for key, value in super().to_dict().items() if value or key != "sea_cells"}
        )


def open_terrain(
    dem_paths: str | Path | Sequence[str | Path] | None = None,
    geoid_path: str | Path | None = None,
    height_m: float | None = None,
    datum: str | None = None,
) -> Terrain:
    """Return terrain from a DEM's tiles or from a constant height. Only the files' headers are read.

    With a geoid, the DEM or the height is over that geoid; without one, over the ellipsoid. `datum` names
    the geoid that the DEM is known to be over, if its files do not say.
    """
    tiles = _tile_paths(dem_paths or ())
    geoid = _absolute(geoid_path) if geoid_path else None
    if bool(tiles) == (height_m is not None):
        ending = ", not both." if tiles else "."
        raise InputError(f"A raw scene needs either a DEM or a constant height{ending}")
    with warnings.catch_warnings(action="ignore", category=NotGeoreferencedWarning):
        if geoid:
            _height_grid("geoid", geoid)
        if height_m is None:
            return Dem(tiles, geoid, notes=check_geoid(_height_grid("DEM", *tiles).tiles, geoid, datum))
    if not LOWEST_M <= height_m <= HIGHEST_M:
        raise InputError(
            f"The height must be between {LOWEST_M:g} and {HIGHEST_M:g} m, and not {height_m:g}."
        )
    if geoid is None:
        return ConstantHeight(float(height_m))
    note = f"Without a DEM, all ground is taken to lie {height_m:g} m above the geoid in {Path(redacted(geoid)).name}."
    return Dem((), geoid, float(height_m), (note,))


def open_heights(dem: str | Path | Sequence[str | Path]) -> Terrain:
    """Return a DEM's heights as they are stored, over whichever datum. Only differences in them mean anything."""
    tiles = _tile_paths(dem)
    with warnings.catch_warnings(action="ignore", category=NotGeoreferencedWarning):
        _height_grid("DEM", *tiles)
    return Dem(tiles)


def with_sea(dem: Dem, cells: Collection[Cell]) -> Dem:
    """Take those of the cells that Copernicus DEM has no tile for as sea. Any other DEM stays as it is."""
    tiles = set(filter(None, map(cell_of_tile, dem.dem_paths)))
    if not tiles or not all(map(cell_of_tile, dem.dem_paths)):
        return dem
    grid, missing, notes = _height_grid("DEM", *dem.dem_paths), set(cells) - tiles, list(dem.notes)
    sea = {cell for cell in missing if borders_on_sea(cell, grid, tiles)}
    if sea:
        notes.append(
            f"Copernicus DEM has no tile for {list_cells(sea)}, so that ground is taken to be at sea level."
        )
        log.info("%s", notes[-1])
    if land := missing - sea:
        notes.append(
            f"Copernicus DEM has no tile for {list_cells(land)}. That is not sea, since the nearest tile ends on "
            "land, so any ground there has no height and is left out."
        )
        log.warning("%s", notes[-1])
    return replace(dem, sea_cells=tuple(sorted(sea)), notes=tuple(notes))


def require_files(terrain: Terrain) -> None:
    """Refuse a stored terrain whose files have moved."""
    files = terrain.files if isinstance(terrain, Dem) else {}
    missing = [f"the {role} {path}" for role in files for path in files[role] if _file_stamp(path) is None]
    if missing:
        raise InputError(
            f"The model needs {' and '.join(missing)}, which cannot be found. "
            "Put each file back, or correct its path in the model."
        )


def require_cover(terrain: Terrain, footprint_lon_lat: Points, name: str) -> None:
    """Refuse terrain that has no data within the convex hull of a footprint. `name` is for the message."""
    corners = footprint_lon_lat[np.isfinite(footprint_lon_lat).all(axis=1)]
    if not isinstance(terrain, Dem):
        return
    if len(corners) < 3 or np.linalg.matrix_rank(corners - corners[0], tol=1e-9) < 2:
        raise InputError(f"{name} has no footprint on the ground.")

    outline = near_longitude(corners, corners[0, 0])
    hull = Delaunay(outline)
    shares = (np.indices((_PROBES_PER_SIDE,) * 2).reshape(2, -1).T + 0.5) / _PROBES_PER_SIDE
    probes = outline.min(axis=0) + shares * np.ptp(outline, axis=0)
    probes = np.vstack([probes[hull.find_simplex(probes) >= 0], outline.mean(axis=0)])
    for role, paths in terrain.files.items():
        grid = _height_grid(role, *paths)
        if np.isfinite(grid.sample(probes, fill=False)).any():
            continue
        # A small DEM fits between the probes, or overlaps only a corner of the footprint.
        own = np.vstack([tile.to_lon_lat(*(shares * (tile.width, tile.height)).T) for tile in grid.tiles])
        own = own[np.isfinite(own).all(axis=1)]
        in_hull = hull.find_simplex(near_longitude(own, corners[0, 0])) >= 0
        within = np.vstack([own[in_hull], outline])
        if np.isnan(grid.sample(within, fill=False)).all():
            files = paths[0] + (f" and {len(paths) - 1} more" if len(paths) > 1 else "")
            raise InputError(
                f"The {role} ({files}) has no data where {name} lies, at {_describe_bounds(outline)}. "
                f"The {role} spans about {_describe_bounds(own)}."
            )


def terrain_stamps(terrain: Terrain) -> list[object]:
    """Return what changes when the terrain, or one of its files, does. A local file's folder is no part of it."""
    description, paths = json.dumps(terrain.to_dict(), sort_keys=True), terrain_files(terrain)
    for folder in sorted({str(Path(path).parent) for path in paths if not _is_virtual(path)}, reverse=True):
        description = description.replace(json.dumps(folder).strip('"'), "")
    return [description, *map(_file_stamp, paths)]


def terrain_files(terrain: Terrain) -> list[str]:
    return list(filter(None, (*terrain.dem_paths, terrain.geoid_path))) if isinstance(terrain, Dem) else []


def _describe_bounds(lon_lat: Points) -> str:
    (west, south), (east, north) = lon_lat.min(axis=0), lon_lat.max(axis=0)
    return f"longitude {west:.2f} to {east:.2f}, latitude {south:.2f} to {north:.2f}"


def _is_virtual(path: str) -> bool:
    return "://" in path or path.startswith("/vsi")


def _tile_paths(dem: str | Path | Sequence[str | Path]) -> tuple[str, ...]:
    listed = [dem] if isinstance(dem, str | Path) else dem
    return tuple(dict.fromkeys(_absolute(path) for entry in listed for path in _expand_glob(str(entry))))


def _expand_glob(pattern: str) -> list[str]:
    if _file_stamp(pattern) is not None:
        return [pattern]
    return sorted(glob.glob(str(Path(pattern).expanduser()))) or [pattern]  # noqa: PTH207


def _absolute(path: str | Path) -> str:
    return str(path) if _is_virtual(str(path)) else str(Path(path).expanduser().resolve())


def _file_stamp(path: str) -> tuple[int, int] | None:
    """Return what tells a file from an earlier one of the same name, or None if it is missing."""
    if _is_virtual(path):
        return 0, 0
    try:
        status = Path(path).stat()
    except OSError:
        return None
    return status.st_mtime_ns, status.st_size


def _height_grid(role: str, *paths: str) -> HeightGrid:
    stamps = tuple(map(_file_stamp, paths))
    if None in stamps:
        raise InputError(f"The {role} {paths[stamps.index(None)]} cannot be found.")
    return _shared_grid(paths, stamps)


@lru_cache(maxsize=8)
def _shared_grid(paths: tuple[str, ...], stamps: object) -> HeightGrid:
    """Share blocks between tasks, each of which gets its own copy of the `Dem`."""
    return HeightGrid(paths)
