"""What the bands of a block's scenes hold."""

import re
from dataclasses import replace
from pathlib import PurePosixPath

from tilereg.errors import InputError
from tilereg.io.raster.scene import Scene
from tilereg.io.stac.entries import CatalogueEntry

_POLARISATION = re.compile(r"(?<![a-z])(vv|vh|hh|hv)(?![a-z])")
_RADAR_NAME = re.compile(r"(?<![a-z])(s1[a-d]?|sar|sigma0|gamma0|beta0)(?![a-z0-9])")


def is_radar(scene: Scene) -> bool:
    """Whether its type, its bands' names or its own name say so."""
    names = " ".join(
        [PurePosixPath(scene.name).name, *(band.name or "" for band in scene.content.bands)]
    ).lower()
    return scene.content.dtype.kind == "c" or bool(_POLARISATION.search(names) or _RADAR_NAME.search(names))


def as_stated(scene: Scene, entry: CatalogueEntry) -> Scene:
    """The scene with the names, scales, offsets, units and nodata value that its STAC item states."""
    if not entry.assets:
        return scene
    if len(entry.assets) > 1:
        raise InputError(f"{scene.name} is one of several assets, and only one can be taken")
    stated = entry.assets[0].bands
    bands = tuple(
        replace(
            band,
            name=band.name or (own.name if len(stated) == len(scene.content.bands) else None),
            scale=band.scale if own.scale is None else own.scale,
            offset=band.offset if own.offset is None else own.offset,
            unit=own.unit or band.unit,
        )
        for band, own in ((band, stated[min(band.index, len(stated)) - 1]) for band in scene.content.bands)
    )
    return replace(scene, content=replace(scene.content, bands=bands)).with_nodata(stated[0].nodata, "asset")
