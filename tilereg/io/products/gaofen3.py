"""Gaofen-3 Level-1 products: a `.meta.xml`, and for each polarisation a TIFF and perhaps an RPC."""

import logging
import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from tilereg.errors import InputError
from tilereg.geometry.sensors import Sensor
from tilereg.geometry.sensors.orbit import Orbit
from tilereg.geometry.sensors.range_axis import SlantRange
from tilereg.geometry.sensors.range_doppler import RangeDoppler
from tilereg.io.products.product import (
    TIFF_SUFFIXES,
    Product,
    building_from,
    check_raster,
    choose_polarisation,
    files_in,
    heights_about,
)
from tilereg.io.products.rpc_files import find_rpc_sidecar, read_rpc
from tilereg.io.products.safe_xml import Node, read_xml

log = logging.getLogger(__name__)

# The files of one product differ only in the polarisation, which is the last field but one.
_NAME = re.compile(
    r"(?P<scene>GF3.*)_(?P<polarisation>[A-Z]+)_(?P<serial>L\d+)(?P<ending>\.meta\.xml|\.tiff?|\.rp[bc])",
    re.IGNORECASE,
)
# Single-polarisation modes are named after the antenna as well.
_CHANNELS = {"DH": "HH", "DV": "VV"}
# Annotated corners are rough. Beyond this share of the image, though, the pixels are laid out otherwise.
_CORNER_TOLERANCE = 0.05


def read(path: Path, polarisation: str | None) -> Product | None:
    """Read a product's folder, its .meta.xml or one of its images."""
    metadata = _find_metadata(path)
    if metadata is None:
        return None
    annotation = read_xml(metadata)
    is_image = path.suffix.lower() in TIFF_SUFFIXES
    level = annotation.text("productinfo/productLevel").upper().removeprefix("L")
    if not level.startswith("1"):
        if is_image:
            return None
        raise InputError(
            f"{path} is a Gaofen-3 Level-{level} product, which is already geocoded. "
            "It has no sensor model to use: give its GeoTIFF as an ordinary image."
        )

    images = _by_channel(metadata, TIFF_SUFFIXES)
    offered = images or _by_channel(metadata, (".rpc", ".rpb")) or {_channel(metadata): metadata}
    chosen = choose_polarisation(str(path), polarisation, [_channel(path)] if is_image else offered)
    raster = str(images[chosen]) if images else None
    width, height = annotation.count("imageinfo/width"), annotation.count("imageinfo/height")
    ground_m = annotation.number("processinfo/DEM")
    sensor, note = _sensor(annotation, find_rpc_sidecar(offered[chosen]))
    log.info(note)
    return Product(
        name=metadata.name[: -len(".meta.xml")],
        description=f"Gaofen-3 {annotation.text('sensor/imagingMode')} Level {level}, {chosen}",
        polarisation=chosen,
        sensor=sensor,
        width=width,
        height=height,
        raster=raster,
        height_range_m=heights_about(ground_m - 500, ground_m + 500),
        typical_height_m=ground_m,
        iq_bands=raster is not None and check_raster(raster, width, height) == 2,
        notes=(note,),
    )


def range_doppler(annotation: Node) -> RangeDoppler:
    """Return the slant-range geometry that an annotation describes, whatever the product's level."""
    start = annotation.time("imageinfo/imagingTime/start")
    width, height = annotation.count("imageinfo/width"), annotation.count("imageinfo/height")
    rate_hz, side = annotation.number("imageinfo/eqvPRF"), annotation.text("sensor/lookDirection").upper()
    if rate_hz <= 0 or side not in ("L", "R"):
        raise annotation.damaged("<eqvPRF> must be positive, and <lookDirection> L or R")
    fields = (f"{axis}{part}" for part in ("Position", "Velocity") for axis in "xyz")
    states = annotation.table("GPS/GPSParam", *fields)
    near_m, sampling_mhz = annotation.number("imageinfo/nearRange"), annotation.number("imageinfo/eqvFs")
    with building_from(annotation):
        orbit = Orbit.fit(
            annotation.seconds_since(start, "GPS/GPSParam", "TimeStamp"), states, height / rate_hz
        )
        axis = SlantRange.sampled_at(near_m, sampling_mhz * 1e6)
        return RangeDoppler(width, height, 1 / rate_hz, "left" if side == "L" else "right", orbit, axis)


def _sensor(annotation: Node, rpc_file: Path | None) -> tuple[Sensor, str]:
    # Real products are known to have wrong times in their annotation, so the vendor's RPC comes first.
    if rpc_file:
        rpc = replace(read_rpc(rpc_file), side_looking_radar=True)
        return rpc, f"The geometry is the vendor's RPC, from {rpc_file.name}."
    sensor = range_doppler(annotation)
    size = np.array([sensor.width, sensor.height])
    corners = annotation.table("imageinfo/corner/*", "longitude", "latitude")
    pixels = sensor.to_pixel(corners, annotation.number("processinfo/DEM"))
    miss_px = np.minimum(np.abs(pixels), np.abs(pixels - size))
    if not (miss_px <= _CORNER_TOLERANCE * size).all():
        raise InputError(
            f"The orbit and timing in {annotation.source} do not reproduce its own corners. "
            "Put the product's .rpc file beside the image."
        )
    return sensor, (
        "There is no .rpc file, so the geometry comes from the orbit and timing, which has not been verified "
        f"on real Gaofen-3 Level-1 pixels. It meets the annotated corners within {miss_px.max():.1f} px."
    )


def _find_metadata(path: Path) -> Path | None:
    if path.is_dir():
        found = [file for file in files_in(path) if _ending(file) == ".meta.xml"]
        if len(found) > 1:
            raise InputError(f"{path} holds several Gaofen-3 products. Name the .meta.xml of one of them.")
        return found[0] if found else None
    if _ending(path) in TIFF_SUFFIXES:
        return next(iter(_by_channel(path, (".meta.xml",)).values()), None)
    return path if _ending(path) == ".meta.xml" else None


def _fields(path: Path, *names: str) -> list[str]:
    match = _NAME.fullmatch(path.name)
    return [match[name].upper() if match else "" for name in names]


def _ending(path: Path) -> str:
    return _fields(path, "ending")[0].lower()


def _channel(path: Path) -> str:
    (channel,) = _fields(path, "polarisation")
    return _CHANNELS.get(channel, channel)


def _by_channel(member: Path, endings: tuple[str, ...]) -> dict[str, Path]:
    """Return the files with these endings in the product that `member` belongs to."""
    product = _fields(member, "scene", "serial")
    return {
        _channel(path): path
        for path in files_in(member.parent)
        if _ending(path) in endings and _fields(path, "scene", "serial") == product
    }
