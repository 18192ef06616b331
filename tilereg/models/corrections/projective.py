"""A projective correction that never reaches its horizon."""

from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np

from tilereg.arrays import Array, Points
from tilereg.models.corrections.affine import AffineCorrection
from tilereg.models.corrections.base import CannotFit, Offsets

_LEAST_POINTS = 8
_BOUNDS_MARGIN = 0.25


@dataclass(frozen=True, eq=False)
class ProjectiveCorrection:
    """A homography within `bounds`. Beyond them it goes on with the slope of its affine trend."""

    name: ClassVar[str] = "projective"
    trend: AffineCorrection
    bounds: Points
    """The lowest and the highest (x, y)."""
    homography: Array

    @classmethod
    def fit(cls, offsets: Offsets) -> Self:
        if len(offsets) < _LEAST_POINTS:
            raise CannotFit(f"a projective model needs {_LEAST_POINTS} points")
        low, high = offsets.at.min(axis=0), offsets.at.max(axis=0)
        centre, size = (low + high) / 2, max((high - low).max(), 1)
        to_unit = np.array([[1, 0, -centre[0]], [0, 1, -centre[1]], [0, 0, size]]) / size
        unit = _fit_homography((offsets.at - centre) / size, offsets.shift / size, offsets.weight)
        if np.abs(unit[2, :2]).sum() * (0.5 + _BOUNDS_MARGIN) > 0.5:
            raise CannotFit("the projective model's horizon comes close to the image")
        bounds = np.array([low - _BOUNDS_MARGIN * size, high + _BOUNDS_MARGIN * size])
        return cls(AffineCorrection.fit(offsets), bounds, np.linalg.solve(to_unit, unit @ to_unit))

    def shift_at(self, points: Points) -> Points:
        held = np.clip(points, *self.bounds)
        projected = held @ self.homography[:, :2].T + self.homography[:, 2]
        return projected[:, :2] / projected[:, 2:] - held + (points - held) @ self.trend.matrix[:, :2].T

    def to_dict(self) -> dict[str, Any]:
        plane = {"bounds": self.bounds.tolist(), "homography": self.homography.tolist()}
        return {"type": self.name, "trend": self.trend.to_dict(), **plane}

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> Self:
        bounds, homography = np.array(stored["bounds"], float), np.array(stored["homography"], float)
        return cls(
            AffineCorrection.from_dict(stored["trend"]), bounds.reshape(2, 2), homography.reshape(3, 3)
        )


def _fit_homography(at: Points, shift: Points, weight: Array) -> Array:
    """Solve the linearised equations for the departure from the identity; reweighting undoes their bias."""
    plane, zeros, target = np.c_[at, np.ones(len(at))], np.zeros((len(at), 3)), at + shift
    design = np.r_[np.c_[plane, zeros, -target[:, :1] * at], np.c_[zeros, plane, -target[:, 1:] * at]]
    homography = np.eye(3)
    for _ in range(2):
        root = np.tile(np.sqrt(weight) / np.maximum(plane @ homography[2], 0.1), 2)
        departure = np.linalg.lstsq(design * root[:, None], shift.T.ravel() * root, rcond=1e-4)[0]
        homography = np.eye(3) + np.append(departure, 0).reshape(3, 3)
    return homography
