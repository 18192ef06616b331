"""Opens a STAC item's assets as one scene, with what the item states about their bands."""

from contextlib import suppress
from dataclasses import replace
from importlib.util import find_spec
from itertools import islice
from pathlib import Path

from tilereg.digest import digest
from tilereg.errors import InputError
from tilereg.io.products.sentinel1.layout import CHANNEL_NAME
from tilereg.io.raster.band_files import BandFile
from tilereg.io.raster.bands import Band
from tilereg.io.raster.common_type import common_content
from tilereg.io.raster.meaning import holds_classes
from tilereg.io.raster.opening import open_bands
from tilereg.io.raster.scene import Scene
from tilereg.io.stac.entries import Asset, CatalogueEntry, Selection, StatedBand, names_stac
from tilereg.urls import without_query


def open_assets(entry: CatalogueEntry) -> Scene:
    """Several assets as the bands of one scene, named by their keys. A raw product's get its sensor model."""
    return open_bands(str(entry.label), [_band_file(asset) for asset in entry.assets])


def sentinel1_measurement(location: str, polarisation: str | None) -> str | None:
    """The image that the item of a raw Sentinel-1 product names for a polarisation. None for any other file.

    GDAL opens such an item too, but places it by its bounding box.
    """
    if not (names_stac(location) and find_spec("pystac_client")):
        return None
    from tilereg.io.stac.catalogue import read_catalogue

    with suppress(InputError):
        entries = list(islice(read_catalogue(location, Selection(polarisation=polarisation)), 2))
        if len(entries) == 1 and entries[0].assets:
            image = entries[0].location
            return image if CHANNEL_NAME.fullmatch(Path(without_query(image)).stem) else None
    return None


def as_stated(scene: Scene, asset: Asset) -> Scene:
    """The scene of one asset. A single stated band stands for all that the file has."""
    content, stated = scene.content, asset.bands
    if len(stated) == 1 and len(content.bands) > 1:
        stated = (replace(stated[0], name=None, common_name=None),) * content.bands[-1].index
    elif len(content.bands) == 1 and holds_classes(asset.key, {}):
        stated = (replace(stated[0], name=stated[0].name or asset.key),)
    bands = [
        _as_stated(replace(band, nodata=content.nodata_of(band)), stated[band.index - 1])
        if band.index <= len(stated)
        else replace(band, nodata=content.nodata_of(band))
        for band in content.bands
    ]
    if any(band.nodata is not None for band in stated):
        common = common_content(bands, [content.dtype] * len(bands))
        content = replace(content, bands=common.bands, dtype=common.dtype, nodata=common.nodata)
        fills = [band.nodata for band in bands]
        return replace(scene, content=content, fingerprint=digest(scene.fingerprint, fills))
    own = tuple(replace(band, nodata=old.nodata) for band, old in zip(bands, content.bands, strict=True))
    return replace(scene, content=replace(content, bands=own))


def _as_stated(band: Band, stated: StatedBand) -> Band:
    return replace(
        band,
        name=stated.name or band.name,
        scale=band.scale if stated.scale is None else stated.scale,
        offset=band.offset if stated.offset is None else stated.offset,
        nodata=band.nodata if stated.nodata is None else stated.nodata,
        unit=stated.unit or band.unit,
        tags=band.tags | _tags(stated),
        categorical=band.categorical or holds_classes(stated.name, {}),
    )


def _band_file(asset: Asset) -> BandFile:
    if len({repr(replace(band, name=None, common_name=None)) for band in asset.bands}) > 1:
        raise InputError(
            f"the bands of the asset {asset.key} differ in scale, unit or nodata, so it cannot join others"
        )
    stated = asset.bands[0]
    tags = _tags(stated) if len(asset.bands) == 1 else {}
    return BandFile(
        asset.location, asset.key, stated.scale, stated.offset, stated.nodata, stated.unit, tags=tags
    )


def _tags(stated: StatedBand) -> dict[str, str]:
    return {"common_name": stated.common_name} if stated.common_name else {}
