"""Reduces any number of points to as many as a figure can show."""

import numpy as np

from tilereg.arrays import Array, Points

_MOST_BINS, _LEAST_IN_A_BIN = 24, 12


def cell_means(points: Points, values: Array, cell_px: float) -> tuple[Points, Array]:
    """Return the centres of the square cells that hold points, and the mean of (n, k) `values` in each."""
    origin = points.min(axis=0) - cell_px / 2
    column, row = ((points - origin) / cell_px).astype(int).T
    across = column.max() + 1
    cells = row * across + column
    counts = np.bincount(cells)
    used = np.flatnonzero(counts)
    means = np.stack([np.bincount(cells, value)[used] for value in values.T], axis=1) / counts[used, None]
    return origin + (np.c_[used % across, used // across] + 0.5) * cell_px, means


def profile(along: Array, values: Array, percentile: float) -> tuple[Array, Array]:
    """Split the finite pairs into equally large groups by `along`. Return each one's middle and percentile."""
    found = np.flatnonzero(np.isfinite(along) & np.isfinite(values))
    if not len(found):
        return np.empty(0), np.empty(0)
    count = min(max(len(found) // _LEAST_IN_A_BIN, 1), _MOST_BINS)
    groups = np.array_split(found[np.argsort(along[found])], count)
    return (
        np.array([along[group[len(group) // 2]] for group in groups]),
        np.array([np.percentile(values[group], percentile) for group in groups]),
    )


def sample(count: int, most: int) -> Array:
    """Indexes of at most `most` of `count` rows. A stride would draw stripes across a lattice of points."""
    return np.arange(count) if count <= most else np.random.default_rng(0).choice(count, most, replace=False)
