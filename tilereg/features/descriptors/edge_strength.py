"""Edge strength for gradient correlation (You and Hu): Sobel for optical, ratios of averages for SAR."""

import cv2
import numpy as np

from tilereg.arrays import Array, Image
from tilereg.features.descriptors.hopc import Descriptor, in_blocks
from tilereg.features.gaps import fill_gaps

_ROA_RADIUS_PX = 3
_MEAN_RADIUS_PX = 5
_NORM_FLOOR = 1e-3

SOBEL_HALO_PX, ROA_HALO_PX = 10, 12
"""What `correlate_patches` needs around a tile for each strength's descriptor, with cells of 3 px."""


def sobel_strength(image: Image) -> Image:
    """Return the length of the 3 × 3 Sobel gradient. Values at and beside NaNs are those of a smooth fill."""
    filled = fill_gaps(image)
    return cv2.magnitude(cv2.Sobel(filled, -1, 1, 0), cv2.Sobel(filled, -1, 0, 1))


def roa_strength(amplitude: Image) -> Image:
    """Return the largest of max(P/Q, Q/P), from 1 upwards, over four ways to split a 7 × 7 window.

    P and Q are the mean amplitudes on either side of a row, a column or a diagonal through the pixel.
    """
    filled = fill_gaps(amplitude)
    down, across = np.mgrid[-_ROA_RADIUS_PX : _ROA_RADIUS_PX + 1, -_ROA_RADIUS_PX : _ROA_RADIUS_PX + 1]
    strength = np.ones_like(filled)
    for side in (across, down, across + down, across - down):
        one, other = (cv2.filter2D(filled, -1, half.astype(np.float32)) for half in (side > 0, side < 0))
        smaller = np.maximum(np.minimum(one, other), np.finfo(np.float32).tiny)
        np.maximum(strength, np.maximum(one, other) / smaller, out=strength)
    return strength


def strength_descriptor(strength: Image, usable: Array, cell_px: int) -> Descriptor:
    """Describe a strength map so that correlating two descriptors gives a local form of their NCC.

    The paper removes one mean from the whole template and divides by one norm. Here the mean is that of
    the 11 × 11 px around each cell, each block of 3 × 3 cells has its own norm, and a template's score is
    the mean of its blocks' correlations. So scores add up over patches, and one bright scatterer cannot
    outvote the rest of a template; but structure broader than 11 px counts for nothing, and faint
    structure counts as much as strong.
    """
    tent = (cell_px - np.abs(np.arange(1 - cell_px, cell_px))).astype(np.float32) / cell_px**2
    detail = strength - cv2.blur(strength, (2 * _MEAN_RADIUS_PX + 1,) * 2)
    return in_blocks(cv2.sepFilter2D(detail, -1, tent, tent)[None], usable, cell_px, _NORM_FLOOR)
