"""Describes a mosaic as a STAC item, and a stack as a collection."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import lru_cache

import numpy as np
import pyproj
import shapely
from shapely.affinity import translate

from tilereg.geometry.base import WGS84, reproject
from tilereg.geometry.grid import Grid

_COG = "image/tiff; application=geotiff; profile=cloud-optimized"
_JSON = "application/json"
_GEOJSON = "application/geo+json"
_ZARR = "application/vnd.zarr; version=2"
_VERSION = "1.1.0"
_PROJECTION = "https://stac-extensions.github.io/projection/v2.0.0/schema.json"


@dataclass(frozen=True)
class DateItem:
    """One date of a stack."""

    name: str
    time: datetime
    path: str
    """Of its item, from the collection's folder."""


def stac_item_json(name: str, grid: Grid, times: Sequence[datetime], raster: str, sources: str) -> str:
    """Return a mosaic's item. `raster` and `sources` name files beside it."""
    period = {"start_datetime": _timestamp(min(times)), "end_datetime": _timestamp(max(times))}
    assets = {"mosaic": _asset(raster, _COG, "data"), "sources": _asset(sources, _COG, "metadata")}
    return _as_json(_item(name, grid, {"datetime": _timestamp(max(times)), **period}, assets))


def stac_date_json(date: DateItem, grid: Grid, raster: str, collection: str, collection_path: str) -> str:
    """Return a date's item. `raster` names a file beside it, and `collection` is the collection's id."""
    item = _item(
        date.name, grid, {"datetime": _timestamp(date.time)}, {"registered": _asset(raster, _COG, "data")}
    )
    href = "../" * date.path.count("/") + collection_path
    links = [{"rel": relation, "href": href, "type": _JSON} for relation in ("root", "parent", "collection")]
    return _as_json(item | {"collection": collection, "links": links})


def stac_collection_json(name: str, grid: Grid, dates: Sequence[DateItem], cube: str | None) -> str:
    """Return a stack's collection: of its dates' items, or else with the Zarr store `cube` as its asset."""
    times = [date.time for date in dates]
    collection: dict[str, object] = {
        "type": "Collection",
        "stac_version": _VERSION,
        "id": name,
        "description": "Dates that tilereg has co-registered on one grid.",
        "license": "other",
        "extent": {
            "spatial": {"bbox": [_bounding_box(_unwrapped_outline(grid))]},
            "temporal": {"interval": [[_timestamp(min(times)), _timestamp(max(times))]]},
        },
        "links": [{"rel": "item", "href": f"./{date.path}", "type": _GEOJSON} for date in dates if not cube],
    }
    return _as_json(collection | ({"assets": {"cube": _asset(cube, _ZARR, "data")}} if cube else {}))


def _item(name: str, grid: Grid, times: dict[str, str], assets: Mapping[str, object]) -> dict[str, object]:
    geometry, box, projection = _place(grid)
    return {
        "type": "Feature",
        "stac_version": _VERSION,
        "stac_extensions": [_PROJECTION],
        "id": name,
        "geometry": geometry,
        "bbox": box,
        "properties": times | projection,
        "links": [],
        "assets": assets,
    }


@lru_cache(1)
def _place(grid: Grid) -> tuple[object, list[float], dict[str, object]]:
    """A grid's GeoJSON geometry, bounding box and projection fields. All dates of a stack share them."""
    crs, outline = pyproj.CRS(grid.crs), _unwrapped_outline(grid)
    authority = crs.to_authority()
    projection: dict[str, object] = {
        "proj:code": ":".join(authority) if authority else None,
        "proj:wkt2": crs.to_wkt(),
        "proj:shape": [grid.height, grid.width],
        "proj:transform": list(grid.transform[:6]),
    }
    return shapely.geometry.mapping(_cut_at_antimeridian(outline)), _bounding_box(outline), projection


def _asset(name: str, media_type: str, role: str) -> dict[str, object]:
    return {"href": f"./{name}", "type": media_type, "roles": [role]}


def _as_json(document: dict[str, object]) -> str:
    return json.dumps(document, indent=1) + "\n"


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
