"""What every mission's reader returns, and the steps that they share."""

import warnings
from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import rasterio
from rasterio.errors import NotGeoreferencedWarning, RasterioError

from tilereg.errors import InputError
from tilereg.geometry.sensors import Sensor
from tilereg.geometry.sensors.range_doppler import RangeDoppler
from tilereg.io.products.safe_xml import Node
from tilereg.io.remote import with_retries

if TYPE_CHECKING:
    from tilereg.io.products.sentinel1.calibration import ChannelCalibration

TIFF_SUFFIXES = ".tif", ".tiff"
ALL = "ALL"  # In place of one polarisation.


@dataclass(frozen=True)
class Product:
    """One polarisation of a SAR product in radar geometry."""

    name: str
    description: str
    polarisation: str
    sensor: Sensor
    width: int
    height: int
    raster: str | None
    """A path for GDAL, or None where only the metadata is there."""
    height_range_m: tuple[float, float]
    """Ellipsoidal heights that should enclose the scene's ground."""
    typical_height_m: float
    iq_bands: bool = False
    """Whether bands 1 and 2 are the real and imaginary parts of one complex image."""
    notes: tuple[str, ...] = ()
    read_calibration: "Callable[[str], ChannelCalibration] | None" = None
    """Reads the tables for "sigma0" or "gamma0". None for a product that cannot be calibrated."""
    start_time: str | None = None
    """Of the first row, in UTC and as ISO 8601 has it. None where the annotation's is not to be trusted."""


def choose_polarisations(name: str, wanted: str | None, offered: Collection[str]) -> list[str]:
    """The one wanted, or all of them, or else the first. VV and HH come before the others."""
    ordered = sorted(offered, key=lambda channel: (channel not in ("VV", "HH"), channel))
    if wanted is None:
        return ordered[:1]
    if wanted == ALL:
        return ordered
    if wanted not in offered:
        raise InputError(f"{name} has no {wanted} polarisation, only {' and '.join(sorted(offered))}.")
    return [wanted]


def widen_heights(low_m: float, high_m: float) -> tuple[float, float]:
    """Widen annotated heights. They are sparse or averaged, so they miss valleys and, by more, peaks."""
    return float(low_m) - 500, float(high_m) + 1500


def check_geometry(annotation: Node, sensor: RangeDoppler, height_m: float, raster: str | None) -> None:
    """Refuse a sensor model whose corners miss the ground, or whose size is not the raster's."""
    corners_px = np.array([[0.0, 0.0], [sensor.width, sensor.height]])
    if np.isnan(sensor.to_ground(corners_px, height_m)).any():
        raise annotation.damaged("its orbit and ranges do not reach the ground")
    if raster:
        check_raster(raster, sensor.width, sensor.height)


def check_raster(raster: str, width: int, height: int) -> int:
    """Return the number of bands. A cropped or resampled image would be silently misplaced: refuse it."""

    def read_shape() -> tuple[int, int, int]:
        with rasterio.open(raster, driver="GTiff") as dataset:
            return dataset.width, dataset.height, dataset.count

    try:
        with warnings.catch_warnings(action="ignore", category=NotGeoreferencedWarning):
            columns, rows, bands = with_retries(raster, read_shape)
    except RasterioError as error:
        raise InputError(f"{raster} is damaged or truncated: {error}") from None
    if (columns, rows) != (width, height):
        raise InputError(
            f"{raster} has {columns} × {rows} pixels, but its annotation describes "
            f"{width} × {height}. Use the product as it was delivered."
        )
    return bands
