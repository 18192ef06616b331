"""A Gaussian process on a small lattice, written as a sum of cosines (Solin and Särkkä 2020).

The cosines' coefficients are independent under the prior, with variances given by its spectrum. So a smooth
field needs only a few of them, and sums over the lattice factor into one along each axis.
"""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from tilereg.arrays import Array
from tilereg.compiled import kernel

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


class _Products(NamedTuple):
    """Along one axis, of the functions that some chosen modes use."""

    values: Array
    """(cells, pairs): the product of each two."""
    rank: Array
    """(modes,): which of them each mode has."""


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
        """Sum the weights times each product of two of the `chosen` modes, a mask: an upper triangle."""
        down, across = self._products(chosen, self.down.observed, self.across.observed)
        return _look_up_pairs(down.values.T @ weights @ across.values, down.rank, across.rank)

    def observed(self, coefficients: Array) -> Array:
        """The field's mean over each cell."""
        return self.down.observed @ coefficients @ self.across.observed.T

    def evaluate(self, coefficients: Array) -> Array:
        """The field at each cell's centre."""
        return self.down.values @ coefficients @ self.across.values.T

    def variance(self, covariance: Array, chosen: Array, independent: Array) -> Array:
        """The field's variance at each cell, from the chosen modes' covariance and the others' variances."""
        down, across = self._products(chosen, self.down.values, self.across.values)
        sums = np.zeros((down.values.shape[1], across.values.shape[1]))
        _add_up_pairs(covariance, down.rank, across.rank, sums)
        others = self.down.values**2 @ independent @ (self.across.values**2).T
        return down.values @ sums @ across.values.T + others

    @staticmethod
    def _products(chosen: Array, down: Array, across: Array) -> list[_Products]:
        """For each axis, from its (cells, functions) values."""
        found = []
        for functions, indices in zip((down, across), np.nonzero(chosen), strict=True):
            used = np.bincount(indices, minlength=functions.shape[1]) > 0
            found.append(
                _Products(_pair_products(functions, np.flatnonzero(used)), (used.cumsum() - 1)[indices])
            )
        return found


@kernel
def _pair(first: int, second: int) -> int:
    """The number of an unordered pair."""
    larger = max(first, second)
    return larger * (larger + 1) // 2 + min(first, second)


@kernel
def _pair_products(functions: Array, used: Array) -> Array:
    products = np.empty((len(functions), _pair(len(used), 0)))
    for cell, values in enumerate(functions):
        for first in range(len(used)):
            for second in range(first + 1):
                products[cell, _pair(first, second)] = values[used[first]] * values[used[second]]
    return products


@kernel
def _look_up_pairs(sums: Array, down: Array, across: Array) -> Array:
    """The upper triangle of (modes, modes), from (pairs down, pairs across) and each mode's two ranks."""
    matrix = np.zeros((len(down), len(down)))
    for i in range(len(down)):
        for j in range(i, len(down)):
            matrix[i, j] = sums[_pair(down[i], down[j]), _pair(across[i], across[j])]
    return matrix


@kernel
def _add_up_pairs(matrix: Array, down: Array, across: Array, sums: Array) -> None:
    """The reverse: add each entry of a (modes, modes) matrix to the sum of its two pairs."""
    for i in range(len(down)):
        for j in range(len(down)):
            sums[_pair(down[i], down[j]), _pair(across[i], across[j])] += matrix[i, j]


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
