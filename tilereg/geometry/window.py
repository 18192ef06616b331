"""Rectangles of whole pixels, and the overlap of two that lie in different images."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from tilereg.arrays import Array, Points

PointMap = Callable[[Points], Points]

_OUTLINE_POINTS = 512  # A side. An overlap is padded by the distance between two.
_LATTICE_POINTS = 33  # A side. They find an overlap whose outlines are off the DEM,
_FINE_LATTICE_POINTS = 129  # and these then find the DEM's edge.


@dataclass(frozen=True)
class Window:
    """Columns `left` to `right` and rows `top` to `bottom`, the far ends excluded. It may lie off the image."""

    left: int
    top: int
    right: int
    bottom: int

    @classmethod
    def around(cls, points: Points) -> "Window":
        """The smallest window that holds the finite points; an empty one if there is none."""
        axes = np.ascontiguousarray(points.T)  # NumPy reduces long rows far sooner than many short ones.
        finite = axes.compress(np.isfinite(axes).all(axis=0), axis=1)
        if not finite.size:
            return cls(0, 0, 0, 0)
        # Rounding keeps a border that misses a whole pixel by 1e-9 from adding a row.
        low, high = finite.min(axis=1).round(6), finite.max(axis=1).round(6)
        return cls(math.floor(low[0]), math.floor(low[1]), math.ceil(high[0]), math.ceil(high[1]))

    @property
    def width(self) -> int:
        return max(self.right - self.left, 0)

    @property
    def height(self) -> int:
        return max(self.bottom - self.top, 0)

    @property
    def shape(self) -> tuple[int, int]:
        return self.height, self.width

    @property
    def origin(self) -> tuple[int, int]:
        return self.left, self.top

    @property
    def centre(self) -> tuple[float, float]:
        return (self.left + self.right) / 2, (self.top + self.bottom) / 2

    @property
    def empty(self) -> bool:
        return not (self.width and self.height)

    def __and__(self, other: "Window") -> "Window":
        return Window(
            max(self.left, other.left),
            max(self.top, other.top),
            min(self.right, other.right),
            min(self.bottom, other.bottom),
        )

    def padded(self, margin: int) -> "Window":
        return Window(self.left - margin, self.top - margin, self.right + margin, self.bottom + margin)

    def moved(self, across: int, down: int) -> "Window":
        return Window(self.left + across, self.top + down, self.right + across, self.bottom + down)

    def reduced(self, across: int, down: int | None = None) -> "Window":
        """The window that covers this one on a lattice of larger pixels."""
        down = down or across
        return Window(
            self.left // across, self.top // down, -(-self.right // across), -(-self.bottom // down)
        )

    def enlarged(self, across: int, down: int | None = None) -> "Window":
        """The same area on a lattice of smaller pixels."""
        down = down or across
        return Window(self.left * across, self.top * down, self.right * across, self.bottom * down)

    def within(self, outer: "Window") -> tuple[slice, slice]:
        """The rows and columns of this window in an array that holds `outer`."""
        top, left = self.top - outer.top, self.left - outer.left
        return slice(top, top + self.height), slice(left, left + self.width)

    def contains(self, points: Points) -> Array:
        x, y = points[..., 0], points[..., 1]
        return (self.left <= x) & (x < self.right) & (self.top <= y) & (y < self.bottom)

    def split(self, width: int, height: int | None = None) -> Iterator["Window"]:
        """Cut along the lines at whole multiples of `width` and `height`, row after row."""
        height = height or width
        if not self.empty:
            for top in range(self.top - self.top % height, self.bottom, height):
                for left in range(self.left - self.left % width, self.right, width):
                    yield Window(left, top, left + width, top + height) & self

    def patches(self, count: int, side: int) -> list["Window"]:
        """`count` × `count` squares that are spread evenly over the window, and cut to it."""
        centres = self.lattice(2 * count + 1).reshape(2 * count + 1, -1, 2)[1::2, 1::2].reshape(-1, 2)
        corners = (centres - side / 2).astype(int).tolist()
        return list(dict.fromkeys(Window(0, 0, side, side).moved(*corner) & self for corner in corners))

    def lattice(self, count: int) -> Points:
        """`count` × `count` points from corner to corner."""
        axes = np.linspace(self.left, self.right, count), np.linspace(self.top, self.bottom, count)
        return np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2)

    def outline(self, count: int) -> Points:
        """`count` points along each side, clockwise on the screen."""
        corners = self.lattice(2)[[0, 1, 3, 2, 0]]
        return np.concatenate([np.linspace(a, b, count, endpoint=False) for a, b in pairwise(corners)])


def overlap(extent: Window, other: Window, to_other: PointMap, from_other: PointMap) -> Window:
    """Return the smallest part of `extent` that holds everything which maps into `other`."""
    own = np.r_[extent.outline(_OUTLINE_POINTS), extent.lattice(_LATTICE_POINTS)]
    theirs = np.r_[other.outline(_OUTLINE_POINTS), other.lattice(_LATTICE_POINTS)]
    own_in_other, theirs_in_own = to_other(own), from_other(theirs)
    shared = np.r_[own[_inside(own_in_other, other)], theirs_in_own[_inside(theirs_in_own, extent)]]
    found = Window.around(shared)
    if found.empty:
        return found
    if np.isnan(own_in_other).any():
        # The edge of a DEM is on neither outline, and lies somewhere between two of the lattice's points.
        around = found.padded(max(extent.shape) // (_LATTICE_POINTS - 1) + 1) & extent
        fine = around.lattice(_FINE_LATTICE_POINTS)
        found = Window.around(np.r_[shared, fine[_inside(to_other(fine), other)]])
        found = found.padded(max(around.shape) // (_FINE_LATTICE_POINTS - 1) + 1)
    # The outlines cross somewhere between two of their points.
    slack = math.ceil(max(extent.shape) / _OUTLINE_POINTS)
    found = found.padded(slack) & extent
    return found & Window.around(theirs_in_own) if np.isfinite(theirs_in_own).all() else found


def _inside(points: Points, window: Window) -> Array:
    """Unlike `Window.contains`, this takes in the border."""
    low, high = np.subtract(window.origin, 1e-6), np.add((window.right, window.bottom), 1e-6)
    return np.all((points >= low) & (points <= high), axis=1)
