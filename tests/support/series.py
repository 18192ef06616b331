"""A small simulated time series with known shifts, and a measure of misalignment that tilereg does not use."""

import cv2
import numpy as np
import rasterio

from tests.support.scenes import write
from tilereg.workflows.demo.series import simulate_series

SIDE = 220
SERIES = list(simulate_series(("optical", "sar", "cloudy", "optical", "optical"), SIDE))
FIRST, RADAR, CLOUDY, SECOND, LATE = SERIES
FAST = {"max_shift": 12, "model": "affine", "point_spacing": 32}


def write_date(folder, date):
    return write(folder / f"{date.name}.tif", date.pixels, nodata=0)


def raster_of(output, date):
    return output / "scenes" / date.name / "registered.tif"


def pixels_of(output, date):
    with rasterio.open(raster_of(output, date)) as source:
        return source.read()


def apart_px(first, second):
    """The shift between two images of one kind, by OpenCV's correlation coefficient, away from their edges."""
    first, second = (np.float32(image[..., 20:-20, 20:-20]) for image in (first, second))
    found = cv2.findTransformECC(first, second, np.eye(2, 3, dtype="float32"), cv2.MOTION_TRANSLATION)[1]
    return float(np.hypot(*found[:, 2]))
