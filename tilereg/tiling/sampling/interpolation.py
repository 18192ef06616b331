"""Resampling at exact positions, without blending in missing data. OpenCV's remap does neither."""

import math

import cv2
import numpy as np

from tilereg.arrays import Array, Image
from tilereg.compiled import kernel
from tilereg.settings import Resampling

_TAPS = {"nearest": 1, "bilinear": 2, "cubic": 4}


def resample(plane: Image, positions: Array, method: Resampling, out: Image) -> None:
    """Fill `out` with the plane's values at `positions`, (2, rows, columns) in GDAL's convention.

    A value exists where the pixel under the position does. Beside missing data or the plane's edge it is
    the bilinear mean of the neighbours that exist. Cubic is Keys' kernel with a = −0.5.
    """
    _resample(plane, positions[0].reshape(-1), positions[1].reshape(-1), _TAPS[method], out.reshape(-1))


def low_pass(plane: Image, sigma_across: float, sigma_down: float) -> Image:
    """A Gaussian blur that neither spreads missing data nor fills it."""
    across, down = [
        cv2.getGaussianKernel(2 * blur_reach(sigma) + 1, max(sigma, 0.1))
        for sigma in (sigma_across, sigma_down)
    ]
    missing = np.isnan(plane)
    if not missing.any():
        return cv2.sepFilter2D(plane, -1, across, down)
    total = cv2.sepFilter2D(np.where(missing, 0, plane), -1, across, down)
    share = cv2.sepFilter2D((~missing).astype(plane.dtype), -1, across, down)
    return total / np.where(missing, np.nan, share)


def blur_reach(sigma: float) -> int:
    return math.ceil(3 * sigma)


@kernel
def _resample(plane: Image, xs: Array, ys: Array, taps: int, out: Array) -> None:
    height, width = plane.shape
    flat, half = plane.reshape(-1), np.float32(0.5)
    for index in range(len(out)):
        x, y = xs[index], ys[index]
        if not (0 <= x < width and 0 <= y < height):
            out[index] = np.nan
            continue
        if taps == 4 and 1.5 <= x < width - 1.5 and 1.5 <= y < height - 1.5:
            column, row = int(x - half), int(y - half)
            a, b, c, d = _cubic_weights(x - half - np.float32(column))
            down = _cubic_weights(y - half - np.float32(row))
            value = np.float32(0)
            for line in range(4):
                at = np.uint64((row - 1 + line) * width + column - 1)
                one = np.uint64(1)
                value += down[line] * (
                    a * flat[at]
                    + b * flat[at + one]
                    + c * flat[at + one + one]
                    + d * flat[at + one + one + one]
                )
            if not math.isnan(value):
                out[index] = value
                continue
        under = plane[int(y), int(x)]
        out[index] = under if taps == 1 or math.isnan(under) else _bilinear(plane, x - 0.5, y - 0.5)


@kernel
def _cubic_weights(t: np.float32) -> tuple[np.float32, np.float32, np.float32, np.float32]:
    one, half = np.float32(1), np.float32(0.5)
    before, after = -half * t * (one - t) * (one - t), -half * t * t * (one - t)
    second = t + before - after - after
    return before, one - before - second - after, second, after


@kernel
def _bilinear(plane: Image, x: float, y: float) -> float:
    left, top = math.floor(x), math.floor(y)
    total = weights = 0.0
    for row in range(max(top, 0), min(top + 2, plane.shape[0])):
        for column in range(max(left, 0), min(left + 2, plane.shape[1])):
            if not math.isnan(plane[row, column]):
                weight = (1 - abs(x - column)) * (1 - abs(y - row))
                total += weight * plane[row, column]
                weights += weight
    return total / weights
