"""Shift and affine corrections."""

from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np

from tilereg.arrays import Array, Points
from tilereg.models.corrections.base import CannotFit, Offsets

# Points on a line say nothing about the slope across it. The slope is damped as if by a prior of 1 px in 30.
_SLOPE_PRIOR = 1 / 30


@dataclass(frozen=True)
class ShiftCorrection:
    name: ClassVar[str] = "shift"
    shift: tuple[float, float] = (0.0, 0.0)

    @classmethod
    def fit(cls, offsets: Offsets) -> Self:
        if not len(offsets):
            raise CannotFit("a shift needs a point")
        return cls(tuple(np.average(offsets.shift, axis=0, weights=offsets.weight).tolist()))

    def shift_at(self, points: Points) -> Points:
        return np.zeros_like(points, dtype=float) + self.shift

    def to_dict(self) -> dict[str, Any]:
        return {"type": self.name, "shift": list(self.shift)}

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> Self:
        across, down = map(float, stored["shift"])
        return cls((across, down))


@dataclass(frozen=True, eq=False)
class AffineCorrection:
    name: ClassVar[str] = "affine"
    matrix: Array
    """(2, 3): the displacement is matrix · (x, y, 1)."""

    @classmethod
    def fit(cls, offsets: Offsets) -> Self:
        if len(offsets) < 3:
            raise CannotFit("an affine model needs 3 points")
        centre, mean = (
            np.average(values, axis=0, weights=offsets.weight) for values in (offsets.at, offsets.shift)
        )
        weighted = (offsets.at - centre).T * offsets.weight
        normal = weighted @ (offsets.at - centre) + np.eye(2) / _SLOPE_PRIOR**2
        slopes = np.linalg.solve(normal, weighted @ (offsets.shift - mean)).T
        return cls(np.c_[slopes, mean - slopes @ centre])

    def shift_at(self, points: Points) -> Points:
        return points @ self.matrix[:, :2].T + self.matrix[:, 2]

    def to_dict(self) -> dict[str, Any]:
        return {"type": self.name, "matrix": self.matrix.tolist()}

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> Self:
        return cls(np.array(stored["matrix"], float).reshape(2, 3))
