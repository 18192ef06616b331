"""What a job asks of STAC, and what it gets for each scene. This part needs no extra."""

import re
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import PurePosixPath
from urllib.parse import urlsplit

from rasterio.drivers import raster_driver_extensions

from tilereg.io.remote import answers_with_json, is_http
from tilereg.urls import without_query

Box = tuple[float, float, float, float]
"""West, south, east and north in degrees. West is the greater for a box across the antimeridian."""

_STAC_SUFFIXES = ".json", ".geojson", ".json.gz", ".geojson.gz"
_PRODUCT_SUFFIXES = "zip", "tar", "safe", "xml", "txt", "zarr"
_API_PATH = re.compile(r"/(search|collections/[^/]+(/items(/[^/]+)?)?)/?$")


@dataclass(frozen=True)
class Selection:
    """Which items, and which of their assets."""

    assets: tuple[str, ...] = ()
    asset_setting: str = "asset"
    """The job's key that gives `assets`, for messages."""
    polarisation: str | None = None
    """Chooses among the images of a raw Sentinel-1 product, where no `assets` are named."""
    cloud_asset: str | None = None
    collections: tuple[str, ...] = ()
    dates: tuple[datetime | None, datetime | None] | None = None
    area: Box | None = None
    default_area: Box | None = None
    """Stands in for `area` where a whole API or collection is named."""


@dataclass(frozen=True)
class StatedBand:
    """What an item says about a band. It outranks the file's own tags."""

    name: str | None = None
    common_name: str | None = None
    scale: float | None = None
    offset: float | None = None
    nodata: float | None = None
    unit: str | None = None


@dataclass(frozen=True)
class Asset:
    key: str
    location: str = field(repr=False)
    bands: tuple[StatedBand, ...] = ()


@dataclass(frozen=True)
class CatalogueEntry:
    """One scene's raster, or else why its item has none. `location` is then the item's own."""

    location: str
    label: str | None = None
    acquired: datetime | None = None
    problem: str | None = None
    cloud_mask: str | None = None
    assets: tuple[Asset, ...] = ()
    """Those of an item that hold the scene's bands. `location` is the first one's."""


def is_stac_file(location: str) -> bool:
    """Whether it is a static file, and no endpoint of an API."""
    return without_query(location).lower().endswith(_STAC_SUFFIXES)


def names_stac(location: str) -> bool:
    """Whether it is a static file, or has the path of a search, a collection or an item of an API."""
    in_api = is_http(location) and _API_PATH.search(urlsplit(location).path)
    return is_stac_file(location) or bool(in_api and not _names_raster(location))


def is_stac(location: str) -> bool:
    """An API's root can have any path. Where the name does not tell, the server is asked."""
    return names_stac(location) or (
        is_http(location) and not _names_raster(location) and answers_with_json(location)
    )


def _names_raster(url: str) -> bool:
    suffix = PurePosixPath(urlsplit(url).path).suffix.lower().removeprefix(".")
    return suffix in (*raster_driver_extensions(), *_PRODUCT_SUFFIXES)
