"""A projective correction that never reaches its horizon."""

from dataclasses import dataclass
from typing import Annotated, Self

import numpy as np

from tilereg.arrays import Array, Points
from tilereg.geometry.stored import ByType, Stored, shaped
from tilereg.models.corrections.affine import AffineCorrection
from tilereg.models.corrections.base import CannotFit, Offsets

_LEAST_POINTS = 8  # Twice the four that fix a homography.
_BOUNDS_MARGIN = 0.25  # How far the homography holds beyond the points, as a share of their extent.


@dataclass(frozen=True, eq=False)
class ProjectiveCorrection(Stored):
    """A homography within `bounds`. Beyond them it goes on with the slope of its affine trend."""

    name = "projective"
    trend: ByType[AffineCorrection]
    bounds: Annotated[Points, shaped(2, 2)]
    """The lowest and the highest (x, y)."""
    homography: Annotated[Array, shaped(3, 3)]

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
        clipped = np.clip(points, *self.bounds)
        projected = clipped @ self.homography[:, :2].T + self.homography[:, 2]
        beyond_bounds = (points - clipped) @ self.trend.matrix[:, :2].T
        return projected[:, :2] / projected[:, 2:] - clipped + beyond_bounds


def _fit_homography(at: Points, shift: Points, weight: Array) -> Array:
    """Solve the linearised equations for the departure from the identity; reweighting undoes their bias."""
    homogeneous, zeros, target = np.c_[at, np.ones(len(at))], np.zeros((len(at), 3)), at + shift
    x_rows = np.c_[homogeneous, zeros, -target[:, :1] * at]
    y_rows = np.c_[zeros, homogeneous, -target[:, 1:] * at]
    design = np.r_[x_rows, y_rows]
    homography = np.eye(3)
    for _ in range(2):
        root_weight = np.tile(np.sqrt(weight) / np.maximum(homogeneous @ homography[2], 0.1), 2)
        departure = np.linalg.lstsq(design * root_weight[:, None], shift.T.ravel() * root_weight, rcond=1e-4)[
            0
        ]
        homography = np.eye(3) + np.append(departure, 0).reshape(3, 3)
    return homography
