"""Fills and masks missing data (NaN), so that its edge is not taken for a feature."""

import cv2
import numpy as np

from tilereg.arrays import Array, Image

# A filter's response is the ground's own from the second pixel beside a gap. Narrow gaps come in numbers, as
# stripes or a graticule, and would leave nothing between wider margins.
_NARROW_MARGIN_PX = 1
_WIDE_MARGIN_PX = 3  # A scene's edge is often blended with its border, or damaged by compression.
_WIDE_GAP_PX = 17  # Landsat 7's gaps are up to 14 px wide.
_PEAK_REACH_PX = 2  # A peak is located from the correlation this near to it.


def fill_gaps(image: Image) -> Image:
    """Continue the image smoothly into its NaNs, so that no filter sees an edge there."""
    valid = np.isfinite(image)
    if valid.all():
        return image
    if not valid.any():
        return np.zeros_like(image)
    weighted = np.where(valid, image, np.float32(0))
    return np.where(valid, image, _pyramid_mean(weighted, valid.astype(np.float32)))


def _pyramid_mean(weighted: Array, weight: Array) -> Array:
    """Average the known values over the smallest pyramid neighbourhood that holds enough of them."""
    weighted, coarse_weight = cv2.pyrDown(weighted), cv2.pyrDown(weight)
    known = weighted / np.maximum(coarse_weight, np.float32(1e-30))
    if coarse_weight.size > 1 and coarse_weight.min() < 0.25:
        confidence = np.minimum(4 * coarse_weight, 1)
        known = confidence * known + (1 - confidence) * _pyramid_mean(weighted, coarse_weight)
    return cv2.resize(known, weight.shape[::-1], interpolation=cv2.INTER_LINEAR)


def usable_ground(image: Image, rough: bool = False) -> Array:
    """Return True where the image's features are its own, and not those of a gap's edge.

    A `rough` match keeps no margin beside narrow gaps: on a coarse level, the strips between them are thin.
    """
    gaps = np.isnan(image)
    if not gaps.any():
        return ~gaps
    return clear_of_gaps(image, 0 if rough else _NARROW_MARGIN_PX) & ~_near_wide(gaps, _WIDE_MARGIN_PX)


def with_partner(usable: Array, other: Array) -> Array:
    """Return the `usable` pixels that face usable ones of `other` at every offset near zero.

    Otherwise more pixels would count at some offsets than at others, and pull the peak that way. `other`
    has the same centre, and may be larger.
    """
    if other.all():
        return usable
    inner = cv2.erode(other.view(np.uint8), _square(2 * _PEAK_REACH_PX + 1)).view(bool)
    top, left = np.subtract(other.shape, usable.shape) // 2
    return usable & inner[top : top + usable.shape[0], left : left + usable.shape[1]]


def bridge_narrow_gaps(image: Image) -> Image:
    """Fill stripes and specks smoothly, and leave the wide gaps."""
    gaps = np.isnan(image)
    return np.where(_near_wide(gaps, 0), np.float32(np.nan), fill_gaps(image)) if gaps.any() else image


def _near_wide(gaps: Array, margin_px: int) -> Array:
    cores = cv2.erode(gaps.view(np.uint8), _square(_WIDE_GAP_PX))
    return cv2.dilate(cores, _square(_WIDE_GAP_PX + 2 * margin_px)).view(bool)


def clear_of_gaps(image: Image, margin_px: int) -> Array:
    """Return True where no gap lies within `margin_px`. Specks under 3 px wide fill well, and are no gaps."""
    valid = np.isfinite(image)
    if valid.all():
        return valid
    closed = cv2.morphologyEx(valid.view(np.uint8), cv2.MORPH_CLOSE, _square(3))
    return cv2.erode(closed, _square(2 * margin_px + 1)).view(bool)


def _square(side_px: int) -> Array:
    return np.ones((side_px, side_px), np.uint8)
