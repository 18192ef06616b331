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
from tilereg.io.products import common
from tilereg.io.products.archive import files_in
from tilereg.io.products.common import ALL, TIFF_SUFFIXES, Product
from tilereg.io.products.rpc_files import find_rpc_sidecar, read_rpc
from tilereg.io.products.safe_xml import Node, read_xml

log = logging.getLogger(__name__)

# The files of one product differ only in the polarisation, which is the last field but one. Some modes
# number their images as strips.
_NAME = re.compile(
    r"(?P<scene>GF3.*)_(?P<polarisation>[A-Z]+)_(?P<serial>L\d+)(?P<strip>(?:_Strip_\d+)?)"
    r"(?P<ending>\.meta\.xml|\.tiff?|\.rp[bc])",
    re.IGNORECASE,
)
# Single-polarisation modes are named after the antenna as well.
_CHANNELS = {"DH": "HH", "DV": "VV"}
# Annotated corners are rough. Beyond this share of the image, though, the pixels are laid out otherwise.
_CORNER_TOLERANCE = 0.05


def read(path: Path, polarisation: str | None) -> list[Product]:
    """Read a product's folder, its .meta.xml or one of its images."""
    metadata = _find_metadata(path)
    if metadata is None:
        return []
    annotation = read_xml(metadata)
    is_image = path.suffix.lower() in TIFF_SUFFIXES
    level = _level(annotation)
    if not level.startswith("1"):
        if is_image:
            return []
        raise InputError(
            f"{path} is a Gaofen-3 Level-{level} product, which is already geocoded. "
            "It has no sensor model to use: give its GeoTIFF as an ordinary image."
        )

    images = _by_channel(metadata, TIFF_SUFFIXES)
    if len({_name_part(file, "strip") for file in _members(metadata, TIFF_SUFFIXES)}) > 1:
        if is_image and find_rpc_sidecar(path):
            return []  # With an RPC of its own, a strip is an ordinary raw image.
        raise InputError(
            f"{path} is a Gaofen-3 product in several strips, which its annotation does not place. "
            "Name one strip's TIFF, with that strip's .rpc beside it."
        )
    rpc_files = _by_channel(metadata, (".rpc", ".rpb"))
    offered = images or rpc_files or {_channel(metadata): metadata}
    named = [_channel(path)] if is_image and polarisation != ALL else offered
    return [
        _product(metadata, annotation, chosen, images.get(chosen), rpc_files.get(chosen))
        for chosen in common.choose_polarisations(str(path), polarisation, named)
    ]


def _product(
    metadata: Path, annotation: Node, chosen: str, image: Path | None, rpc_file: Path | None
) -> Product:
    raster, level = str(image) if image else None, _level(annotation)
    width, height = annotation.count("imageinfo/width"), annotation.count("imageinfo/height")
    ground_m = annotation.number("processinfo/DEM")
    sensor, note = _sensor(annotation, rpc_file or (find_rpc_sidecar(image) if image else None))
    log.info(note)
    return Product(
        name=metadata.name[: -len(".meta.xml")],
        description=f"Gaofen-3 {annotation.text('sensor/imagingMode')} Level {level}, {chosen}",
        polarisation=chosen,
        sensor=sensor,
        width=width,
        height=height,
        raster=raster,
        height_range_m=common.widen_heights(ground_m - 500, ground_m + 500),
        typical_height_m=ground_m,
        iq_bands=raster is not None and common.check_raster(raster, width, height) == 2,
        notes=(note,),
    )


def _level(annotation: Node) -> str:
    return annotation.text("productinfo/productLevel").upper().removeprefix("L")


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
    with annotation.translate_errors():
        times_s = annotation.seconds_since(start, "GPS/GPSParam", "TimeStamp")
        orbit = Orbit.fit(times_s, states, height / rate_hz)
        axis = SlantRange.sampled_at(near_m, sampling_mhz * 1e6)
        return RangeDoppler(width, height, 1 / rate_hz, "left" if side == "L" else "right", orbit, axis)


def _sensor(annotation: Node, rpc_file: Path | None) -> tuple[Sensor, str]:
    """Return the sensor model, and a note for the report on where it comes from."""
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


def _name_part(path: Path, group: str) -> str:
    """A group of `_NAME` in upper case, or "" for a file that is not Gaofen-3's."""
    match = _NAME.fullmatch(path.name)
    return match[group].upper() if match else ""


def _ending(path: Path) -> str:
    return _name_part(path, "ending").lower()


def _channel(path: Path) -> str:
    channel = _name_part(path, "polarisation")
    return _CHANNELS.get(channel, channel)


def _members(member: Path, endings: tuple[str, ...]) -> list[Path]:
    """Return the files with these endings in the product that `member` belongs to."""
    files = [path for path in files_in(member.parent) if _ending(path) in endings]
    for group in "scene", "serial":
        files = [path for path in files if _name_part(path, group) == _name_part(member, group)]
    return files


def _by_channel(member: Path, endings: tuple[str, ...]) -> dict[str, Path]:
    return {_channel(path): path for path in _members(member, endings)}
