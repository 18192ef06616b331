"""Sentinel-1 Level-1 products: GRD, and stripmap SLC."""

from functools import partial

import numpy as np

from tilereg.errors import InputError
from tilereg.geometry.sensors.orbit import Orbit
from tilereg.geometry.sensors.range_axis import LIGHT_M_S, GroundRange, RangeAxis, SlantRange
from tilereg.geometry.sensors.range_doppler import RangeDoppler
from tilereg.geometry.window import Window
from tilereg.io.products import common
from tilereg.io.products.archive import Files
from tilereg.io.products.common import ALL, Product
from tilereg.io.products.safe_xml import Node
from tilereg.io.products.sentinel1 import layout
from tilereg.io.products.sentinel1.calibration import read_calibration
from tilereg.io.products.sentinel1.layout import Channel

_IMAGE = "imageAnnotation/imageInformation/"
_PROCESSING = "imageAnnotation/processingInformation/"
_GRID = "geolocationGrid/geolocationGridPointList/geolocationGridPoint"
_ADVICE = "Use a GRD product, or a stripmap SLC."


def read(location: str, polarisation: str | None) -> list[Product]:
    """Read a product's folder, its manifest, its zip, or one of its measurement or annotation files."""
    if named := layout.named_channel(location):
        others = layout.channels_in(named.files) if polarisation == ALL else {}
        channels = others | {named.polarisation: named}
    elif files := layout.product_files(location):
        channels = layout.channels_in(files)
        if not channels:
            _refuse_by_name(files)
            return []
    else:
        return []
    if polarisation == ALL:
        _require_every_channel(location, channels)
    rasters = {name: channel.measurement() for name, channel in channels.items()}
    with_pixels = [name for name in channels if rasters[name]]
    offered = channels if polarisation or not with_pixels else with_pixels
    chosen = common.choose_polarisations(location, polarisation, offered)
    return [_product(channels[name], rasters[name]) for name in chosen]


def _refuse_by_name(files: Files) -> None:
    if match := layout.PRODUCT_NAME.match(files.name):
        if match[1] in ("GRD", "SLC"):
            raise InputError(f"{files.describe()} is incomplete: it has no annotation/*.xml file.")
        raise InputError(
            f"{files.describe()} is a Sentinel-1 {match[1]} product, which holds no image. {_ADVICE}"
        )


def _require_every_channel(location: str, channels: dict[str, Channel]) -> None:
    if absent := layout.listed_polarisations(next(iter(channels.values()))) - channels.keys():
        raise InputError(
            f"{location} is incomplete: its manifest lists {' and '.join(sorted(absent))}, which has no annotation."
        )


def _product(channel: Channel, raster: str | None) -> Product:
    name, polarisation = channel.product_name, channel.polarisation
    annotation = channel.files.xml(channel.annotation)
    if (stated := annotation.text("adsHeader/polarisation")) != polarisation:
        raise annotation.damaged(f"it is named {polarisation}, but describes {stated[:40]}")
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
    noise_removed = annotation.text(_PROCESSING + "thermalNoiseCorrectionPerformed", "false") in ("true", "1")
    tables = partial(read_calibration, channel, Window(0, 0, sensor.width, sensor.height), noise_removed)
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
        read_calibration=tables if kind == "GRD" else None,
        start_time=str(annotation.time(_IMAGE + "productFirstLineUtcTime")),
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
