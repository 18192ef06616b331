"""A polynomial correction that does not run away outside its points."""

from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
from scipy.spatial import ConvexHull

from tilereg.arrays import Array, Points
from tilereg.models.corrections.affine import AffineCorrection
from tilereg.models.corrections.base import CannotFit, Offsets

_POINTS_PER_TERM = 2
_HULL_MARGIN = 0.03


@dataclass(frozen=True, eq=False)
class PolynomialCorrection:
    """An affine trend, plus a polynomial that keeps its value at the hull from there outwards."""

    name: ClassVar[str] = "polynomial"
    trend: AffineCorrection
    hull: Points
    degree: int
    coefficients: Array
    """(terms, 2), for 1, x, y, x², xy, y², … with x and y from −1 to 1 across the hull's bounds."""

    @classmethod
    def fit(cls, offsets: Offsets, degree: int) -> Self:
        needed = _POINTS_PER_TERM * (degree + 1) * (degree + 2) // 2
        if len(offsets) < needed:
            raise CannotFit(f"a polynomial of degree {degree} needs {needed} points")
        trend = AffineCorrection.fit(offsets)
        hull = hull_of(offsets.at, max(_HULL_MARGIN * np.ptp(offsets.at, axis=0).max(), 1))
        root = np.sqrt(offsets.weight)[:, None]
        design = _terms(offsets.at, hull, degree) * root
        return cls(trend, hull, degree, np.linalg.lstsq(design, offsets.misfit(trend) * root, rcond=1e-4)[0])

    def shift_at(self, points: Points) -> Points:
        terms = _terms(nearest_in_hull(points, self.hull), self.hull, self.degree)
        return self.trend.shift_at(points) + terms @ self.coefficients

    def to_dict(self) -> dict[str, Any]:
        curve = {
            "hull": self.hull.tolist(),
            "degree": self.degree,
            "coefficients": self.coefficients.tolist(),
        }
        return {"type": self.name, "trend": self.trend.to_dict(), **curve}

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> Self:
        degree = int(stored["degree"])
        coefficients = np.array(stored["coefficients"], float).reshape((degree + 1) * (degree + 2) // 2, 2)
        hull = np.array(stored["hull"], float).reshape(-1, 2)
        return cls(AffineCorrection.from_dict(stored["trend"]), hull, degree, coefficients)


def _terms(points: Points, hull: Points, degree: int) -> Array:
    x, y = (2 * (points - hull.min(axis=0)) / np.ptp(hull, axis=0) - 1).T
    return np.column_stack([x ** (order - k) * y**k for order in range(degree + 1) for k in range(order + 1)])


def hull_of(points: Points, margin_px: float) -> Points:
    """The corners, in order, of the convex hull of squares that reach `margin_px` from each point."""
    grown = (points[:, None] + margin_px * np.array([(-1, -1), (1, -1), (1, 1), (-1, 1)])).reshape(-1, 2)
    return grown[ConvexHull(grown).vertices]


def nearest_in_hull(points: Points, hull: Points) -> Points:
    """Move each point that lies outside to the nearest point of the outline."""
    edges = np.roll(hull, -1, axis=0) - hull
    outward = edges[:, ::-1] * (1, -1)
    outside = (points @ outward.T > np.sum(hull * outward, axis=1)).any(axis=1)
    if not outside.any():
        return points
    apart = points[outside, None] - hull
    along = np.clip(np.sum(apart * edges, axis=2) / np.sum(edges**2, axis=1), 0, 1)
    feet = hull + along[..., None] * edges
    closest = np.sum((feet - points[outside, None]) ** 2, axis=2).argmin(axis=1)
    moved = points.astype(float)
    moved[outside] = feet[np.arange(len(feet)), closest]
    return moved
