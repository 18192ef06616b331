"""Evaluates a mapping for every pixel of a tile, from a lattice just dense enough."""

import numpy as np

from tilereg.arrays import Array
from tilereg.features.compiled import kernel
from tilereg.geometry.overlap import PointMap
from tilereg.geometry.window import Window

TOLERANCE_PX = 0.02
_COARSEST_STEP = 16


def evaluate(function: PointMap, window: Window, tolerance: float) -> tuple[Array, int]:
    """Return `function` at every `step`th pixel centre from the window's first, as (2, rows, columns), and `step`.

    Halving the step at least halves the error of linear interpolation, even across a kink. So a lattice is
    dense enough when every other node predicts the rest to twice the tolerance.
    """
    step = _COARSEST_STEP
    while True:
        across, down = (
            start + 0.5 + step * np.arange(2 * -(-size // (2 * step)) + 1)
            for start, size in ((window.left, window.width), (window.top, window.height))
        )
        points = np.stack(np.meshgrid(across, down), axis=-1).reshape(-1, 2)
        nodes = np.ascontiguousarray(function(points).T).reshape(2, len(down), len(across))
        if step == 1 or _roughness(nodes) <= 2 * tolerance:
            return nodes, step
        step //= 2


def _roughness(nodes: Array) -> float:
    coarse = nodes[:, ::2, ::2]
    across, down = (coarse[:, :, 1:] + coarse[:, :, :-1]) / 2, (coarse[:, 1:] + coarse[:, :-1]) / 2
    centres = (across[:, 1:] + across[:, :-1]) / 2
    misses = across - nodes[:, ::2, 1::2], down - nodes[:, 1::2, ::2], centres - nodes[:, 1::2, 1::2]
    return max(float(np.nan_to_num(np.hypot(*miss)).max()) for miss in misses)


@kernel
def densify(nodes: Array, step: int, height: int, width: int) -> Array:
    """Interpolate float32 (planes, rows, columns) nodes linearly to every pixel."""
    dense = np.empty((len(nodes), height, width), np.float32)
    lines = np.empty((nodes.shape[1], width), np.float32)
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
