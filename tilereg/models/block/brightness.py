"""A gain and an offset for each scene and band, so that overlapping scenes look alike."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from tilereg.arrays import Array

# Beside an overlap's weight of 1. It only holds the mean of a group of scenes where it was.
_PULL_TO_UNCHANGED = 1e-6


def balance(count: int, ends: Array, quartiles: Array, sizes: Array) -> tuple[Array, Array]:
    """Return (scenes, bands) gains and offsets that match the overlaps' spreads and medians by least squares.

    `ends` is (overlaps, 2) scenes, and `quartiles` (overlaps, 2, 3, bands) of their values on the ground that
    both show, NaN if unknown. `sizes` weigh the overlaps.
    """
    gains, offsets = np.ones((count, quartiles.shape[-1])), np.zeros((count, quartiles.shape[-1]))
    for band, (low, median, high) in enumerate(quartiles.transpose(3, 2, 0, 1)):
        spread = np.log(np.where(high > low, high - low, np.nan))
        gains[:, band] = np.exp(_levelled(count, ends, spread, sizes))
        # Each scene is stretched about its own level, so that a gain alone does not change its brightness.
        known = np.isfinite(median)
        level = np.bincount(ends[known], median[known], count) / np.maximum(
            np.bincount(ends[known], None, count), 1
        )
        offsets[:, band] = (1 - gains[:, band]) * level
        offsets[:, band] += _levelled(count, ends, gains[ends, band] * median + offsets[ends, band], sizes)
    return gains, offsets


def _levelled(count: int, ends: Array, values: Array, sizes: Array) -> Array:
    """What to add to each scene, so that the (overlaps, 2) values agree."""
    known = np.isfinite(values).all(axis=1)
    if not known.any():
        return np.zeros(count)
    weight, rows = sizes[known] / sizes[known].mean(), np.arange(known.sum()).repeat(2)
    design = sparse.csr_array(
        (np.tile([1.0, -1.0], known.sum()), (rows, ends[known].ravel())), (known.sum(), count)
    )
    normal = design.T @ (design * weight[:, None]) + _PULL_TO_UNCHANGED * sparse.eye_array(count)
    return spsolve(sparse.csc_array(normal), design.T @ (weight * np.diff(values[known])[:, 0]))
