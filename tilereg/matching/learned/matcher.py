"""Runs a matching network over two tiles, in windows small enough to bound its time and memory."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import pairwise, product

import numpy as np

from tilereg.arrays import Array, Image, Points
from tilereg.features.gaps import clear_of_gaps, fill_gaps

KEYPOINTS_PER_WINDOW = 512
# A network holds hundreds of floats a pixel, and its attention is quadratic in the number of points.
_CORE_PX = 384
_CONTEXT_PX = 16  # Around a window's core, so that points near its edge are described whole.
_GAP_MARGIN_PX = 8  # Nearer to a gap, a network responds to its fill.
_LEAST_SIDE_PX = 32  # A narrower window is skipped.
# Black and white lie this many of the scene's spreads from its median.
_CONTRAST = 2.5


@dataclass(frozen=True)
class LearnedMatcher:
    network: Callable[[Array, Array], tuple[Points, Points]]
    """Pairs up points, in GDAL pixel coordinates, of two float32 images with values from 0 to 1."""

    def __call__(self, reference: Image, moving: Image) -> tuple[Points, Points]:
        """Return matched positions in each of two normalised tiles, in its own pixels, clear of NaNs.

        The tiles must show about the same ground at their centres, at one scale. What the moving tile
        has to spare on each side, and 16 px more, is how far a match may lie from its expected place.
        """
        images = [np.clip(fill_gaps(tile) / (2 * _CONTRAST) + 0.5, 0, 1) for tile in (reference, moving)]
        usable = [clear_of_gaps(tile, _GAP_MARGIN_PX) for tile in (reference, moving)]
        found = [np.empty((2, 0, 2))]
        for rows, columns in product(*map(_spans, reference.shape, moving.shape)):
            windows = (rows.reference, columns.reference), (rows.moving, columns.moving)
            masks = [mask[window] for mask, window in zip(usable, windows, strict=True)]
            if all(mask.any() and min(mask.shape) >= _LEAST_SIDE_PX for mask in masks):
                pairs = self.network(images[0][windows[0]].copy(), images[1][windows[1]].copy())
                clear = _in_mask(masks[0], pairs[0]) & _in_mask(masks[1], pairs[1])
                origins = [[(across.start, down.start)] for down, across in windows]
                placed = np.stack(pairs)[:, clear] + origins
                found.append(placed[:, columns.owns(placed[0, :, 0]) & rows.owns(placed[0, :, 1])])
        source, target = np.concatenate(found, axis=1)
        return source, target


@dataclass(frozen=True)
class _Span:
    """One window along one axis. It reports the matches that start in its core, so none comes twice."""

    core: slice
    reference: slice
    moving: slice

    def owns(self, positions: Array) -> Array:
        return (positions >= self.core.start) & (positions < self.core.stop)


def _spans(reference_px: int, moving_px: int) -> Iterator[_Span]:
    edges = np.linspace(0, reference_px, math.ceil(reference_px / _CORE_PX) + 1).astype(int).tolist()
    shift = (moving_px - reference_px) // 2
    reach = max(shift, 0) + _CONTEXT_PX
    for start, stop in pairwise(edges):
        yield _Span(
            slice(start, stop),
            slice(max(start - _CONTEXT_PX, 0), stop + _CONTEXT_PX),
            slice(max(start + shift - reach, 0), max(stop + shift + reach, 0)),
        )


def _in_mask(mask: Array, points: Points) -> Array:
    columns, rows = np.floor(points).astype(int).T
    inside = (columns >= 0) & (columns < mask.shape[1]) & (rows >= 0) & (rows < mask.shape[0])
    return inside & mask[rows * inside, columns * inside]
