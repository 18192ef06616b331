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


def item_text(name: str, grid: Grid, times: Sequence[datetime], raster: str, sources: str) -> str:
    """`raster` and `sources` name files beside the item."""
    crs, (geometry, box) = pyproj.CRS(grid.crs), _outline(grid)
    start, end = (
        time.astimezone(UTC).isoformat().replace("+00:00", "Z") for time in (min(times), max(times))
    )
    authority = crs.to_authority()
    item = {
        "type": "Feature",
        "stac_version": "1.1.0",
        "stac_extensions": [_PROJECTION],
        "id": name,
        "geometry": shapely.geometry.mapping(geometry),
        "bbox": box,
        "properties": {
            "datetime": end,
            "start_datetime": start,
            "end_datetime": end,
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


def _outline(grid: Grid) -> tuple[shapely.Geometry, list[float]]:
    """GeoJSON wants rings anticlockwise, and cut at the antimeridian."""
    ring = reproject(grid.to_ground(grid.extent.outline(8)), grid.crs, WGS84)
    ring = ring[np.isfinite(ring).all(axis=1)]
    ring = np.r_[ring, ring[:1]]
    ring[:, 0] = np.unwrap(ring[:, 0], period=360)
    if abs(ring[-1, 0] - ring[0, 0]) > 180:  # It goes round a pole.
        pole = np.copysign(90, ring[0, 1])
        ring = np.r_[ring, [(ring[-1, 0], pole), (ring[0, 0], pole)]]
    whole, world = shapely.Polygon(ring.round(7)).buffer(0), shapely.box(-180, -90, 180, 90)
    parts = [part for turn in (-360, 0, 360) if (part := translate(whole, turn) & world).area]
    west, south, east, north = whole.bounds
    west, east = (
        (-180, 180) if east - west > 359.999 else ((west + 180) % 360 - 180, 180 - (180 - east) % 360)
    )
    polygons = [shapely.geometry.polygon.orient(one) for one in shapely.get_parts(shapely.union_all(parts))]
    return polygons[0] if len(polygons) == 1 else shapely.MultiPolygon(polygons), [west, south, east, north]
