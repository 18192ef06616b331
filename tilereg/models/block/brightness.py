"""A gain and an offset for each scene and band, so that overlapping scenes look alike."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from tilereg.arrays import Array

# Beside an overlap's weight of 1. It only holds the mean of a group of scenes where it was.
_DAMPING = 1e-6
_CELL_PX = 8  # Means over so many pixels a side have little speckle left.
_LEAST_CELLS = 16  # Fewer cannot say which of them are the odd ones.
_TRIAL_LINES = 200
_CHANGED_SIGMAS = 4.0
_SIGMAS_PER_MEDIAN = 1.4826  # Of a normal distribution's absolute deviations.


def unchanged_ground(first: Array, second: Array) -> Array:
    """Where two (bands, rows, columns) images both have data, and differ only by a gain and an offset.

    A line through the cells' mean values is fitted by least median of squares (Rousseeuw 1984). Cells far from
    it, such as cloud that no mask names, are left out, as long as they are fewer than half.
    """
    both = np.asarray(np.all(np.isfinite(first) & np.isfinite(second), axis=0))
    rows, columns = np.nonzero(both)
    _, cell = np.unique(rows // _CELL_PX * both.shape[1] + columns // _CELL_PX, return_inverse=True)
    sizes = np.bincount(cell)
    if len(sizes) < _LEAST_CELLS:
        return both
    x, y = (np.bincount(cell, image[:, both].mean(axis=0)) / sizes for image in (first, second))
    start, end = np.random.default_rng(0).integers(len(sizes), size=(2, _TRIAL_LINES))
    across, up = x[end] - x[start], y[end] - y[start]
    rising = across * up > 0
    if not rising.any():
        return both
    # The root of the slope weighs both images' misfits alike, so that neither one's scale favours a line.
    root = np.sqrt(up[rising] / across[rising])[:, None]
    misfits = np.abs((y - y[start[rising], None]) / root - (x - x[start[rising], None]) * root)
    best = misfits[np.argmin(np.median(misfits, axis=1))]
    both[rows, columns] = (best <= _CHANGED_SIGMAS * _SIGMAS_PER_MEDIAN * np.median(best))[cell]
    return both


def balance(count: int, ends: Array, quartiles: Array, sizes: Array) -> tuple[Array, Array]:
    """Return (scenes, bands) gains and offsets that match the overlaps' spreads and medians by least squares.

    `ends` is (overlaps, 2) scenes, and `quartiles` (overlaps, 2, 3, bands) of their values on the ground that
    both show, NaN if unknown. `sizes` weigh the overlaps.
    """
    gains, offsets = np.ones((count, quartiles.shape[-1])), np.zeros((count, quartiles.shape[-1]))
    for band, (low, median, high) in enumerate(quartiles.transpose(3, 2, 0, 1)):
        log_spread = np.log(np.where(high > low, high - low, np.nan))
        gains[:, band] = np.exp(_equalising_shifts(count, ends, log_spread, sizes))
        # Each scene is stretched about its own level, so that a gain alone does not change its brightness.
        known = np.isfinite(median)
        overlap_count = np.bincount(ends[known], minlength=count)
        level = np.bincount(ends[known], median[known], count) / np.maximum(overlap_count, 1)
        offsets[:, band] = (1 - gains[:, band]) * level
        stretched = gains[ends, band] * median + offsets[ends, band]
        offsets[:, band] += _equalising_shifts(count, ends, stretched, sizes)
    return gains, offsets


def _equalising_shifts(count: int, ends: Array, values: Array, sizes: Array) -> Array:
    """What to add to each scene, so that the (overlaps, 2) values agree."""
    known = np.isfinite(values).all(axis=1)
    if not known.any():
        return np.zeros(count)
    weight, identity = sizes[known] / sizes[known].mean(), sparse.eye_array(count, format="csr")
    design = identity[ends[known, 0]] - identity[ends[known, 1]]
    normal = design.T @ (design * weight[:, None]) + _DAMPING * identity
    return spsolve(sparse.csc_array(normal), design.T @ (weight * np.diff(values[known])[:, 0]))
