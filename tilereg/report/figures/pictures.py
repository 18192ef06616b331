"""Grey pictures for the eye: uint8, with 0 for no data."""

import base64
import math

import cv2
import numpy as np

from tilereg.arrays import Array, Image

_SQUARES = 5
_NO_DATA_RGB = (223, 229, 238)
# A warm cast tells the moving image's squares from the reference's.
_MOVING_GAINS = (1.0, 0.92, 0.76)


def stretched(*images: Image) -> list[Array]:
    """Bring images to bytes by one stretch, which clips one value in a hundred and lightens a dark scene."""
    values = np.concatenate([image[::2, ::2].ravel() for image in images])
    values = values[np.isfinite(values)]
    low, median, high = np.percentile(values, [0.3, 50, 99.3]).tolist() if len(values) else (0, 0, 0)
    if high == low:
        low, high = low - 1, high + 1
    gamma = math.log(0.45) / math.log(min(max((median - low) / (high - low), 0.2), 0.45))
    levels = (np.clip((image - low) / (high - low), 0, 1) ** gamma * 254 + 1.5 for image in images)
    return [np.nan_to_num(level).astype(np.uint8) for level in levels]


def coloured(picture: Array, moving: bool = False) -> Array:
    """Return (rows, columns, 3) RGB, with a flat colour where there is no data."""
    table = (np.arange(256)[:, None] * np.array(_MOVING_GAINS if moving else (1, 1, 1))).astype(np.uint8)
    table[0] = _NO_DATA_RGB
    return table.take(picture, axis=0)


def checkerboard(reference: Array, moving: Array) -> Array:
    """Return RGB, with the reference in the first square."""
    rows, columns = (np.arange(size) // max(max(reference.shape) // _SQUARES, 1) for size in reference.shape)
    return np.where((rows[:, None, None] + columns[:, None]) % 2, coloured(moving, True), coloured(reference))


def before_and_after(reference: Image, before: Image, after: Image) -> bytes:
    """Two checkerboards side by side, as a JPEG."""
    boards = [checkerboard(stretched(reference)[0], moving) for moving in stretched(before, after)]
    return _jpeg(np.hstack([boards[0], np.full((len(reference), 16, 3), 255, np.uint8), boards[1]]))


def data_uri(rgb: Array) -> str:
    return "data:image/jpeg;base64," + base64.b64encode(_jpeg(rgb)).decode()


def _jpeg(rgb: Array) -> bytes:
    return cv2.imencode(".jpg", cv2.cvtColor(rgb, cv2.COLOR_RGB2BGR), [cv2.IMWRITE_JPEG_QUALITY, 90])[
        1
    ].tobytes()
