"""The Harris response, and its peaks."""

from dataclasses import dataclass

import cv2
import numpy as np

from tilereg.arrays import Array, Image, Points
from tilereg.features.compiled import kernel

_SENSITIVITY = 0.04
_WINDOW_SIGMA_PX, _WINDOW_TAPS = 1.5, 7
PEAK_RADIUS_PX = 2


@dataclass(frozen=True)
class Corners:
    positions: Points
    strength: Array

    def __getitem__(self, rows: Array) -> "Corners":
        return Corners(self.positions[rows], self.strength[rows])

    def moved(self, by: tuple[float, float]) -> "Corners":
        return Corners(self.positions + by, self.strength)


def harris_response(image: Image) -> Image:
    """Return det(S) − 0.04·trace(S)², S being the Gaussian-weighted structure tensor."""
    tensor = _gradient_products(image)
    for product in tensor:
        cv2.GaussianBlur(product, (_WINDOW_TAPS,) * 2, _WINDOW_SIGMA_PX, dst=product)
    return _response(tensor.reshape(3, -1)).reshape(image.shape)


def peaks(response: Image, usable: Array) -> Corners:
    """Return the centres of the usable pixels whose response is positive and the largest within 2 px."""
    largest = cv2.dilate(response, np.ones((2 * PEAK_RADIUS_PX + 1,) * 2, np.uint8))
    found = np.flatnonzero((response >= largest) & (response > 0) & usable)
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


@kernel
def _gradient_products(image: Image) -> Array:
    """Products of central differences; zero on the image's outermost pixels."""
    height, width = image.shape
    tensor = np.empty((3, height, width), np.float32)
    tensor[:, 0], tensor[:, -1], tensor[:, :, 0], tensor[:, :, -1] = 0, 0, 0, 0
    for row in range(1, height - 1):
        left, right, above, below = image[row], image[row, 2:], image[row - 1, 1:], image[row + 1, 1:]
        xx, xy, yy = tensor[0, row, 1:], tensor[1, row, 1:], tensor[2, row, 1:]
        for x in range(width - 2):
            dx, dy = right[x] - left[x], below[x] - above[x]
            xx[x], xy[x], yy[x] = dx * dx, dx * dy, dy * dy
    return tensor


@kernel
def _response(tensor: Array) -> Array:
    xx, xy, yy = tensor[0], tensor[1], tensor[2]
    response = np.empty_like(xx)
    for at in range(len(xx)):
        trace = xx[at] + yy[at]
        response[at] = xx[at] * yy[at] - xy[at] * xy[at] - np.float32(_SENSITIVITY) * trace * trace
    return response
