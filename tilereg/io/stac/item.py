"""Describes a mosaic as a STAC item."""

import json
from collections.abc import Sequence
from datetime import UTC, datetime

import numpy as np
import pyproj
import shapely
from shapely.affinity import translate

from tilereg.geometry.base import WGS84, reproject
from tilereg.geometry.grid import Grid

_COG = "image/tiff; application=geotiff; profile=cloud-optimized"
_PROJECTION = "https://stac-extensions.github.io/projection/v2.0.0/schema.json"


def stac_item_json(name: str, grid: Grid, times: Sequence[datetime], raster: str, sources: str) -> str:
    """Return the item's JSON. `raster` and `sources` name files beside it."""
    crs = pyproj.CRS(grid.crs)
    outline = _unwrapped_outline(grid)
    authority = crs.to_authority()
    item = {
        "type": "Feature",
        "stac_version": "1.1.0",
        "stac_extensions": [_PROJECTION],
        "id": name,
        "geometry": shapely.geometry.mapping(_cut_at_antimeridian(outline)),
        "bbox": _bounding_box(outline),
        "properties": {
            "datetime": _timestamp(max(times)),
            "start_datetime": _timestamp(min(times)),
            "end_datetime": _timestamp(max(times)),
            "proj:code": ":".join(authority) if authority else None,
            "proj:wkt2": crs.to_wkt(),
            "proj:shape": [grid.height, grid.width],
            "proj:transform": list(grid.transform[:6]),
        },
        "links": [],
        "assets": {
            "mosaic": {"href": f"./{raster}", "type": _COG, "roles": ["data"]},
            "sources": {"href": f"./{sources}", "type": _COG, "roles": ["metadata"]},
        },
    }
    return json.dumps(item, indent=1) + "\n"


def _timestamp(time: datetime) -> str:
    return time.astimezone(UTC).isoformat().replace("+00:00", "Z")


def _unwrapped_outline(grid: Grid) -> shapely.Geometry:
    """The grid's outline in WGS 84 degrees. Its longitudes are continuous, so they may pass ±180."""
    ring = reproject(grid.to_ground(grid.extent.outline(8)), grid.crs, WGS84)
    ring = ring[np.isfinite(ring).all(axis=1)]
    ring = np.r_[ring, ring[:1]]
    ring[:, 0] = np.unwrap(ring[:, 0], period=360)
    if abs(ring[-1, 0] - ring[0, 0]) > 180:  # It goes round a pole.
        pole = np.copysign(90, ring[0, 1])
        ring = np.r_[ring, [(ring[-1, 0], pole), (ring[0, 0], pole)]]
    return shapely.Polygon(ring.round(7)).buffer(0)


def _cut_at_antimeridian(outline: shapely.Geometry) -> shapely.Geometry:
    """GeoJSON wants longitudes within ±180, and rings anticlockwise."""
    world = shapely.box(-180, -90, 180, 90)
    parts = [translate(outline, turn) & world for turn in (-360, 0, 360)]
    return shapely.orient_polygons(shapely.union_all([part for part in parts if part.area]))


def _bounding_box(outline: shapely.Geometry) -> list[float]:
    west, south, east, north = outline.bounds
    if east - west > 359.999:
        return [-180, south, 180, north]
    return [(west + 180) % 360 - 180, south, 180 - (180 - east) % 360, north]
