"""A Gaussian process on a small lattice, written as a sum of cosines (Solin and Särkkä 2020).

The cosines' coefficients are independent under the prior, with variances given by its spectrum. So a smooth
field needs only a few of them, and sums over the lattice factor into one along each axis.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from tilereg.arrays import Array

_PADDING_SHARE = 0.2  # Cosines are level at their ends, so those lie this far outside the lattice.
_HIGHEST_FREQUENCY = 2.0  # In radians a cell. Beyond it, the roughest kernel has next to nothing.
_SHORTEST_CELLS = 1.7  # The roughest kernel's length. A shorter one could not be told from noise.
_LENGTH_RATIO = math.sqrt(2)
_CELL_BLUR = 0.31  # An observation is a mean over its cell, and a little beyond: a Gaussian's σ, in cells.


@dataclass(frozen=True)
class Axis:
    """The functions along one axis: cosines, the first of them constant, and last a straight line."""

    frequencies: Array
    """(cosines,) in radians a cell."""
    values: Array
    """(cells, functions)."""
    observed: Array
    """(cells, functions): the same, as a mean over each cell."""

    @classmethod
    def of(cls, cells: int) -> "Axis":
        padding = max(_PADDING_SHARE * cells, 3)
        length = cells + 2 * padding
        frequencies = np.arange(0, _HIGHEST_FREQUENCY, np.pi / length)
        centres = np.arange(cells) + 0.5
        cosines = np.cos(np.outer(centres + padding, frequencies))
        cosines *= np.sqrt(np.where(frequencies > 0, 2, 1) / length)
        line = (centres / cells - 0.5)[:, None] * math.sqrt(12)
        blur = np.exp(-((_CELL_BLUR * frequencies) ** 2) / 2)
        return cls(frequencies, np.c_[cosines, line], np.c_[cosines * blur, line])


@dataclass(frozen=True)
class Basis:
    """A mode is the product of one function down and one across. Arrays of modes are (down, across)."""

    down: Axis
    across: Axis
    spectra: Array
    """(kernels, down, across): each mode's variance under each kernel, for a field of about unit variance.

    The first kernel is a constant, the second a plane, and the rest are squared exponentials, longest first.
    """

    @property
    def padded_cells(self) -> float:
        return float(self.spectra[0, 0, 0])

    def project(self, values: Array) -> Array:
        """Sum (rows, columns) values times each mode."""
        return self.down.observed.T @ values @ self.across.observed

    def squares(self, weights: Array) -> Array:
        """Sum (rows, columns) weights times the square of each mode."""
        return (self.down.observed**2).T @ weights @ self.across.observed**2

    def gram(self, weights: Array, chosen: Array) -> Array:
        """Sum the weights times each product of two of the `chosen` modes, a mask: (modes, modes)."""
        (down, used_down), (across, used_across) = self._products(chosen, observed=True)
        sums = down.T @ weights @ across
        return sums[used_down, used_across]

    def observed(self, coefficients: Array) -> Array:
        """The field's mean over each cell."""
        return self.down.observed @ coefficients @ self.across.observed.T

    def evaluate(self, coefficients: Array) -> Array:
        """The field at each cell's centre."""
        return self.down.values @ coefficients @ self.across.values.T

    def variance(self, covariance: Array, chosen: Array, independent: Array) -> Array:
        """The field's variance at each cell, from the chosen modes' covariance and the others' variances."""
        (down, used_down), (across, used_across) = self._products(chosen, observed=False)
        places = used_down * across.shape[1] + used_across
        sums = np.bincount(places.ravel(), covariance.ravel(), down.shape[1] * across.shape[1])
        others = self.down.values**2 @ independent @ (self.across.values**2).T
        return down @ sums.reshape(down.shape[1], across.shape[1]) @ across.T + others

    def _products(self, chosen: Array, observed: bool) -> list[tuple[Array, Array]]:
        """For each axis, (cells, pairs) products of two functions, and which pair each two modes have."""
        found = []
        for axis, indices in zip((self.down, self.across), np.nonzero(chosen), strict=True):
            used, rank = np.unique(indices, return_inverse=True)
            functions = (axis.observed if observed else axis.values)[:, used]
            first, second = np.triu_indices(len(used))
            pair = np.empty((len(used), len(used)), np.intp)
            pair[first, second] = pair[second, first] = np.arange(len(first))
            found.append((functions[:, first] * functions[:, second], pair[rank][:, rank]))
        return found


@lru_cache(maxsize=16)
def basis_for(rows: int, columns: int) -> Basis:
    down, across = Axis.of(rows), Axis.of(columns)
    count = max(math.floor(math.log(max(rows, columns) / _SHORTEST_CELLS, _LENGTH_RATIO)), 1)
    lengths = _SHORTEST_CELLS * _LENGTH_RATIO ** np.arange(count)[::-1, None, None]
    squared = np.add.outer(down.frequencies**2, across.frequencies**2)
    level = (down.values[0, 0] * across.values[0, 0]) ** -2

    spectra = np.zeros((2 + count, down.values.shape[1], across.values.shape[1]))
    spectra[2:, :-1, :-1] = 2 * np.pi * lengths**2 * np.exp(-(lengths**2) * squared / 2)
    spectra[0, 0, 0] = level
    spectra[1, -1, 0] = spectra[1, 0, -1] = math.sqrt(level)
    return Basis(down, across, spectra)
