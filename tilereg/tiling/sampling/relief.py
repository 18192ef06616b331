"""Finds every pixel of a tile in a raw scene, over terrain that no coarse lattice could follow.

All else is smooth. So the sensor model is evaluated on a lattice at three heights, the correction on a
lattice of its own, and only the terrain is read pixel by pixel.
"""

from dataclasses import dataclass
from functools import partial

import cv2
import numpy as np

from tilereg.arrays import Array, Points
from tilereg.compiled import kernel
from tilereg.geometry import lattice
from tilereg.geometry.base import WGS84, near_longitude, reproject
from tilereg.geometry.grid import Grid
from tilereg.geometry.raw import RawGeometry
from tilereg.geometry.sensors.visibility import layover_and_shadow
from tilereg.geometry.window import Window
from tilereg.models.mapping import Placement, image_px_per_grid_px

# Layover and shadow are found on every other pixel.
_VISIBILITY_STRIDE = 2


@dataclass(frozen=True)
class ImagePositions:
    """Where a tile's pixels lie in an image: at `origin` + `offsets`, since float32 cannot hold their sum."""

    origin: Array
    offsets: Array
    """(2, rows, columns); NaN for a pixel with no position."""

    @property
    def corners(self) -> Points:
        flat = self.offsets.reshape(2, -1)
        return self.origin + np.array([np.fmin.reduce(flat, axis=1), np.fmax.reduce(flat, axis=1)])


def project_over_terrain(
    placement: Placement, raw: RawGeometry, window: Window, pixel_size: float, visible_only: bool
) -> ImagePositions | None:
    """Return None where the terrain or the sensor model does not reach the window.

    With `visible_only`, ground in a radar's layover or shadow gets no position.
    """
    ground, step = ground_lattice(placement.grid, window, pixel_size)
    heights_m = raw.terrain.heights_between(ground, step, window.shape)
    low_m, high_m = float(np.fmin.reduce(heights_m, None)), float(np.fmax.reduce(heights_m, None))
    if np.isnan(low_m):
        return None
    middle_m, half_m = (low_m + high_m) / 2, max((high_m - low_m) / 2, 1)

    def at_three_heights(points: Points) -> Array:
        where = _lon_lat(placement.grid, pixel_size, points)
        return np.hstack([raw.sensor.to_pixel(where, middle_m + half_m * side) for side in (-1, 0, 1)])

    span = np.array(image_px_per_grid_px(placement.base_mapping)) * pixel_size
    nodes, node_step = lattice.evaluate(at_three_heights, window, lattice.TOLERANCE_PX / 2 * span.min())
    origin = np.fmin.reduce(nodes[2:4].reshape(2, -1), axis=1)
    local = (nodes - np.tile(origin, 3)[:, None, None]).astype(np.float32)
    dense = lattice.densify(local, node_step, *window.shape)
    nominal = ImagePositions(origin, _at_heights(dense, heights_m, middle_m, half_m))
    if not np.isfinite(nominal.corners).all():
        return None
    if visible_only and raw.sensor.side_looking_radar and min(window.shape) > 2 * _VISIBILITY_STRIDE:
        nominal.offsets[:, _in_layover_or_shadow(raw, ground, step, heights_m, nominal)] = np.nan
    return _corrected(placement, nominal, span, pixel_size) if np.isfinite(nominal.corners).all() else None


def ground_lattice(grid: Grid, window: Window, pixel_size: float) -> tuple[Array, int]:
    """The (2, rows, columns) longitudes and latitudes of a lattice over the window, and its step."""
    lon_lat = partial(_lon_lat, grid, pixel_size)
    corner, across, down = lon_lat(window.origin + np.array([[0.0, 0.0], [1, 0], [0, 1]]))
    pixel_deg = min(np.hypot(*(across - corner)), np.hypot(*(down - corner)))
    return lattice.evaluate(lon_lat, window, np.nan_to_num(lattice.TOLERANCE_PX / 4 * pixel_deg, nan=1))


def _lon_lat(grid: Grid, pixel_size: float, points: Points) -> Points:
    found = reproject(grid.to_ground(points * pixel_size), grid.crs, WGS84)
    return near_longitude(found, np.fmin.reduce(found[:, 0]))


@kernel
def _at_heights(levels: Array, heights_m: Array, middle_m: float, half_m: float) -> Array:
    """The parabola through each pixel's positions at the lowest, the middle and the highest height."""
    f32 = np.float32
    positions = np.empty((2, *heights_m.shape), f32)
    for axis in range(2):
        for row in range(len(heights_m)):
            low, middle, high = levels[axis, row], levels[axis + 2, row], levels[axis + 4, row]
            out, heights = positions[axis, row], heights_m[row]
            for x in range(len(out)):
                t = (heights[x] - f32(middle_m)) * f32(1 / half_m)
                curvature = (high[x] - middle[x]) + (low[x] - middle[x])
                out[x] = middle[x] + f32(0.5) * t * (high[x] - low[x] + t * curvature)
    return positions


def _in_layover_or_shadow(
    raw: RawGeometry, ground: Array, step: int, heights_m: Array, nominal: ImagePositions
) -> Array:
    stride = min(_VISIBILITY_STRIDE, step)
    sparse_m = heights_m[::stride, ::stride]
    lon_lat = lattice.densify(ground, step // stride, *sparse_m.shape)
    pixels = np.moveaxis(nominal.offsets[:, ::stride, ::stride], 0, -1) + nominal.origin
    hidden = layover_and_shadow(raw.sensor, np.moveaxis(lon_lat, 0, -1), sparse_m, pixels)
    rows, columns = heights_m.shape
    spread = hidden.repeat(stride, axis=0).repeat(stride, axis=1)[:rows, :columns].astype(np.uint8)
    # Matching would fill a gap of under 3 px, and go on.
    return cv2.dilate(spread, np.ones((3, 3), np.uint8)) > 0


def _corrected(
    placement: Placement, nominal: ImagePositions, span: Array, pixel_size: float
) -> ImagePositions:
    """Apply the correction, from a lattice over the part of the image that the tile reaches."""
    reached = Window.around(nominal.corners / span).padded(1)
    tolerance = lattice.TOLERANCE_PX / 2 * min(image_px_per_grid_px(placement)) * pixel_size
    nodes, step = lattice.evaluate(lambda points: placement.adjusted(points * span), reached, tolerance)
    origin = np.fmin.reduce(nodes.reshape(2, -1), axis=1)
    indices = nominal.offsets
    for axis, first in enumerate((nominal.origin / span - reached.origin - 0.5) / step):
        indices[axis] *= np.float32(1 / (span[axis] * step))
        indices[axis] += np.float32(first)
    return ImagePositions(
        origin, lattice.look_up((nodes - origin[:, None, None]).astype(np.float32), indices)
    )
