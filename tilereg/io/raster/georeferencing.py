"""What a raster file says about its place on the ground."""

import logging
from dataclasses import replace

import numpy as np
from affine import Affine
from rasterio import DatasetReader
from rasterio.control import GroundControlPoint

from tilereg.errors import InputError
from tilereg.geometry.base import WGS84, Geometry, reproject
from tilereg.geometry.gcps import geometry_from_gcps
from tilereg.geometry.grid import Grid, apply_affine
from tilereg.geometry.raw import RawGeometry
from tilereg.geometry.sensors.rpc import Rpc
from tilereg.geometry.terrain import Terrain
from tilereg.io.products.rpc_files import image_rpc
from tilereg.io.raster.variables import read_swath
from tilereg.io.terrain.dem import require_cover

log = logging.getLogger(__name__)

_SAMPLES_PER_SIDE = 7
_AGREEMENT_PX = 1.0


def read_grid(dataset: DatasetReader) -> Grid:
    crs = dataset.crs.to_wkt() if _is_map_projected(dataset) else None
    return Grid(dataset.width, dataset.height, dataset.transform, crs)


def read_geometry(dataset: DatasetReader, name: str) -> Geometry:
    """The geotransform, or else the pixels' latitudes and longitudes, or else the ground control points.

    Beside an RPC, those are only check points.
    """
    grid = read_grid(dataset)
    if (not grid.crs or grid.transform.is_identity) and (swath := read_swath(dataset, name)):
        return swath
    gcps, gcp_crs = dataset.gcps
    if not (grid.transform.is_identity and gcps and gcp_crs) or dataset.tags(ns="RPC"):
        return grid
    return fit_gcps(gcps, replace(grid, transform=Affine.identity(), crs=gcp_crs.to_wkt()), name)


def _is_map_projected(dataset: DatasetReader) -> bool:
    """GDAL gives a raw DIMAP product the CRS of its RPC, with no geotransform."""
    is_raw = dataset.transform.is_identity and (dataset.driver == "DIMAP" or dataset.tags(ns="RPC"))
    return bool(dataset.crs) and not is_raw


def fit_gcps(gcps: list[GroundControlPoint], grid: Grid, name: str) -> Geometry:
    """`grid` has the points' CRS, and a transform from the image's pixels to those that the points count."""
    pixels = apply_affine(~grid.transform, np.array([(gcp.col, gcp.row) for gcp in gcps]))
    ground = np.array([(gcp.x, gcp.y) for gcp in gcps])
    try:
        return geometry_from_gcps(grid.width, grid.height, pixels, ground, grid.crs)
    except ValueError as error:
        raise InputError(f"{name} cannot be placed by its ground control points: {error}") from None


def read_usable_rpc(dataset: DatasetReader) -> Rpc | None:
    """A map-projected image can do without its RPC, so there a damaged one is no error."""
    try:
        return image_rpc(dataset)
    except InputError as error:
        if not _is_map_projected(dataset):
            raise
        log.warning("%s", error)
        return None


def is_ortho_ready(raw: RawGeometry, grid: Grid) -> bool:
    """Whether the grid is the sensor's view of ground at one height, as in "ortho-ready" products.

    If not, the RPC is left over from before the image was projected.
    """
    pixels = grid.extent.lattice(_SAMPLES_PER_SIDE)
    lon_lat = reproject(grid.to_ground(pixels), grid.crs, WGS84)
    low, high = (raw.sensor.to_pixel(lon_lat, height_m) for height_m in raw.height_range_m)
    parallax_px = high - low
    share = np.sum((pixels - low) * parallax_px) / (np.sum(parallax_px**2) or 1)
    residuals_px = low + share * parallax_px - pixels
    return bool(np.abs(parallax_px).max() > _AGREEMENT_PX and np.abs(residuals_px).max() <= _AGREEMENT_PX)


def on_terrain(raw: RawGeometry, terrain: Terrain, name: str) -> RawGeometry:
    """Refuse terrain that misses the scene, and widen the scene's range of heights to the terrain's."""
    require_cover(terrain, raw.outline(), name)
    found_m = terrain.heights(raw.to_ground(raw.extent.lattice(_SAMPLES_PER_SIDE)))
    heights_m = np.r_[raw.height_range_m, found_m]
    height_range_m = float(np.nanmin(heights_m)), float(np.nanmax(heights_m))
    return replace(raw, terrain=terrain, height_range_m=height_range_m)
