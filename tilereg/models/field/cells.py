"""Observations and estimates of the displacement, on a square lattice of cells."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import ndimage

from tilereg.arrays import Array, Points
from tilereg.geometry.window import Window

LEAST_NOISE = 0.02  # Times the variance that the precisions imply. Identical images would have none.
_FULL_WEIGHT = 10.0  # Up to this χ², which 99% of good observations keep to, an observation counts in full.
_MEDIAN_CHI_SQUARED = 1.386  # With two degrees of freedom.


@dataclass(frozen=True)
class Lattice:
    """Cells of `cell_px` pixels, counted from the origin of the correction's space."""

    cells: Window
    cell_px: float

    @property
    def first_centre(self) -> Array:
        return np.add(self.cells.origin, 0.5) * self.cell_px

    def centres(self) -> Points:
        """Row after row."""
        return np.indices(self.cells.shape)[::-1].reshape(2, -1).T * self.cell_px + self.first_centre

    def indices(self, points: Points) -> Array:
        """(2, n): the points' rows and columns, which are whole numbers at the cells' centres."""
        return ((points - self.first_centre) / self.cell_px).T[::-1]


@dataclass(frozen=True)
class Cells:
    """What was observed in each cell."""

    shift: Array
    """(rows, columns, 2), in matched pixels."""
    precision: Array
    """(rows, columns, 2, 2), in 1/px² up to a factor; zero where nothing was observed."""
    expected: Array
    """(rows, columns, 2): a rough but robust field, against which the observations are first weighed."""

    @classmethod
    def around(cls, expected: Array, precision: Array, pull: Array) -> Self:
        """From each cell's sums of precision, and of precision × (observation − `expected`)."""
        return cls(expected + _solved(precision, pull), precision, expected)

    @property
    def shape(self) -> tuple[int, int]:
        return self.shift.shape[:2]

    @property
    def observed(self) -> Array:
        return self.precision[..., 0, 0] > 0

    @property
    def weight(self) -> Array:
        """(rows, columns): the mean of the two components' precisions."""
        return (self.precision[..., 0, 0] + self.precision[..., 1, 1]) / 2

    def __getitem__(self, where: tuple[slice, ...]) -> Self:
        return type(self)(self.shift[where], self.precision[where], self.expected[where])

    def less(self, field: Array) -> Self:
        return type(self)(self.shift - field, self.precision, self.expected - field)

    def pull(self, field: Array) -> Array:
        """(rows, columns, 2): precision × the residual from a field."""
        residual = self.shift - field
        return self.precision[..., 0] * residual[..., :1] + self.precision[..., 1] * residual[..., 1:]

    def squared_distances(self, field: Array) -> Array:
        """Each observation's squared Mahalanobis distance from a (rows, columns, 2) field."""
        return np.sum(self.pull(field) * (self.shift - field), axis=-1)

    def robust_weights(self, field: Array) -> Array:
        """1 for an observation whose distance from the field is usual, and falling as 1 / distance³ beyond."""
        squared = self.squared_distances(field)
        scale = max(float(np.median(squared[self.observed])) / _MEDIAN_CHI_SQUARED, LEAST_NOISE)
        return np.maximum(squared / (scale * _FULL_WEIGHT), 1) ** -1.5

    def weighted(self, weights: Array) -> Self:
        return type(self)(self.shift, self.precision * weights[..., None, None], self.expected)

    def pooled_residual(self, field: Array, sigma_cells: float) -> Array:
        """(rows, columns, 2): the weighted mean residual from a field, in a Gaussian neighbourhood."""
        return _solved(smoothed(self.precision, sigma_cells), smoothed(self.pull(field), sigma_cells))

    def component(self, axis: int, field: Array) -> tuple[Array, Array]:
        """The values and precisions of one component, given that the other is as in `field`."""
        other, precision = 1 - axis, self.precision[..., axis, axis]
        coupling = self.precision[..., axis, other] / np.where(precision > 0, precision, 1)
        return self.shift[..., axis] + coupling * (self.shift - field)[..., other], precision

    def reduced(self, factor: int) -> Self:
        """Pool squares of `factor` × `factor` cells."""
        robust = self.weighted(self.robust_weights(self.expected))
        count = _box_sums(np.ones((*self.shape, 1)), factor)
        return self.around(
            _box_sums(self.expected, factor) / count,
            _box_sums(robust.precision, factor),
            _box_sums(robust.pull(self.expected), factor),
        )


@dataclass(frozen=True)
class Field:
    """An estimate for each cell."""

    shift: Array
    """(rows, columns, 2), in matched pixels."""
    variance: Array
    """(rows, columns): the posterior's expected squared radial error."""
    noise: Array
    """(rows, columns): the observations' variance, over what their precisions say."""


def smoothed(values: Array, sigma_cells: float) -> Array:
    """A Gaussian filter over the first two axes, with zeros beyond the lattice."""
    return ndimage.gaussian_filter(values, sigma_cells, mode="constant", truncate=3, axes=(0, 1))


def _solved(precision: Array, pull: Array) -> Array:
    """precision⁻¹·pull for each cell, and zero where there is no precision."""
    xx, xy, yy = precision[..., 0, 0], precision[..., 0, 1], precision[..., 1, 1]
    x, y = pull[..., 0], pull[..., 1]
    determinant = np.maximum(xx * yy - xy**2, 1e-300)
    return np.stack([yy * x - xy * y, xx * y - xy * x], axis=-1) / determinant[..., None]


def _box_sums(values: Array, factor: int) -> Array:
    for axis in range(2):
        values = np.add.reduceat(values, np.arange(0, values.shape[axis], factor), axis=axis)
    return values
