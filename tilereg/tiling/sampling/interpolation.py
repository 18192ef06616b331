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
_HALF = np.float32(0.5)
_RUN_PX = 32  # Longer runs are more often broken by a step to the next row or column.

_Weights = tuple[np.float32, np.float32, np.float32, np.float32]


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
    flat, line, run = plane.reshape(-1), np.uint64(width), np.empty(_RUN_PX, plane.dtype)
    bends = _second_differences(flat, floor) if taps == 4 else flat
    for start in range(0, len(out), _RUN_PX):
        # Where the positions go along one row, pixel by pixel, this loop reads in order, and so vectorises.
        in_order = taps == 4 and start + _RUN_PX <= len(out) and _follow_a_row(xs, ys, start, height, width)
        if in_order:
            first, at = np.uint64(start), _first_tap(xs[start], ys[start], width)
            for step in range(np.uint64(len(run))):
                run[step] = _cubic(flat, bends, at + step, line, xs[first + step], ys[first + step], floor)
        for index in range(np.uint64(start), np.uint64(min(start + _RUN_PX, len(out)))):
            if in_order and not math.isnan(run[index % _RUN_PX]):
                out[index] = run[index % _RUN_PX]
                continue
            x, y = xs[index], ys[index]
            if not (0 <= x < width and 0 <= y < height):
                out[index] = np.nan
                continue
            if taps == 4 and _has_all_taps(x, y, height, width):
                value = _cubic(flat, bends, _first_tap(x, y, width), line, x, y, floor)
                if not math.isnan(value):
                    out[index] = value
                    continue
            under = plane[int(y), int(x)]
            out[index] = under if taps == 1 or math.isnan(under) else _bilinear(plane, x - 0.5, y - 0.5)


@kernel
def _has_all_taps(x: np.float32, y: np.float32, height: int, width: int) -> bool:
    return bool(1.5 <= x < width - 1.5 and 1.5 <= y < height - 1.5)


@kernel
def _first_tap(x: np.float32, y: np.float32, width: int) -> np.uint64:
    """The flat index of the pixel left of a position, in the first of the cubic kernel's four rows."""
    return np.uint64((int(y - _HALF) - 1) * width + int(x - _HALF))


@kernel
def _follow_a_row(xs: Array, ys: Array, start: int, height: int, width: int) -> bool:
    """Whether each of a run's positions has all its taps, one pixel to the right of those before."""
    last = start + _RUN_PX - 1
    if not (_has_all_taps(xs[start], ys[start], height, width) and xs[last] < width - 1.5):
        return False
    column, row, in_place = np.floor(xs[start] - _HALF), np.floor(ys[start] - _HALF), True
    for step in range(_RUN_PX):
        index = np.uint64(start + step)
        in_place &= np.floor(xs[index] - _HALF) == column + np.float32(step)
        in_place &= np.floor(ys[index] - _HALF) == row
    return in_place


@kernel
def _cubic(
    flat: Array, bends: Array, at: np.uint64, line: np.uint64, x: np.float32, y: np.float32, floor: np.float32
) -> np.float32:
    """The value at a position whose first tap is `at`, in rows of `line` pixels."""
    across, down = _weights(x - _HALF - np.floor(x - _HALF)), _weights(y - _HALF - np.floor(y - _HALF))
    a = _along_row(flat, bends, at, across)
    b = _along_row(flat, bends, at + line, across)
    c = _along_row(flat, bends, at + line + line, across)
    d = _along_row(flat, bends, at + line + line + line, across)
    before, middle, after = _step(a, b, floor), _step(b, c, floor), _step(c, d, floor)
    return down[0] * b + down[1] * c + down[2] * (middle - before) + down[3] * (after - middle)


@kernel
def _weights(t: np.float32) -> _Weights:
    """Keys' kernel at `t` between two pixels, as the weights of their values and of their second differences."""
    s = np.float32(1) - t
    bend = np.float32(-0.5) * s * t
    return s, t, bend * s, bend * t


@kernel
def _along_row(flat: Array, bends: Array, at: np.uint64, weights: _Weights) -> np.float32:
    after = at + np.uint64(1)
    return (
        weights[0] * flat[at] + weights[1] * flat[after] + weights[2] * bends[at] + weights[3] * bends[after]
    )


@kernel
def _second_differences(flat: Array, floor: np.float32) -> Array:
    """Along the rows. Those of a row's two ends mean nothing, and are never used."""
    bends = np.empty_like(flat)
    for at in range(len(flat) - 2):
        bends[at + 1] = _step(flat[at + 1], flat[at + 2], floor) - _step(flat[at], flat[at + 1], floor)
    return bends


@kernel
def _step(first: np.float32, second: np.float32, floor: np.float32) -> np.float32:
    """The difference of two neighbours, limited by their height above the floor. A NaN passes through.

    What a step adds to one second difference it takes from the next, so limiting it keeps the sum.
    """
    step = second - first
    if floor == -math.inf:
        return step
    most = _MOST_STEP * max(min(first, second) - floor, np.float32(0))
    step = most if step > most else step
    return -most if step < -most else step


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
