"""Wavelet despeckling (Chen, Xia and Xu 2026) that gives a pixel the same value in whichever tile it lies.

The transform is undecimated, so it has no lattice that could depend on a tile's origin, and noise and
thresholds are estimated in a window around each coefficient, never over the tile.
"""

import math

import cv2
import numpy as np
import pywt

from tilereg.arrays import Image

# Haar's filters are symmetric, so shrinking their coefficients moves no edge.
_WAVELET = "haar"
_LEVELS = 3  # The coarsest detail band spans 8 px.
_WINDOW_RADIUS_PX = 7  # Of the window in which noise and signal are estimated.

DESPECKLE_HALO_PX = 2**_LEVELS - 1 + _WINDOW_RADIUS_PX
"""No pixel further away has any effect on a result."""


def despeckle(image: Image) -> Image:
    """Soft-threshold the detail bands at σ²(noise) / σ(signal), both local. NaNs stay, and do not spread.

    It suits an image normalised by `Tone`: the logarithm makes speckle additive, and where none was taken the local
    estimate follows the brightness. Coefficients that touch a gap or the image's edge are left alone.
    """
    height, width = image.shape
    # The transform wraps around, and needs whole multiples of its step. A border of NaN keeps the ends apart.
    padding = [(0, _WINDOW_RADIUS_PX + -(size + _WINDOW_RADIUS_PX) % 2**_LEVELS) for size in image.shape]
    padded = np.pad(image, padding, constant_values=np.nan)
    coarse, *levels = pywt.swt2(padded, _WAVELET, _LEVELS, trim_approx=True)
    # The finest diagonal band is nearly all noise. Its mean size heeds edges less than its variance would.
    noise_variance = _local_mean(np.abs(levels[-1][2])) ** 2 * (math.pi / 2)
    removed = [tuple(_below_threshold(band, noise_variance) for band in bands) for bands in levels]
    return image - pywt.iswt2([np.zeros_like(coarse), *removed], _WAVELET)[:height, :width]


def _below_threshold(band: Image, noise_variance: Image) -> Image:
    """Return what soft thresholding would take from each coefficient."""
    signal = np.sqrt(np.maximum(_local_mean(band * band) - noise_variance, 0))
    threshold = noise_variance / (signal + np.float32(1e-12))
    return np.nan_to_num(np.clip(band, -threshold, threshold), copy=False)


def _local_mean(values: Image) -> Image:
    """The mean of the known values in the window; 0 where there is none."""
    known = np.isfinite(values)
    # A running sum, as in a box filter, would carry rounding errors along from the tile's edge.
    ones = np.ones(2 * _WINDOW_RADIUS_PX + 1, np.float32)
    total, count = (
        cv2.sepFilter2D(plane, -1, ones, ones, borderType=cv2.BORDER_CONSTANT)
        for plane in (np.where(known, values, np.float32(0)), known.astype(np.float32))
    )
    return total / np.maximum(count, 1)
