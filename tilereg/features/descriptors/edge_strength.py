"""Edge strength for gradient correlation (You and Hu): Sobel for optical, ratios of averages for SAR."""

import cv2
import numpy as np

from tilereg.arrays import Array, Image
from tilereg.features.descriptors.hopc import Descriptor
from tilereg.features.gaps import fill_gaps
from tilereg.features.tile_features import TileFeatures

_ROA_RADIUS_PX = 3  # Each half of the window averages the speckle of 21 px.
_MEAN_RADIUS_PX = 5  # The local mean is taken over about one block.


def describe_sobel(tile: TileFeatures) -> Descriptor:
    return strength_descriptor(sobel_strength(tile.image), tile.measured)


def describe_roa(tile: TileFeatures) -> Descriptor:
    return strength_descriptor(roa_strength(tile.amplitude), tile.measured)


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


def strength_descriptor(strength: Image, usable: Array) -> Descriptor:
    """Describe a strength map so that correlating two descriptors gives a local form of their NCC.

    The paper removes one mean from the whole template and divides by one norm. Here the mean is that of
    the 11 × 11 px around each cell, each block of 3 × 3 cells has its own norm, and a template's score is
    the mean of its blocks' correlations. So scores add up over patches, and one bright scatterer cannot
    outvote the rest of a template; but structure broader than 11 px counts for nothing, and faint
    structure counts as much as strong.
    """
    box, weight = (2 * _MEAN_RADIUS_PX + 1,) * 2, usable.astype(np.float32)
    # A gap's smooth fill has no edges, so it must not enter the mean.
    mean = cv2.blur(strength * weight, box) / np.maximum(cv2.blur(weight, box), np.float32(1e-6))
    return Descriptor((strength - mean) * weight, None, usable)
