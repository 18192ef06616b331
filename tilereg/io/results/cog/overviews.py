"""Halves a tile. Each pixel of an overview comes from 2 × 2 of the level below, so tiles need no halo."""

from collections.abc import Sequence

import numpy as np

from tilereg.arrays import Array
from tilereg.io.results.rasters import RasterTile


def halved(tile: RasterTile, nodata: float | None, averaged: Sequence[bool]) -> RasterTile:
    """Bands that are `averaged` get the mean of the pixels with data, and the others the top left pixel.

    The tile must start at an even row and column.
    """
    pixels = tile.pixels[:, ::2, ::2].copy()
    for band in np.flatnonzero(averaged):
        pixels[band] = _mean_of_four(tile.pixels[band], tile.valid, nodata)
    valid = tile.valid
    if valid is not None:
        valid = _sum_of_four(valid, np.uint8) > 0 if all(averaged) else valid[::2, ::2]
    return RasterTile(tile.window.reduced(2), pixels, valid)


def _mean_of_four(band: Array, valid: Array | None, nodata: float | None) -> Array:
    integers = band.dtype.kind in "iu"
    valid = np.ones(band.shape, bool) if valid is None else valid
    if nodata is not None and not np.isnan(nodata):
        valid = valid & (band != nodata)
    if not integers:
        valid = valid & np.isfinite(band)
    counts = _sum_of_four(valid, np.uint8)
    exact_type = np.float32 if band.dtype.itemsize <= 2 else np.float64
    means = _sum_of_four(band if valid.all() else np.where(valid, band, 0), exact_type)
    means /= np.maximum(counts, 1)
    if integers:
        np.rint(means, out=means)
        if band.dtype.itemsize == 8:  # Its maximum has no float of its own, and would round up and overflow.
            np.minimum(means, np.nextafter(float(np.iinfo(band.dtype).max), 0), out=means)
    stored = means.astype(band.dtype)
    if nodata is not None:
        fill = band.dtype.type(nodata)
        clash = (stored == fill) & (counts > 0)
        if clash.any():  # The nodata value lies between two of the four, so the next one up is in range.
            stored[clash] = fill + 1 if integers else np.nextafter(fill, band.dtype.type(np.inf))
        stored[counts == 0] = fill
    return stored


def _sum_of_four(plane: Array, dtype: type) -> Array:
    """An odd last row or column stands alone."""
    rows: Array = plane[::2].astype(dtype)
    rows[: len(plane) // 2] += plane[1::2]
    sums = rows[:, ::2].copy()
    sums[:, : plane.shape[1] // 2] += rows[:, 1::2]
    return sums
