"""Turns a STAC item into a scene's entry: its rasters, its time, and what it states about their bands."""

import re
from collections.abc import Mapping
from itertools import zip_longest
from pathlib import PurePosixPath
from typing import Any

import pystac

from tilereg.io.products.sentinel1.layout import CHANNEL_NAME
from tilereg.io.stac.entries import Asset, CatalogueEntry, Selection, StatedBand
from tilereg.io.stac.links import Base
from tilereg.io.times import in_utc
from tilereg.urls import redacted, without_query

MALFORMED = AttributeError, KeyError, IndexError, TypeError, ValueError, OverflowError
"""What reading a document of the wrong shape can raise."""

_RASTER_TYPES = "image/tiff", "image/jp2", "image/vnd.stac.geotiff", "image/x.geotiff"
_RASTER_SUFFIXES = ".tif", ".tiff", ".jp2", ".vrt", ".zip"
_BAND_LISTS = "eo:bands", "raster:bands", "bands"  # STAC 1.1 has the last in place of the other two.
_BAND_FIELDS = "raster:scale", "raster:offset", "nodata", "unit"
_POLARISATION = re.compile("vv|vh|hh|hv", re.IGNORECASE)


def entry_of(content: Any, found_at: str, embedded: bool, selection: Selection) -> CatalogueEntry:
    """`content` is an item's JSON. One that cannot be used gives an entry with a problem."""
    label = str(content["id"]) if isinstance(content, dict) and "id" in content else None
    try:
        base, item = Base.of(content, found_at, embedded), pystac.Item.from_dict(content, migrate=False)
        assets = tuple(
            Asset(key, base.resolve(item.assets[key].href), _stated_bands(key, item))
            for key in _chosen_keys(item.assets, selection)
        )
        clouds = selection.cloud_asset and _key_of(selection.cloud_asset, item.assets)
        time = item.datetime or item.common_metadata.end_datetime
        return CatalogueEntry(
            assets[0].location,
            label,
            in_utc(time) if time else None,
            cloud_mask=base.resolve(item.assets[clouds].href) if clouds else None,
            assets=assets,
        )
    except (pystac.STACError, pystac.STACTypeError, *MALFORMED) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error)[:300]
        problem = redacted(f"the item {label!r} in {found_at} cannot be used: {cause}")
        return CatalogueEntry(found_at, label, problem=problem)


def _chosen_keys(assets: Mapping[str, pystac.Asset], selection: Selection) -> list[str]:
    """The assets asked for, or else a raw Sentinel-1 image, the only raster, or the only one with the role of data."""
    if not assets:
        raise ValueError("it has no asset")
    advice = f"set {selection.asset_setting} to one of {', '.join(assets)}"
    if selection.assets:
        keys = {name: _key_of(name, assets) for name in selection.assets}
        if missing := [name for name, key in keys.items() if key is None]:
            raise ValueError(f"it has no asset {missing[0]!r}; {advice}")
        return list(filter(None, keys.values()))
    clouds = selection.cloud_asset and _key_of(selection.cloud_asset, assets)
    rasters = [key for key, asset in assets.items() if _is_raster(asset) and key != clouds]
    if channels := _sentinel1_channels({key: assets[key] for key in rasters}):
        # The product's reader finds the other channels, and says so where it lacks the one asked for.
        return [
            next(
                channels[name] for name in (selection.polarisation, "vv", "hh", *channels) if name in channels
            )
        ]
    found = [key for key in rasters if "data" in (assets[key].roles or ())] or rasters
    if len(found) != 1:
        raise ValueError(advice)
    return found


def _sentinel1_channels(rasters: Mapping[str, pystac.Asset]) -> dict[str, str]:
    """The key of each polarisation, in lower case, whose file is named as a raw product's image."""
    stems = {key: PurePosixPath(without_query(asset.href)).stem for key, asset in rasters.items()}
    return {
        match["polarisation"].lower(): key
        for key, stem in stems.items()
        if (match := CHANNEL_NAME.fullmatch(stem))
    }


def _key_of(name: str, assets: Mapping[str, pystac.Asset]) -> str | None:
    """Catalogues differ in letter case, and in whether a key is a band's name or its common name."""
    if name in assets:
        return name
    found = [key for key in assets if key.lower() == name.lower()]
    for key, asset in assets.items():
        bands = _band_fields(asset.extra_fields)
        names = [bands[0].get(field) for field in ("name", "common_name")] if len(bands) == 1 else []
        if not found and name.lower() in [str(one).lower() for one in names if one]:
            found.append(key)
    return next(iter(found), None)


def _is_raster(asset: pystac.Asset) -> bool:
    by_type = (asset.media_type or "").startswith(_RASTER_TYPES)
    return by_type or without_query(asset.href).lower().endswith(_RASTER_SUFFIXES)


def _stated_bands(key: str, item: pystac.Item) -> tuple[StatedBand, ...]:
    """A band inherits from its asset, and that from the item. One entry may thus stand for all bands."""
    fields = item.assets[key].extra_fields
    inherited = {
        name.removeprefix("raster:"): value
        for name in _BAND_FIELDS
        if (value := fields.get(name, item.properties.get(name))) is not None
    }
    bands = [inherited | band for band in _band_fields(fields)] or [inherited]
    if len(bands) == 1 and _POLARISATION.fullmatch(key):
        bands[0].setdefault("name", key.upper())
    return tuple(
        StatedBand(
            **{name: str(band[name]) for name in ("name", "common_name", "unit") if band.get(name)},  # type: ignore[arg-type]
            **{
                name: float(band[name])
                for name in ("scale", "offset", "nodata")
                if band.get(name) is not None
            },  # type: ignore[arg-type]
        )
        for band in bands
    )


def _band_fields(fields: Mapping[str, Any]) -> list[dict[str, Any]]:
    """Each band's fields from all lists, without their extensions' prefixes."""
    lists = [fields.get(name) or [] for name in _BAND_LISTS]
    return [
        {
            name.rpartition(":")[2]: value
            for part in parts
            if isinstance(part, dict)
            for name, value in part.items()
        }
        for parts in zip_longest(*lists)
    ]
