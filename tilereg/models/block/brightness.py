"""A gain and an offset for each scene and band, so that overlapping scenes look alike."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from tilereg.arrays import Array

# Beside an overlap's weight of 1. It only holds the mean of a group of scenes where it was.
_DAMPING = 1e-6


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
