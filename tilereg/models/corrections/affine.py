"""Shift and affine corrections."""

from dataclasses import dataclass
from typing import Annotated, Self

import numpy as np

from tilereg.arrays import Array, Points
from tilereg.geometry.stored import Stored, shaped
from tilereg.models.corrections.base import CannotFit, Offsets

# Points on a line say nothing about the slope across it. The slope is damped as if by a prior of 1 px in 30.
_SLOPE_PRIOR = 1 / 30


@dataclass(frozen=True)
class ShiftCorrection(Stored):
    name = "shift"
    shift: tuple[float, float] = (0.0, 0.0)

    @classmethod
    def fit(cls, offsets: Offsets) -> Self:
        if not len(offsets):
            raise CannotFit("a shift needs a point")
        return cls(tuple(np.average(offsets.shift, axis=0, weights=offsets.weight).tolist()))

    def shift_at(self, points: Points) -> Points:
        return np.zeros_like(points, dtype=float) + self.shift


@dataclass(frozen=True, eq=False)
class AffineCorrection(Stored):
    name = "affine"
    matrix: Annotated[Array, shaped(2, 3)]
    """The displacement is matrix · (x, y, 1)."""

    @classmethod
    def fit(cls, offsets: Offsets) -> Self:
        if len(offsets) < 3:
            raise CannotFit("an affine model needs 3 points")
        centre = np.average(offsets.at, axis=0, weights=offsets.weight)
        mean = np.average(offsets.shift, axis=0, weights=offsets.weight)
        weighted = (offsets.at - centre).T * offsets.weight
        normal = weighted @ (offsets.at - centre) + np.eye(2) / _SLOPE_PRIOR**2
        slopes = np.linalg.solve(normal, weighted @ (offsets.shift - mean)).T
        return cls(np.c_[slopes, mean - slopes @ centre])

    def shift_at(self, points: Points) -> Points:
        return points @ self.matrix[:, :2].T + self.matrix[:, 2]
