"""Polygons from a vector file: GeoJSON, GeoPackage, a shapefile, or whatever else OGR reads."""

import warnings
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

import numpy as np
import pyproj
import shapely

from tilereg.arrays import Array
from tilereg.errors import InputError
from tilereg.geometry.base import in_degrees
from tilereg.io.text import check_size, read_text

VECTOR_SUFFIXES = (".geojson", ".json", ".gpkg", ".shp", ".fgb", ".kml", ".gml", ".zip")
_LIMIT_BYTES = 2 * 1024**3
_TEXT_LIMIT_BYTES = 256 * 1024**2  # GeoJSON is decoded whole, in memory.
_POLYGON = shapely.GeometryType.POLYGON


@dataclass(frozen=True, eq=False)
class Polygons:
    """One layer: (n,) shapely polygons, and their CRS as WKT."""

    shapes: Array
    crs: str | None


def read_polygons(name: str) -> list[Polygons]:
    """Return one entry for each layer that has any. A file with no features is no error."""
    path = Path(name).expanduser()
    if not path.is_file():
        raise InputError(f"{name} does not exist")
    check_size(path.stat().st_size, _LIMIT_BYTES, name)
    return _read(path.absolute(), name, (path.stat().st_size, path.stat().st_mtime_ns))


@lru_cache(maxsize=4)
def _read(path: Path, name: str, stamp: object) -> list[Polygons]:
    """Cached until the file's `stamp` changes, since a mosaic asks once for each scene."""
    import pyogrio  # It loads a GDAL of its own, which most runs do not need.

    source: Path | bytes = path
    if path.suffix.lower() in (".geojson", ".json"):
        source = read_text(path, _TEXT_LIMIT_BYTES, legacy_encoding="cp1252").encode()
    found = []
    try:
        with warnings.catch_warnings(action="ignore"):
            for layer in range(len(pyogrio.list_layers(source))):
                meta, _, wkb, _ = pyogrio.raw.read(source, layer, columns=[], force_2d=True)
                if wkb is not None:
                    crs = meta["crs"] and pyproj.CRS(meta["crs"]).to_wkt()
                    found.append(Polygons(_single_parts(shapely.from_wkb(wkb, "fix")), crs))
    except (RuntimeError, ValueError, shapely.errors.ShapelyError):
        raise InputError(f"{name} is not a vector file that GDAL reads, or is damaged") from None
    areas = [Polygons(one.shapes[shapely.get_type_id(one.shapes) == _POLYGON], one.crs) for one in found]
    areas = [one for one in areas if len(one.shapes)]
    if not areas and any(len(one.shapes) for one in found):
        raise InputError(f"{name} holds points or lines, but no polygon")
    for one in areas:
        if in_degrees(one.crs) and (np.abs(shapely.total_bounds(one.shapes)) > (360, 90, 360, 90)).any():
            raise InputError(
                f"{name} is declared to be in longitude and latitude, but its coordinates are not"
            )
    return areas


def _single_parts(shapes: Array) -> Array:
    while (shapely.get_type_id(shapes) > _POLYGON).any():
        shapes = shapely.get_parts(shapes)
    return shapes[~(shapely.is_missing(shapes) | shapely.is_empty(shapes))]
