"""What a raster file says about its place on the ground."""

import logging
from dataclasses import replace

import numpy as np
from rasterio import DatasetReader

from tilereg.errors import InputError
from tilereg.geometry.base import WGS84, Geometry, reproject
from tilereg.geometry.gcps import geometry_from_gcps
from tilereg.geometry.grid import Grid
from tilereg.geometry.raw import RawGeometry
from tilereg.geometry.sensors.rpc import Rpc
from tilereg.geometry.terrain import Terrain
from tilereg.io.products.rpc_files import image_rpc
from tilereg.io.terrain.dem import require_cover

log = logging.getLogger(__name__)

_PROBES = 7
_AGREEMENT_PX = 1.0


def stated_geometry(dataset: DatasetReader, name: str) -> Geometry:
    """The geotransform, or else the ground control points. Beside an RPC, those are only check points."""
    grid = Grid(
        dataset.width, dataset.height, dataset.transform, dataset.crs.to_wkt() if dataset.crs else None
    )
    points, crs = dataset.gcps
    if not (grid.transform.is_identity and points and crs) or dataset.tags(ns="RPC"):
        return grid
    pixels, ground = np.array([[(one.col, one.row), (one.x, one.y)] for one in points]).swapaxes(0, 1)
    try:
        return geometry_from_gcps(grid.width, grid.height, pixels, ground, crs.to_wkt())
    except ValueError as error:
        raise InputError(f"{name} cannot be placed by its ground control points: {error}") from None


def usable_rpc(dataset: DatasetReader) -> Rpc | None:
    """A map-projected image can do without its RPC, so there a damaged one is no error."""
    try:
        return image_rpc(dataset)
    except InputError as error:
        if not dataset.crs:
            raise
        log.warning("%s", error)
        return None


def agrees_with(raw: RawGeometry, grid: Grid) -> bool:
    """Whether the grid is the sensor's view of ground at one height, as in "ortho-ready" products.

    If not, the RPC is left over from before the image was projected.
    """
    pixels = grid.extent.lattice(_PROBES)
    lon_lat = reproject(grid.to_ground(pixels), grid.crs, WGS84)
    low, high = (raw.sensor.to_pixel(lon_lat, height_m) for height_m in raw.height_range_m)
    lean = high - low
    share = np.sum((pixels - low) * lean) / (np.sum(lean**2) or 1)
    return bool(
        np.abs(lean).max() > _AGREEMENT_PX and np.abs(low + share * lean - pixels).max() <= _AGREEMENT_PX
    )


def on_terrain(raw: RawGeometry, terrain: Terrain, name: str) -> RawGeometry:
    """Refuse terrain that misses the scene, and widen the scene's range of heights to the terrain's."""
    require_cover(terrain, raw.outline(), name)
    found_m = terrain.heights(raw.to_ground(raw.extent.lattice(_PROBES)))
    heights_m = np.r_[raw.height_range_m, found_m]
    return replace(
        raw, terrain=terrain, height_range_m=(float(np.nanmin(heights_m)), float(np.nanmax(heights_m)))
    )
