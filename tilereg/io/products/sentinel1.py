"""Sentinel-1 Level-1 products: GRD, and stripmap SLC."""

import re
from pathlib import Path, PurePosixPath

import numpy as np

from tilereg.errors import InputError
from tilereg.geometry.sensors.orbit import Orbit
from tilereg.geometry.sensors.range_axis import LIGHT_M_S, GroundRange, RangeAxis, SlantRange
from tilereg.geometry.sensors.range_doppler import RangeDoppler
from tilereg.io.products import common
from tilereg.io.products.archive import Folder, Zip
from tilereg.io.products.common import TIFF_SUFFIXES, Product
from tilereg.io.products.safe_xml import Node

_STEM = r"s1[a-z]-\w+-(?:grd|slc)-(?P<polarisation>[hv]{2})-[\w-]+"
_ANNOTATION = re.compile(rf"(?P<root>(?:.*/)?)annotation/(?P<stem>{_STEM})\.xml")
_IMAGE = "imageAnnotation/imageInformation/"
_GRID = "geolocationGrid/geolocationGridPointList/geolocationGridPoint"
_ADVICE = "Use a GRD product, or a stripmap SLC."


def read(path: Path, polarisation: str | None) -> Product | None:
    """Read a .SAFE folder, its manifest, its zip, or one of its measurement or annotation files."""
    files: Folder | Zip
    if path.is_dir():
        files = Folder(path)
    elif path.suffix.lower() == ".zip":
        files = Zip(path)
    elif path.name.lower() == "manifest.safe":
        files = Folder(path.parent)
    elif member := _member_of_product(path):
        files = Folder(path.parents[1])
        polarisation = common.choose_polarisation(str(path), polarisation, [member["polarisation"].upper()])
    else:
        return None

    names = files.names()
    annotations = [match for name in names if (match := _ANNOTATION.fullmatch(name))]
    if not annotations:
        _refuse_by_name(files.path)
        return None
    if len({match["root"] for match in annotations}) > 1:
        raise InputError(f"{path} holds several Sentinel-1 products. Unpack it, and name one of them.")
    channels = {match["polarisation"].upper(): match for match in annotations}
    rasters = {
        channel: files.gdal_path(name)
        for channel, match in channels.items()
        for suffix in TIFF_SUFFIXES
        if (name := f"{match['root']}measurement/{match['stem']}{suffix}") in names
    }
    offered = channels if polarisation else rasters or channels
    chosen = common.choose_polarisation(str(path), polarisation, offered)
    name = PurePosixPath(channels[chosen]["root"] or files.path.name).name
    name = re.sub(r"(\.SAFE)?(\.zip)?$", "", name, flags=re.IGNORECASE)
    return _product(name, chosen, files.xml(channels[chosen].string), rasters.get(chosen))


def _member_of_product(path: Path) -> re.Match[str] | None:
    member = re.fullmatch(_STEM, path.stem)
    inside = path.parent.name in ("measurement", "annotation")
    if member and inside and path.suffix in (*TIFF_SUFFIXES, ".xml"):
        # Without its annotation, a measurement is an ordinary image with control points.
        return member if (path.parents[1] / "annotation" / f"{path.stem}.xml").exists() else None
    return None


def _refuse_by_name(path: Path) -> None:
    if match := re.match(r"S1[A-Z]_\w\w_(RAW|OCN|ETA|GRD|SLC)", path.name):
        if match[1] in ("GRD", "SLC"):
            raise InputError(f"{path} is incomplete: it has no annotation/s1*.xml file.")
        raise InputError(f"{path} is a Sentinel-1 {match[1]} product, which holds no image. {_ADVICE}")


def _product(name: str, polarisation: str, annotation: Node, raster: str | None) -> Product:
    mode, kind = annotation.text("adsHeader/mode"), annotation.text("adsHeader/productType")
    if mode == "WV":
        raise InputError(f"{name} is a Sentinel-1 wave-mode product, which is not supported. {_ADVICE}")
    if kind == "SLC" and mode in ("IW", "EW"):
        raise InputError(f"{name} is a TOPS SLC ({mode}) in bursts, which is not supported. {_ADVICE}")
    heights_m, delays_s = annotation.table(_GRID, "height", "slantRangeTime").T
    mid_range_m = float(delays_s.min() + delays_s.max()) / 2 * LIGHT_M_S / 2
    with annotation.translate_errors():
        sensor = _sensor(annotation, kind, mid_range_m)
    typical_m = float(np.median(heights_m))
    common.check_geometry(annotation, sensor, typical_m, raster)
    direction = annotation.text("generalAnnotation/productInformation/pass").lower()
    return Product(
        name=name,
        description=f"Sentinel-1 {mode} {kind}, {polarisation}, {direction}",
        polarisation=polarisation,
        sensor=sensor,
        width=sensor.width,
        height=sensor.height,
        raster=raster,
        height_range_m=common.widen_heights(heights_m.min(), heights_m.max()),
        typical_height_m=typical_m,
    )


def _sensor(annotation: Node, kind: str, mid_range_m: float) -> RangeDoppler:
    start = annotation.time(_IMAGE + "productFirstLineUtcTime")
    width, height = annotation.count(_IMAGE + "numberOfSamples"), annotation.count(_IMAGE + "numberOfLines")
    interval_s = annotation.number(_IMAGE + "azimuthTimeInterval")
    vectors = "generalAnnotation/orbitList/orbit"
    fields = (f"{part}/{axis}" for part in ("position", "velocity") for axis in "xyz")
    states = annotation.table(vectors, *fields)
    orbit = Orbit.fit(annotation.seconds_since(start, vectors, "time"), states, height * interval_s)
    axis = _ground_range(annotation, start, width) if kind == "GRD" else _slant_range(annotation)
    return RangeDoppler(width, height, interval_s, "right", orbit, axis, mid_range_m)


def _slant_range(annotation: Node) -> RangeAxis:
    # From the sampling rate, because rangePixelSpacing has only seven digits.
    rate_hz = annotation.number("generalAnnotation/productInformation/rangeSamplingRate")
    near_m = annotation.number(_IMAGE + "slantRangeTime") * LIGHT_M_S / 2
    return SlantRange.sampled_at(near_m, rate_hz)


def _ground_range(annotation: Node, start: np.datetime64, width: int) -> RangeAxis:
    records = "coordinateConversion/coordinateConversionList/coordinateConversion"
    terms = [record.numbers("srgrCoefficients") for record in annotation.children(records)]
    if len(set(map(len, terms))) > 1:
        raise annotation.damaged("its <srgrCoefficients> differ in length")
    return GroundRange.from_slant_to_ground(
        annotation.number(_IMAGE + "rangePixelSpacing"),
        width,
        annotation.seconds_since(start, records, "azimuthTime"),
        annotation.table(records, "sr0")[:, 0],
        np.array(terms),
    )
