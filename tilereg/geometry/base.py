"""What every image's geometry offers, and the link between two of them."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any, Protocol

import numpy as np
import pyproj

from tilereg.arrays import Points
from tilereg.geometry.window import Window

WGS84 = pyproj.CRS(4326).to_wkt()


class Geometry(Protocol):
    """Pixels to the ground and back. A position with no answer gives NaN."""

    @property
    def crs(self) -> str | None:
        """The CRS of the ground coordinates, as WKT; None for a plain picture."""

    @property
    def extent(self) -> Window:
        """All of the image's pixels."""

    def to_ground(self, pixels: Points) -> Points: ...

    def to_pixel(self, ground: Points) -> Points: ...

    def to_dict(self) -> dict[str, Any]: ...


@dataclass(frozen=True)
class Link:
    """For a pixel of `source`, where the two geometries alone put the same ground in `target`."""

    source: Geometry
    target: Geometry

    def __call__(self, pixels: Points) -> Points:
        if self.source == self.target:
            return pixels
        ground = reproject(self.source.to_ground(pixels), self.source.crs, self.target.crs)
        return self.target.to_pixel(ground)

    @property
    def inverse(self) -> "Link":
        return Link(self.target, self.source)


def reproject(ground: Points, source_crs: str | None, target_crs: str | None) -> Points:
    """Convert (x, y), or (longitude, latitude), between CRSs. Heights are never touched."""
    if source_crs is None or target_crs is None or source_crs == target_crs:
        return ground
    converted = np.column_stack(transformer(source_crs, target_crs).transform(ground[:, 0], ground[:, 1]))
    converted[~np.isfinite(converted).all(axis=1)] = np.nan
    return converted


def near_longitude(lon_lat: Points, longitude: float) -> Points:
    """Add whole turns to bring longitudes nearest to `longitude`, so that the antimeridian is no step."""
    return lon_lat - np.round((lon_lat[:, :1] - longitude) / 360) * (360, 0)


@lru_cache(maxsize=64)
def transformer(source_crs: str, target_crs: str) -> pyproj.Transformer:
    """Between the horizontal parts alone, so that PROJ never applies a geoid, or silently fails to."""
    source, target = (pyproj.CRS(crs).to_2d() for crs in (source_crs, target_crs))
    return pyproj.Transformer.from_crs(source, target, always_xy=True)


@lru_cache(maxsize=64)
def in_degrees(crs: str | None) -> bool:
    return crs is not None and pyproj.CRS(crs).is_geographic
