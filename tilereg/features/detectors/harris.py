"""The Harris response and its peaks, and the two detectors that need no more."""

from dataclasses import dataclass

import cv2
import numpy as np

from tilereg.arrays import Array, Image, Points
from tilereg.compiled import kernel
from tilereg.features.gaps import fill_gaps
from tilereg.features.tile_features import TileFeatures

SENSITIVITY = 0.04  # Harris's k, at its usual value.
PEAK_RADIUS_PX = 2  # A peak is the largest response within this distance.
_WEIGHTS = cv2.getGaussianKernel(7, 1.5, cv2.CV_32F).ravel()
_MOMENT_SIGMA_PX = 1.0  # The paper asks for "suitable" smoothing and gives no width.


@dataclass(frozen=True)
class Corners:
    positions: Points
    strength: Array

    def __getitem__(self, rows: Array) -> "Corners":
        return Corners(self.positions[rows], self.strength[rows])

    def moved(self, by: tuple[float, float]) -> "Corners":
        return Corners(self.positions + by, self.strength)


def detect_harris(tile: TileFeatures) -> Corners:
    """Template matching keeps the strongest corner of each cell, which makes this block Harris."""
    return peaks(harris_response(fill_gaps(tile.image)), tile.usable)


def detect_moment_harris(tile: TileFeatures) -> Corners:
    """Run Harris on the smoothed sum of the phase congruency moments, which marks both edges and corners."""
    moments = cv2.GaussianBlur(tile.phase.edge + tile.phase.corner, (0, 0), _MOMENT_SIGMA_PX)
    return peaks(harris_response(moments), tile.usable)


def harris_response(image: Image) -> Image:
    """Return det(S) − 0.04·trace(S)², S being the Gaussian-weighted structure tensor of central differences."""
    return _response(np.ascontiguousarray(image), _WEIGHTS)


def peaks(response: Image, usable: Array) -> Corners:
    """Return the centres of the usable pixels whose response is positive and the largest within 2 px."""
    found = _peaks(np.ascontiguousarray(response), np.ascontiguousarray(usable))
    rows, columns = np.divmod(found, response.shape[1])
    return Corners(np.c_[columns, rows] + 0.5, response.reshape(-1)[found])


def strongest_per_cell(corners: Corners, cell_px: float) -> Corners:
    """Keep one corner in each square of a lattice that has a node at (0, 0).

    Corners in a square's outer eighth are passed over, so that two points are never close together.
    """
    cells, within = np.divmod(corners.positions, cell_px)
    inner = np.flatnonzero((np.abs(within / cell_px - 0.5) <= 0.375).all(axis=1))
    order = inner[np.lexsort((-corners.strength[inner], cells[inner, 0], cells[inner, 1]))]
    first = np.diff(cells[order], axis=0, prepend=[[np.inf, np.inf]]).any(axis=1)
    return corners[order[first]]


def strongest_per_block(corners: Corners, block_px: float | Array, count: int) -> Corners:
    """Keep the `count` strongest corners in each block. `block_px` is a side, or a width and a height."""
    columns, rows = (corners.positions // block_px).T
    block = rows * (columns.max(initial=0) + 1) + columns
    order = np.lexsort((-corners.strength, block))
    rank = np.arange(len(order)) - np.searchsorted(block[order], block[order])
    return corners[order[rank < count]]


@kernel
def _response(image: Image, weights: Array) -> Image:
    """Work row by row, with the last seven in a ring buffer, so that the tensor never leaves the cache."""
    height, width = image.shape
    response = np.empty((height, width), np.float32)
    ring, products = np.zeros((7, 3, width), np.float32), np.zeros((3, width + 6), np.float32)
    tensor = np.empty((3, width), np.float32)
    for row in range(height + 3):
        if 0 < row < height - 1:
            left, right, above, below = image[row], image[row, 2:], image[row - 1, 1:], image[row + 1, 1:]
            xx, xy, yy = products[0, 4:], products[1, 4:], products[2, 4:]
            for x in range(width - 2):
                dx, dy = right[x] - left[x], below[x] - above[x]
                xx[x], xy[x], yy[x] = dx * dx, dx * dy, dy * dy
        else:
            products[:] = 0
        for part in range(3):
            p = products[part]
            _weighted_sum(p, p[1:], p[2:], p[3:], p[4:], p[5:], p[6:], weights, ring[row % 7, part])
            r0, r1, r2 = ring[row % 7, part], ring[(row + 1) % 7, part], ring[(row + 2) % 7, part]
            r3, r4, r5 = ring[(row + 3) % 7, part], ring[(row + 4) % 7, part], ring[(row + 5) % 7, part]
            _weighted_sum(r1, r2, r3, r4, r5, ring[(row + 6) % 7, part], r0, weights, tensor[part])
        xx, xy, yy, out = tensor[0], tensor[1], tensor[2], response[max(row - 3, 0)]
        for x in range(width):
            trace = xx[x] + yy[x]
            out[x] = xx[x] * yy[x] - xy[x] * xy[x] - np.float32(SENSITIVITY) * trace * trace
    return response


@kernel
def _weighted_sum(
    a: Array, b: Array, c: Array, d: Array, e: Array, f: Array, g: Array, weights: Array, out: Array
) -> None:
    far, middle, near, centre = weights[0], weights[1], weights[2], weights[3]
    for x in range(len(out)):
        out[x] = far * (a[x] + g[x]) + middle * (b[x] + f[x]) + near * (c[x] + e[x]) + centre * d[x]


@kernel
def _peaks(response: Image, usable: Array) -> Array:
    """Return the peaks' indices in the flattened image."""
    height, width = response.shape
    found, count = np.empty(response.size, np.int32), 0
    tallest, is_peak = np.zeros(width + 4, response.dtype), np.empty(width, np.bool_)
    for row in range(height):
        a, b, line = response[max(row - 2, 0)], response[max(row - 1, 0)], response[row]
        c, d, inner = response[min(row + 1, height - 1)], response[min(row + 2, height - 1)], tallest[2:]
        for x in range(width):
            inner[x] = _larger(_larger(_larger(a[x], b[x]), _larger(c[x], d[x])), line[x])
        a, b, c, d, allowed = tallest, tallest[1:], tallest[3:], tallest[4:], usable[row]
        for x in range(width):
            largest = _larger(_larger(_larger(a[x], b[x]), _larger(c[x], d[x])), inner[x])
            is_peak[x] = (line[x] >= largest) & (line[x] > 0) & allowed[x]
        for x in range(width):
            if is_peak[x]:
                found[count] = row * width + x
                count += 1
    return found[:count]


@kernel
def _larger(a: float, b: float) -> float:
    """Unlike `max`, this vectorises."""
    return a if a > b else b
