"""The multi-moment phase congruency Harris detector (MMPC-Harris)."""

import cv2
import numpy as np

from tilereg.arrays import Array, Image
from tilereg.compiled import kernel
from tilereg.features.detectors.harris import Corners, harris_response, peaks
from tilereg.features.tile_features import TileFeatures

_BLENDS = (-1.0, -0.5, 0.0, 0.5, 1.0)  # From the minimum moment alone to the maximum alone.
_VOTES_NEEDED = 3  # A majority of them.


def detect_mmpc(tile: TileFeatures) -> Corners:
    return mmpc_harris(tile.phase.edge, tile.phase.corner, tile.usable)


def mmpc_harris(edge: Image, corner: Image, usable: Array) -> Corners:
    """Run Harris on (1 + k)/2 · M + (1 − k)/2 · m for five k, and keep what at least three maps find.

    Peaks in neighbouring pixels are one point, which lies at their mean and has their summed response.
    """
    blends = (cv2.addWeighted(edge, (1 + k) / 2, corner, (1 - k) / 2, 0) for k in _BLENDS)
    found = [peaks(harris_response(blend), usable) for blend in blends]
    pixels = np.concatenate([corners.positions for corners in found]).astype(np.int64)
    groups = _group_peaks(pixels, np.concatenate([corners.strength for corners in found]), *edge.shape)
    votes, position_sums, strength = np.hsplit(groups[groups[:, 0] >= _VOTES_NEEDED], [1, 3])
    return Corners(position_sums / votes + 0.5, strength.ravel())


@kernel
def _group_peaks(pixels: Array, strength: Array, height: int, width: int) -> Array:
    """Return (votes, Σ column, Σ row, Σ strength) of each group. A peak joins the first group it touches."""
    owner = np.full((height + 2, width + 2), -1, np.int32)
    groups, count = np.zeros((len(pixels), 4)), 0
    for index in range(len(pixels)):
        column, row = pixels[index, 0], pixels[index, 1]
        group = count
        for y in range(row, row + 3):
            for x in range(column, column + 3):
                if 0 <= owner[y, x] < group:
                    group = owner[y, x]
        count += group == count
        owner[row + 1, column + 1] = group
        groups[group, 0] += 1
        groups[group, 1] += column
        groups[group, 2] += row
        groups[group, 3] += strength[index]
    return groups[:count]
