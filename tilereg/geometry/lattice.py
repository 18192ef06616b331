"""Evaluates a smooth function for every pixel of a tile, from a lattice just dense enough."""

import math

import numpy as np

from tilereg.arrays import Array
from tilereg.compiled import kernel
from tilereg.geometry.window import PointMap, Window

TOLERANCE_PX = 0.02  # Well below the error of any registration.
_COARSEST_STEP = 16  # Pixels. A coarser lattice would save next to nothing.


def evaluate(function: PointMap, window: Window, tolerance: float) -> tuple[Array, int]:
    """Return `function` at every `step`th pixel centre from the window's first, and `step`.

    The function gives one or more (x, y) a point, side by side; the nodes are (values, rows, columns).
    Halving the step at least halves the error of linear interpolation, even across a kink. So a lattice is
    dense enough when every other node predicts the rest to twice the tolerance.
    """
    step = _COARSEST_STEP
    while True:
        # An even number of steps, so that every other node forms a lattice too.
        across = window.left + 0.5 + step * np.arange(2 * math.ceil(window.width / (2 * step)) + 1)
        down = window.top + 0.5 + step * np.arange(2 * math.ceil(window.height / (2 * step)) + 1)
        points = np.stack(np.meshgrid(across, down), axis=-1).reshape(-1, 2)
        nodes = np.ascontiguousarray(function(points).T).reshape(-1, len(down), len(across))
        if step == 1 or _interpolation_error(nodes) <= 2 * tolerance:
            return nodes, step
        step //= 2


def _interpolation_error(nodes: Array) -> float:
    """The largest distance between a node and its linear interpolation from every other node."""
    coarse = nodes[:, ::2, ::2]
    across, down = (coarse[:, :, 1:] + coarse[:, :, :-1]) / 2, (coarse[:, 1:] + coarse[:, :-1]) / 2
    centres = (across[:, 1:] + across[:, :-1]) / 2
    errors = across - nodes[:, ::2, 1::2], down - nodes[:, 1::2, ::2], centres - nodes[:, 1::2, 1::2]
    return max(float(np.fmax.reduce(np.hypot(error[::2], error[1::2]), None, initial=0)) for error in errors)


@kernel
def densify(nodes: Array, step: int, height: int, width: int) -> Array:
    """Interpolate (planes, rows, columns) nodes linearly to every pixel, in their own type."""
    dense = np.empty((len(nodes), height, width), nodes.dtype)
    lines = np.empty((nodes.shape[1], width), nodes.dtype)
    for plane in range(len(nodes)):
        for row in range(nodes.shape[1]):
            for x in range(width):
                node = x // step
                left, right = nodes[plane, row, node], nodes[plane, row, node + 1]
                lines[row, x] = left + (right - left) * np.float32((x - node * step) / step)
        for y in range(height):
            above, below, out = lines[y // step], lines[y // step + 1], dense[plane, y]
            share = np.float32(y % step / step)
            for x in range(width):
                out[x] = above[x] + (below[x] - above[x]) * share
    return dense


@kernel
def look_up(nodes: Array, positions: Array) -> Array:
    """Interpolate (planes, rows, columns) nodes linearly at (2, rows, columns) array indices, column first.

    The result is NaN outside the nodes, and beside one that is NaN.
    """
    found = np.empty((len(nodes), *positions.shape[1:]), np.float32)
    last_row, last_column = nodes.shape[1] - 1, nodes.shape[2] - 1
    for plane in range(len(nodes)):
        values = nodes[plane]
        for row in range(positions.shape[1]):
            xs, ys, out = positions[0, row], positions[1, row], found[plane, row]
            for at in range(len(out)):
                x, y = xs[at], ys[at]
                if 0 <= x < last_column and 0 <= y < last_row:
                    left, top, one = np.uint32(x), np.uint32(y), np.uint32(1)
                    across, down = x - np.float32(left), y - np.float32(top)
                    above = values[top, left] + (values[top, left + one] - values[top, left]) * across
                    below = values[top + one, left]
                    below += (values[top + one, left + one] - below) * across
                    out[at] = above + (below - above) * down
                else:
                    out[at] = np.nan
    return found


def points_of(nodes: Array) -> Array:
    """Turn (2, rows, columns) into (n, 2)."""
    return nodes.reshape(2, -1).T
