"""Resampling at exact positions, without blending in missing data. OpenCV's remap does neither."""

import math

import cv2
import numpy as np

from tilereg.arrays import Array, Image
from tilereg.compiled import kernel
from tilereg.settings import Resampling

_TAPS = {"nearest": 1, "bilinear": 2, "cubic": 4}
# Below 4, the cubic kernel cannot reach zero. At 3, it is untouched where neighbours differ by up to 4 times.
_MOST_STEP = np.float32(3)
# Noise removal and atmospheric correction leave a few negative values in what cannot be negative.
_MOST_NEGATIVE_SHARE = 0.05
_SIGN_STRIDE = 5


def resample(
    plane: Image, positions: Array, method: Resampling, out: Image, floor: float = -math.inf
) -> None:
    """Fill `out` with the plane's values at `positions`, (2, rows, columns) in GDAL's convention.

    A value exists where the pixel under the position does. Beside missing data or the plane's edge it is
    the bilinear mean of the neighbours that exist. Cubic is Keys' kernel with a = −0.5. Near a `floor`
    its undershoot is limited, so that values above the floor stay there and their sum is kept.
    """
    xs, ys = positions[0].reshape(-1), positions[1].reshape(-1)
    _resample(plane, xs, ys, _TAPS[method], np.float32(floor), out.reshape(-1))


def floor_of(plane: Image, zero: float) -> float:
    """What the values cannot fall below, as with power or reflectance. It is −inf for decibels or an index.

    `zero` is the stored value of a physical zero. Where that is no floor, the stored zero may be.
    """
    sample = plane[::_SIGN_STRIDE, ::_SIGN_STRIDE]
    for floor in sorted({zero, 0.0}, reverse=True):
        if np.count_nonzero(sample < floor) <= _MOST_NEGATIVE_SHARE * np.count_nonzero(sample >= floor):
            return floor
    return -math.inf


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
def _resample(plane: Image, xs: Array, ys: Array, taps: int, floor: np.float32, out: Array) -> None:
    height, width = plane.shape
    flat, half = plane.reshape(-1), np.float32(0.5)
    for index in range(len(out)):
        x, y = xs[index], ys[index]
        if not (0 <= x < width and 0 <= y < height):
            out[index] = np.nan
            continue
        if taps == 4 and 1.5 <= x < width - 1.5 and 1.5 <= y < height - 1.5:
            column, row = int(x - half), int(y - half)
            across, down = x - half - np.float32(column), y - half - np.float32(row)
            first, line = np.uint64((row - 1) * width + column - 1), np.uint64(width)
            value = _cubic(
                _cubic_along(flat, first, across, floor),
                _cubic_along(flat, first + line, across, floor),
                _cubic_along(flat, first + line + line, across, floor),
                _cubic_along(flat, first + line + line + line, across, floor),
                down,
                floor,
            )
            if not math.isnan(value):
                out[index] = value
                continue
        under = plane[int(y), int(x)]
        out[index] = under if taps == 1 or math.isnan(under) else _bilinear(plane, x - 0.5, y - 0.5)


@kernel
def _cubic_along(flat: Array, at: np.uint64, t: np.float32, floor: np.float32) -> np.float32:
    one = np.uint64(1)
    return _cubic(flat[at], flat[at + one], flat[at + one + one], flat[at + one + one + one], t, floor)


@kernel
def _cubic(
    a: np.float32, b: np.float32, c: np.float32, d: np.float32, t: np.float32, floor: np.float32
) -> np.float32:
    """The value at `t` between `b` and `c`: the straight line, less a term in the steps between neighbours.

    What a step adds on one side it takes from the other, so limiting the steps keeps the sum.
    """
    before, middle, after = b - a, c - b, d - c
    if floor > -math.inf:
        before, middle, after = (
            _limited(before, a, b, floor),
            _limited(middle, b, c, floor),
            _limited(after, c, d, floor),
        )
    s = np.float32(1) - t
    value = s * b + t * c - np.float32(0.5) * t * s * (s * (middle - before) + t * (after - middle))
    return value + np.float32(0) * (a + d)  # A limited step would hide a NaN.


@kernel
def _limited(step: np.float32, first: np.float32, second: np.float32, floor: np.float32) -> np.float32:
    most = _MOST_STEP * max(min(first, second) - floor, np.float32(0))
    return min(max(step, -most), most)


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
