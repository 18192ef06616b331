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
_INTERLOCKED_SHARE = 0.7  # Where less of either image's data is common, their gaps lie in different places.
_LEAST_PAIRED_SHARE = 0.4  # Of the common data. Margins that leave less are given up.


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


def paired_ground(reference: Image, moving: Image) -> list[Array]:
    """Return each image's usable ground for a precise match. `moving` has the same centre, and may be larger.

    The reference keeps the pixels that face usable ones at every offset near zero. Otherwise more pixels
    would count at some offsets than at others, and pull the peak that way.
    """
    own, other = usable_ground(reference), usable_ground(moving)
    if other.all():
        return [own, other]
    paired = own & _centre(_eroded(other, _PEAK_REACH_PX), own.shape)
    valid = ~np.isnan(reference), _centre(~np.isnan(moving), own.shape)
    common = np.count_nonzero(valid[0] & valid[1])
    interlocked = common < _INTERLOCKED_SHARE * min(map(np.count_nonzero, valid))
    if interlocked and np.count_nonzero(paired) < _LEAST_PAIRED_SHARE * common:
        # Only slivers lie between one image's stripes and the other's. Their edges do not face each other.
        own, other = usable_ground(reference, rough=True), usable_ground(moving, rough=True)
        paired = own & _centre(_eroded(other, 1), own.shape)
    return [paired, other]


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
    return _eroded(closed.view(bool), margin_px)


def _eroded(mask: Array, margin_px: int) -> Array:
    return cv2.erode(mask.view(np.uint8), _square(2 * margin_px + 1)).view(bool)


def _centre(mask: Array, shape: tuple[int, ...]) -> Array:
    top, left = np.subtract(mask.shape, shape) // 2
    return mask[top : top + shape[0], left : left + shape[1]]


def _square(side_px: int) -> Array:
    return np.ones((side_px, side_px), np.uint8)
