"""A polynomial correction that is not extrapolated beyond the convex hull of its tie points."""

from dataclasses import dataclass
from typing import Annotated, Self

import numpy as np
from scipy.spatial import ConvexHull

from tilereg.arrays import Array, Points
from tilereg.geometry.stored import ByType, Stored, shaped
from tilereg.models.corrections.affine import AffineCorrection
from tilereg.models.corrections.base import CannotFit, Offsets

_POINTS_PER_TERM = 2  # With fewer, the fit would follow the noise.
_HULL_MARGIN = 0.03  # How far the polynomial holds beyond the points, as a share of their extent.


@dataclass(frozen=True, eq=False)
class PolynomialCorrection(Stored):
    """An affine trend, plus a polynomial that keeps its value at the hull from there outwards."""

    name = "polynomial"
    trend: ByType[AffineCorrection]
    hull: Annotated[Points, shaped(None, 2)]
    degree: int
    coefficients: Annotated[Array, shaped(None, 2)]
    """(terms, 2), for 1, x, y, x², xy, y², … with x and y from −1 to 1 across the hull's bounds."""

    @classmethod
    def fit(cls, offsets: Offsets, degree: int) -> Self:
        needed = _POINTS_PER_TERM * (degree + 1) * (degree + 2) // 2
        if len(offsets) < needed:
            raise CannotFit(f"a polynomial of degree {degree} needs {needed} points")
        trend = AffineCorrection.fit(offsets)
        hull = _convex_hull(offsets.at, max(_HULL_MARGIN * np.ptp(offsets.at, axis=0).max(), 1))
        root_weight = np.sqrt(offsets.weight)[:, None]
        design = _terms(offsets.at, hull, degree) * root_weight
        coefficients = np.linalg.lstsq(design, offsets.misfit(trend) * root_weight, rcond=1e-4)[0]
        return cls(trend, hull, degree, coefficients)

    def shift_at(self, points: Points) -> Points:
        terms = _terms(_nearest_in_hull(points, self.hull), self.hull, self.degree)
        return self.trend.shift_at(points) + terms @ self.coefficients


def _terms(points: Points, hull: Points, degree: int) -> Array:
    x, y = (2 * (points - hull.min(axis=0)) / np.ptp(hull, axis=0) - 1).T
    return np.column_stack([x ** (order - k) * y**k for order in range(degree + 1) for k in range(order + 1)])


def _convex_hull(points: Points, margin_px: float) -> Points:
    """The corners, in order, of the convex hull of squares that reach `margin_px` from each point."""
    grown = (points[:, None] + margin_px * np.array([(-1, -1), (1, -1), (1, 1), (-1, 1)])).reshape(-1, 2)
    return grown[ConvexHull(grown).vertices]


def _nearest_in_hull(points: Points, hull: Points) -> Points:
    """Move each point that lies outside to the nearest point of the outline."""
    edges = np.roll(hull, -1, axis=0) - hull
    outward = edges[:, ::-1] * (1, -1)
    outside = (points @ outward.T > np.sum(hull * outward, axis=1)).any(axis=1)
    if not outside.any():
        return points
    from_corners = points[outside, None] - hull
    along = np.clip(np.sum(from_corners * edges, axis=2) / np.sum(edges**2, axis=1), 0, 1)
    on_edges = hull + along[..., None] * edges
    closest = np.sum((on_edges - points[outside, None]) ** 2, axis=2).argmin(axis=1)
    moved = points.astype(float)
    moved[outside] = on_edges[np.arange(len(on_edges)), closest]
    return moved
