"""The baselines of Ye, Hao and Cao (2017). A measure scores a template at each place in a search window."""

import cv2
import numpy as np

from tilereg.arrays import Array, Image
from tilereg.compiled import kernel

_HISTOGRAM_BINS, _TONE_KNOTS = 32, 8


def ncc(template: Image, search: Image) -> Array:
    return cv2.matchTemplate(search, template, cv2.TM_CCOEFF_NORMED)


def mutual_information(template: Image, search: Image) -> Array:
    """In nats, from a joint histogram of 32 × 32 equal bins."""
    counts = np.arange(template.size + 1)
    return _mutual_information(_binned(template), _binned(search), counts * np.log(np.maximum(counts, 1)))


def tone_mapping(template: Image, search: Image) -> Array:
    """The share of the window's variance that a piecewise linear function of the template explains."""
    knots = np.linspace(template.min(), template.max() + 1e-3, _TONE_KNOTS)
    hats = np.maximum(1 - np.abs(template - knots[:, None, None]) / (knots[1] - knots[0]), 0)
    flat, centred = hats.reshape(_TONE_KNOTS, -1), search - search.mean()
    dots = np.array([cv2.matchTemplate(centred, hat.astype(np.float32), cv2.TM_CCORR) for hat in hats], float)
    explained = (dots * np.tensordot(np.linalg.pinv(flat @ flat.T, 1e-7), dots, 1)).sum(axis=0)
    # The hats add up to 1, so their dot products add up to the window's sum.
    level = dots.sum(axis=0) ** 2 / template.size
    squares = cv2.matchTemplate(centred**2, np.ones_like(template), cv2.TM_CCORR)
    return (explained - level) / np.maximum(squares - level, 1e-6)


def _binned(image: Image) -> Array:
    shares = (image - image.min()) / (np.ptp(image) or 1)
    return np.minimum(shares * _HISTOGRAM_BINS, _HISTOGRAM_BINS - 1).astype(np.uint8)


@kernel
def _mutual_information(template: Array, search: Array, n_log_n: Array) -> Array:
    height, width = template.shape
    scores = np.empty((search.shape[0] - height + 1, search.shape[1] - width + 1))
    joint = np.empty((_HISTOGRAM_BINS, _HISTOGRAM_BINS), np.uint32)
    for top, left in np.ndindex(scores.shape):
        joint[:] = 0
        for row in range(height):
            fixed, sliding = template[row], search[top + row, left:]
            for x in range(width):
                joint[fixed[x], sliding[x]] += 1
        total = n_log_n[template.size]
        for a in range(_HISTOGRAM_BINS):
            in_row = in_column = 0
            for b in range(_HISTOGRAM_BINS):
                total += n_log_n[joint[a, b]]
                in_row, in_column = in_row + joint[a, b], in_column + joint[b, a]
            total -= n_log_n[in_row] + n_log_n[in_column]
        scores[top, left] = total / template.size
    return scores
