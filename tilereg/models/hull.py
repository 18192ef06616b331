"""Convex outlines, beyond which a curved correction stops curving."""

import numpy as np
from scipy.spatial import ConvexHull

from tilereg.arrays import Points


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
