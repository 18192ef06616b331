"""The exports: a result's tie points, its shifts, or corrected georeferencing."""

import math
import os
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from affine import Affine

from tilereg.arrays import Array, Points
from tilereg.errors import InputError
from tilereg.geometry.base import Geometry, Link, reproject
from tilereg.geometry.grid import Grid, apply_affine, fit_affine
from tilereg.io.exports.geojson import write_geojson
from tilereg.io.exports.qgis_points import write_qgis_points
from tilereg.io.exports.vrt import Gcps, write_geotiff, write_vrt
from tilereg.io.raster.file import RasterFile
from tilereg.io.raster.scene import Scene
from tilereg.io.results.folder import atomic_output
from tilereg.models.mapping import Model
from tilereg.settings import EXPORT_SUFFIXES
from tilereg.tiling.execution.runner import Runner
from tilereg.workflows.export.shift_field import ShiftField

if TYPE_CHECKING:
    import pandas as pd

KINDS = tuple(EXPORT_SUFFIXES)
# A thin-plate spline costs the cube of its points to solve, and their number for every pixel.
MOST_GCPS, MOST_QGIS_POINTS = 1000, 5000
_WORST_AFFINE_PX = 0.25
_NEGLIGIBLE_PX = 1e-4

Writer = Callable[[Path], None]


def export(
    model: Model,
    tiepoints: "pd.DataFrame",
    moving: Scene | None,
    kind: str,
    path: str | os.PathLike[str],
    overwrite: bool,
    inputs: Iterable[str | os.PathLike[str]] = (),
) -> None:
    """Write one of `KINDS`. Neither the moving image nor any of `inputs` is ever replaced."""
    path = Path(path).expanduser()
    _check_not_an_input(path, moving, inputs)
    match kind:
        case "geojson":
            write = _geojson(model, tiepoints)
        case "points":
            write = _points(model, tiepoints, moving)
        case "gcps":
            write = _gcps(model, tiepoints, moving, path.suffix.lower())
        case "shifts":
            write = partial(ShiftField.of(model).write_cog, runner=Runner(), stage="Writing")
        case "georeferenced":
            write = _georeferenced(model, tiepoints, moving, path.suffix.lower())
        case _:
            raise InputError(f"there is no export {kind!r}; choose from {', '.join(KINDS)}")
    with atomic_output(path, overwrite) as draft:
        write(draft)


def _check_not_an_input(path: Path, moving: Scene | None, inputs: Iterable[str | os.PathLike[str]]) -> None:
    files = list(inputs)
    if moving and moving.file:
        with moving.file.opened() as dataset:
            files += [moving.file.location, *dataset.files]
    for file in map(Path, files):
        if path.is_file() and file.is_file() and path.samefile(file):
            raise InputError(f"the export would replace its own input, {file}")


def _geojson(model: Model, tiepoints: "pd.DataFrame") -> Writer:
    if (crs := model.mapping.grid.crs) is None:
        raise InputError("GeoJSON needs longitude and latitude, and the reference has no CRS; export points")
    lon_lat = reproject(tiepoints[["map_x", "map_y"]].to_numpy(float), crs, "EPSG:4326")
    return partial(write_geojson, lon_lat=lon_lat, properties=tiepoints)


def _points(model: Model, tiepoints: "pd.DataFrame", moving: Scene | None) -> Writer:
    grid, image = model.mapping.grid, moving.geometry if moving else model.mapping.image
    grid_px, moving_px = _kept_points(model, tiepoints)
    rows = thinned(grid_px, MOST_QGIS_POINTS)
    on_map, source = (
        _gis_coordinates(grid).to_ground(grid_px[rows]),
        _gis_coordinates(image).to_ground(moving_px[rows]),
    )
    return partial(write_qgis_points, on_map=on_map, source=source, crs=grid.crs)


def _gcps(model: Model, tiepoints: "pd.DataFrame", moving: Scene | None, suffix: str) -> Writer:
    if suffix != ".vrt":
        raise InputError("GCPs are written as a VRT; name a .vrt file")
    scene, file = _file_of(model, moving)
    grid, grid_px = model.mapping.grid, _kept_points(model, tiepoints)[0]
    grid_px = grid_px[thinned(grid_px, MOST_GCPS)]
    # A spline passes through every point, so it gets the model's positions, without each match's noise.
    gcps = Gcps(model.mapping.to_image(grid_px), _gis_coordinates(grid).to_ground(grid_px), grid.crs)
    return partial(write_vrt, file=file, content=scene.content, placed=gcps)


def _georeferenced(model: Model, tiepoints: "pd.DataFrame", moving: Scene | None, suffix: str) -> Writer:
    if suffix not in (".vrt", ".tif", ".tiff"):
        raise InputError(
            "corrected georeferencing is written as a VRT or a GeoTIFF; name a .vrt or .tif file"
        )
    grid, image = model.mapping.grid, model.mapping.image
    if not isinstance(image, Grid):
        raise InputError(
            "the moving image is a raw scene, which no geotransform can place; use refined_RPC.TXT where "
            "the result has one, or registered.tif"
        )
    scene, file = _file_of(model, moving)
    grid_px = _kept_points(model, tiepoints)[0]
    placed = _one_geotransform(grid, image, grid_px, model.mapping.to_image(grid_px))
    write = write_vrt if suffix == ".vrt" else write_geotiff
    return lambda draft: write(draft, file, scene.content, placed)


def _one_geotransform(grid: Grid, image: Grid, grid_px: Points, moving_px: Points) -> Grid:
    """Place the image so that it pairs these points. The miss counts in the larger of the two images' pixels."""
    larger_px, misses = max(math.sqrt(abs(fit_affine(moving_px, grid_px).determinant)), 1), []
    # The image keeps its own CRS if it can: a change of projection is not affine.
    for base in (image, grid) if image.crs and grid.crs else (grid,):
        base_px = Link(grid, base)(grid_px)
        missed = Link(base, grid)(apply_affine(fit_affine(moving_px, base_px), moving_px)) - grid_px
        misses.append(math.sqrt(np.mean(np.sum(missed**2, axis=1))) / larger_px)
        if misses[-1] <= _WORST_AFFINE_PX:
            transform = _without_rounding_rotation(
                fit_affine(moving_px, _gis_coordinates(base).to_ground(base_px)), image
            )
            return Grid(image.width, image.height, transform, base.crs)
    raise InputError(
        f"one geotransform misses the model by {min(misses):.2f} px RMS at the tie points, and "
        f"{_WORST_AFFINE_PX} is the limit; use registered.tif, export gcps, or register with --model affine"
    )


def _without_rounding_rotation(transform: Affine, image: Grid) -> Affine:
    """Drop a rotation that is only rounding, since many programs refuse a rotated raster."""
    a, b, c, d, e, f = transform[:6]
    turned = abs(b) * image.height > _NEGLIGIBLE_PX * abs(a) or abs(d) * image.width > _NEGLIGIBLE_PX * abs(e)
    return transform if turned else Affine(a, 0, c, 0, e, f)


def _kept_points(model: Model, tiepoints: "pd.DataFrame") -> tuple[Points, Points]:
    """The kept points in pixels of the grid, and as measured in the moving image."""
    kept = tiepoints.loc[tiepoints["status"] == "kept", ["map_x", "map_y", "moving_col", "moving_row"]]
    values = kept.to_numpy(float)
    values = values[np.isfinite(values).all(axis=1)]
    if len(values) < 3:
        raise InputError(f"this export needs 3 kept tie points, and there are {len(values)}")
    return model.mapping.grid.to_pixel(values[:, :2]), values[:, 2:]


def thinned(points: Points, most: int) -> Array:
    """Indexes of at most `most` points: the first in each cell of the finest lattice that allows it."""
    chosen, origin = np.arange(len(points)), points.min(axis=0)
    cell_px = max(np.ptp(points, axis=0).max(), 1) / (4 * math.sqrt(most))
    while len(chosen) > most:
        column, row = ((points - origin) / cell_px).astype(int).T
        firsts = np.full((row.max() + 1, column.max() + 1), len(points))
        np.minimum.at(firsts, (row, column), np.arange(len(points)))
        chosen = firsts[firsts < len(points)]
        cell_px *= max(math.sqrt(len(chosen) / most), 1.02)
    return chosen


def _gis_coordinates(geometry: Geometry) -> Grid:
    """The coordinates in which a GIS shows a raster: (column, −row) where it has no geotransform."""
    if isinstance(geometry, Grid) and not geometry.transform.is_identity:
        return geometry
    return Grid(geometry.extent.width, geometry.extent.height, Affine.scale(1, -1), None)


def _file_of(model: Model, moving: Scene | None) -> tuple[Scene, RasterFile]:
    if moving is None or moving.file is None:
        raise InputError("this export needs the moving image as a file; name it with --moving")
    found, wanted = moving.geometry.extent, model.mapping.image.extent
    if found != wanted:
        raise InputError(
            f"{moving.name} has {found.width} × {found.height} pixels, and the image that was registered "
            f"had {wanted.width} × {wanted.height}"
        )
    return moving, moving.file
