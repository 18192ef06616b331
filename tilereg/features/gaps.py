"""Fills and masks missing data (NaN), so that its edge is not taken for a feature."""

import cv2
import numpy as np

from tilereg.arrays import Array, Image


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


def clear_of_gaps(image: Image, margin_px: int) -> Array:
    """Return True where no gap lies within `margin_px`. Specks under 3 px wide fill well, and are no gaps."""
    valid = np.isfinite(image)
    if valid.all():
        return valid
    closed = cv2.morphologyEx(valid.view(np.uint8), cv2.MORPH_CLOSE, np.ones((3, 3), np.uint8))
    return cv2.erode(closed, np.ones((2 * margin_px + 1,) * 2, np.uint8)).view(bool)
