"""Fill the voids of a DEM, so that each cell's value depends on its own surroundings alone."""

from collections.abc import Callable

import numpy as np
from scipy import ndimage

from tilereg.arrays import Array

REACH_CELLS = 48  # How far a void cell looks for values, and so the halo that a block needs.


def fill_voids(
    heights_m: Array, rows: Array, columns: Array, background: Callable[[Array, Array], Array]
) -> Array:
    """Return heights for void cells that lie at least `REACH_CELLS` inside the array.

    A cell takes the nearest value in each of four directions, weighted by inverse distance, which
    continues a plane exactly. Deep inside a large void, that gives way to `background(rows, columns)`.
    """
    total_m, weight = np.zeros((2, len(rows)))
    nearest = np.full(len(rows), np.inf)
    last_row, last_column = np.array(heights_m.shape) - 1
    for lines, line, position in (
        (heights_m, rows, columns),
        (heights_m[:, ::-1], rows, last_column - columns),
        (heights_m.T, columns, rows),
        (heights_m.T[:, ::-1], columns, last_row - rows),
    ):
        known_at = np.where(np.isnan(lines), -REACH_CELLS - 1, np.arange(lines.shape[1]))
        previous = np.maximum.accumulate(known_at, axis=1)[line, position]
        hit = position - previous <= REACH_CELLS
        distance = (position - previous)[hit]
        total_m[hit] += lines[line[hit], previous[hit]] / distance
        weight[hit] += 1 / distance
        nearest[hit] = np.minimum(nearest[hit], distance)
    filled_m = total_m / np.where(weight > 0, weight, 1)
    share = np.clip(2 * nearest / REACH_CELLS - 1, 0, 1)
    deep = share > 0
    if deep.any():
        filled_m[deep] += share[deep] * (background(rows[deep], columns[deep]) - filled_m[deep])
    return filled_m


def fill_everywhere(heights_m: Array) -> Array:
    """Fill every void of a small array smoothly from the nearest values. One with no values stays NaN."""
    voids = np.isnan(heights_m)
    if voids.all():
        return heights_m
    nearest = ndimage.distance_transform_edt(voids, return_distances=False, return_indices=True)
    filled_m = heights_m[tuple(nearest)]
    for sigma in 8, 4, 2, 1:
        filled_m = np.where(voids, ndimage.gaussian_filter(filled_m, sigma, mode="nearest"), heights_m)
    return filled_m
