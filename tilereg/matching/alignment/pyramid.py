"""A small image with its reductions, to be resampled through many affine transforms."""

import math
from collections.abc import Sequence

import cv2
import numpy as np

from tilereg.arrays import Array, Image, Points
from tilereg.features.gaps import clear_of_gaps, fill_gaps

_LEVELS_PER_OCTAVE = 3  # So that a view is never much blurrier than it need be.
_SAMPLES = 24  # Along a side of the data: the points by which overlap is measured.


def apply_affine(matrix: Array, points: Points) -> Points:
    """Apply (..., 2 or 3, 3) affine matrices to (n, 2) points."""
    return points @ np.swapaxes(matrix[..., :2, :2], -1, -2) + matrix[..., None, :2, 2]


def similarity(factor: complex, shift: complex = 0) -> Array:
    """The (3, 3) matrix of z → factor·z + shift, a position being z = column + i·row."""
    return np.array(
        [[factor.real, -factor.imag, shift.real], [factor.imag, factor.real, shift.imag], [0, 0, 1]]
    )


def scale_of(matrix: Array) -> float:
    """The square root of the factor by which an affine matrix multiplies areas."""
    return math.sqrt(abs(matrix[0, 0] * matrix[1, 1] - matrix[0, 1] * matrix[1, 0]))


def resampled(values: Array, matrix: Array, shape: tuple[int, int], border: int) -> Array:
    """Interpolate linearly. `matrix` leads from the result's pixels to those of `values`."""
    by_centres = matrix[:2].copy()
    by_centres[:, 2] += (matrix[:2, 0] + matrix[:2, 1] - 1) / 2
    flags = cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP
    return cv2.warpAffine(values, by_centres, shape[::-1], flags=flags, borderMode=border)


class Pyramid:
    """An image that has some data, and its reductions, each made when first needed."""

    def __init__(self, image: Image) -> None:
        self._valid = clear_of_gaps(image, 0)
        self._levels: dict[int, Sequence[Array]] = {0: (fill_gaps(image), self._valid.astype(np.float32))}
        rows, columns = np.nonzero(self._valid)
        self.side_px = math.sqrt(len(rows))
        """The side of a square with as much data."""
        self.bounds = np.array([[columns.min(), rows.min()], [columns.max() + 1, rows.max() + 1]], float)
        """The first and the last corner of the data."""
        step = max(int(self.side_px / _SAMPLES), 1)
        on_lattice = (rows % step == rows[0] % step) & (columns % step == columns[0] % step)
        self.samples = np.c_[columns[on_lattice], rows[on_lattice]] + 0.5
        """Points spread evenly over the data."""
        self.sample_spacing_px = step

    def covers(self, points: Points) -> Array:
        inside = ((points >= self.bounds[0]) & (points < self.bounds[1])).all(axis=1)
        columns, rows = points[inside].astype(int).T
        inside[inside] = self._valid[rows, columns]
        return inside

    def view(self, matrix: Array, shape: tuple[int, int]) -> tuple[Image, Array]:
        """Resample, with `matrix` leading from the view's pixels to the image's.

        Returns the values, which continue smoothly beyond the data, and a mask of the data.
        """
        number = round(_LEVELS_PER_OCTAVE * math.log2(scale_of(matrix)) - 1)
        values, weight = self._level(max(number, 0))
        to_level = np.diag([*np.divide(values.shape, self._valid.shape)[::-1], 1]) @ matrix
        return (
            resampled(values, to_level, shape, cv2.BORDER_REPLICATE),
            resampled(weight, to_level, shape, cv2.BORDER_CONSTANT) > 0.75,
        )

    def _level(self, number: int) -> Sequence[Array]:
        if number not in self._levels:
            size = [math.ceil(side / 2 ** (number / _LEVELS_PER_OCTAVE)) for side in self._valid.shape[::-1]]
            self._levels[number] = [
                cv2.resize(x, size, interpolation=cv2.INTER_AREA) for x in self._levels[0]
            ]
        return self._levels[number]
