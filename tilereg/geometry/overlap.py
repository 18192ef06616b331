"""Where two images cover the same ground."""

from collections.abc import Callable

import numpy as np

from tilereg.arrays import Points
from tilereg.geometry.window import Window

PointMap = Callable[[Points], Points]

_OUTLINE_POINTS, _LATTICE_POINTS, _CLOSER_POINTS = 512, 33, 129


def overlap(extent: Window, other: Window, to_other: PointMap, from_other: PointMap) -> Window:
    """Return the smallest part of `extent` that holds everything which maps into `other`."""
    own, theirs = (
        np.r_[box.outline(_OUTLINE_POINTS), box.lattice(_LATTICE_POINTS)] for box in (extent, other)
    )
    sent, arrived = to_other(own), from_other(theirs)
    shared = np.r_[own[_inside(sent, other)], arrived[_inside(arrived, extent)]]
    found = Window.around(shared)
    if found.empty:
        return found
    if np.isnan(sent).any():
        # The edge of a DEM is on neither outline, and lies somewhere between two of the lattice's points.
        around = found.padded(max(extent.shape) // (_LATTICE_POINTS - 1) + 1) & extent
        closer = around.lattice(_CLOSER_POINTS)
        found = Window.around(np.r_[shared, closer[_inside(to_other(closer), other)]])
        found = found.padded(max(around.shape) // (_CLOSER_POINTS - 1) + 1)
    # The outlines cross somewhere between two of their points.
    slack = -(-max(extent.width, extent.height) // _OUTLINE_POINTS)
    found = found.padded(slack) & extent
    return found & Window.around(arrived) if np.isfinite(arrived).all() else found


def _inside(points: Points, window: Window) -> np.ndarray:
    low, high = np.subtract(window.origin, 1e-6), np.add((window.right, window.bottom), 1e-6)
    return np.all((points >= low) & (points <= high), axis=1)
