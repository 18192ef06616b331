"""Where two images cover the same ground."""

from collections.abc import Callable

import numpy as np

from tilereg.arrays import Points
from tilereg.geometry.window import Window

PointMap = Callable[[Points], Points]

_OUTLINE_POINTS, _LATTICE_POINTS = 512, 33


def overlap(extent: Window, other: Window, to_other: PointMap, from_other: PointMap) -> Window:
    """Return the smallest part of `extent` that holds everything which maps into `other`."""
    own, theirs = (
        np.r_[box.outline(_OUTLINE_POINTS), box.lattice(_LATTICE_POINTS)] for box in (extent, other)
    )
    arrived = from_other(theirs)
    shared = np.r_[own[_inside(to_other(own), other)], arrived[_inside(arrived, extent)]]
    found = Window.around(shared)
    if found.empty:
        return found
    # The outlines cross somewhere between two of their points.
    slack = -(-max(extent.width, extent.height) // _OUTLINE_POINTS)
    found = found.padded(slack) & extent
    return found & Window.around(arrived) if np.isfinite(arrived).all() else found


def _inside(points: Points, window: Window) -> np.ndarray:
    low, high = np.subtract(window.origin, 1e-6), np.add((window.right, window.bottom), 1e-6)
    return np.all((points >= low) & (points <= high), axis=1)
