"""SAR-Harris at one scale: Harris on gradients by ratio, which speckle does not inflate on bright ground."""

import math

import cv2
import numpy as np

from tilereg.arrays import Array, Image
from tilereg.features.detectors.harris import PEAK_RADIUS_PX, SENSITIVITY, Corners, peaks
from tilereg.features.gaps import fill_gaps
from tilereg.features.tile_features import TileFeatures

_DECAY_PX = 2.0  # SAR-SIFT's α, at its first scale.
_GRADIENT_RADIUS_PX = 6  # Three times that, where the weights are down to 5%.
_WINDOW_SIGMA_PX = math.sqrt(2) * _DECAY_PX
_WINDOW_RADIUS_PX = 8  # Nearly three sigmas.

SAR_HARRIS_HALO_PX = _GRADIENT_RADIUS_PX + _WINDOW_RADIUS_PX + PEAK_RADIUS_PX
"""No pixel further away has a say in whether a pixel is a corner."""


def detect_sar_harris(tile: TileFeatures) -> Corners:
    return sar_harris(tile.amplitude, tile.usable)


def sar_harris(amplitude: Image, usable: Array) -> Corners:
    """Return the peaks of det(S) − 0.04·trace(S)², S being the structure tensor of the ROEWA gradients."""
    across, down = roewa_gradients(amplitude)
    taps = (2 * _WINDOW_RADIUS_PX + 1,) * 2
    products = across * across, across * down, down * down
    xx, xy, yy = (cv2.GaussianBlur(product, taps, _WINDOW_SIGMA_PX) for product in products)
    return peaks(xx * yy - xy * xy - SENSITIVITY * (xx + yy) ** 2, usable)


def roewa_gradients(amplitude: Image) -> tuple[Image, Image]:
    """Return log(right / left) and log(below / above) of the means weighted by exp(−(|x| + |y|) / 2 px).

    That is the ratio of exponentially weighted averages (ROEWA). `amplitude` must be positive or NaN.
    """
    filled = np.maximum(fill_gaps(amplitude), np.float32(1e-30))
    offsets = np.arange(-_GRADIENT_RADIUS_PX, _GRADIENT_RADIUS_PX + 1)
    both = np.exp(-np.abs(offsets) / _DECAY_PX).astype(np.float32)
    after, before = both * (offsets > 0), both * (offsets < 0)
    right, left = (cv2.sepFilter2D(filled, -1, half, both) for half in (after, before))
    below, above = (cv2.sepFilter2D(filled, -1, both, half) for half in (after, before))
    return np.log(right / left), np.log(below / above)
