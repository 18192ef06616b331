"""Grey pictures for the eye: uint8, with 0 for no data."""

import base64
import math

import cv2
import numpy as np
from markupsafe import Markup

from tilereg.arrays import Array, Image
from tilereg.geometry.window import Window

_SQUARES = 5
_FADED_CONTRAST = 0.38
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
    median_level = min(max((median - low) / (high - low), 0.2), 0.45)
    gamma = math.log(0.45) / math.log(median_level)
    levels = (np.clip((image - low) / (high - low), 0, 1) ** gamma * 254 + 1.5 for image in images)
    return [np.nan_to_num(level).astype(np.uint8) for level in levels]


def coloured(picture: Array, moving: bool = False, faded: bool = False) -> Array:
    """Return (rows, columns, 3) RGB, with a flat colour for no data. Maps are drawn over `faded` ones."""
    table = np.outer(np.arange(256), _MOVING_GAINS if moving else (1.0, 1.0, 1.0))
    table[0] = _NO_DATA_RGB
    if faded:
        table = 255 - _FADED_CONTRAST * (255 - table)
    return table.astype(np.uint8).take(picture, axis=0)


def checkerboard(reference: Array, moving: Array) -> Array:
    """Return (rows, columns, 3) RGB, with the reference in the first square."""
    square_px = max(max(reference.shape) // _SQUARES, 1)
    row, column = np.arange(reference.shape[0])[:, None], np.arange(reference.shape[1])
    shows_moving = (row // square_px + column // square_px) % 2
    return np.where(shows_moving[..., None], coloured(moving, moving=True), coloured(reference))


def before_and_after(reference: Image, before: Image, after: Image) -> bytes:
    """Two checkerboards side by side, as a JPEG."""
    boards = [checkerboard(stretched(reference)[0], moving) for moving in stretched(before, after)]
    return _jpeg(np.hstack([boards[0], np.full((len(reference), 16, 3), 255, np.uint8), boards[1]]))


def extent(window: Window) -> tuple[int, int, int, int]:
    """A window's edges in matplotlib's order, with rows running down."""
    return window.left, window.right, window.bottom, window.top


def jpeg_uri(rgb: Array) -> Markup:
    return data_uri(_jpeg(rgb), "jpeg")


def data_uri(image_file: bytes, subtype: str) -> Markup:
    return Markup(f"data:image/{subtype};base64,{base64.b64encode(image_file).decode()}")


def _jpeg(rgb: Array) -> bytes:
    _, encoded = cv2.imencode(".jpg", cv2.cvtColor(rgb, cv2.COLOR_RGB2BGR), [cv2.IMWRITE_JPEG_QUALITY, 90])
    return encoded.tobytes()
