"""What processing puts into images. Each takes and returns (rows, columns) float32, with values from 1 to 255."""

import cv2
import numpy as np
from scipy import ndimage

from tilereg.arrays import Image


def stripes(
    image: Image, value: float = 0, width_px: int = 5, phase_px: float = 0, frame_px: int = 0
) -> Image:
    """Slanting gaps every 32 px, as in Landsat 7's scenes. They stop `frame_px` short of the edge."""
    rows, columns = np.indices(image.shape)
    inside = np.pad(np.ones(np.subtract(image.shape, 2 * frame_px), bool), frame_px)
    return np.where(inside & ((rows + 0.16 * columns + phase_px) % 32 < width_px), np.float32(value), image)


def collar(image: Image, value: float = 255) -> Image:
    """A frame with a wavy inner edge."""
    rows, columns = np.indices(image.shape) - np.reshape(image.shape, (2, 1, 1)) / 2
    radius = np.hypot(rows, columns) + 9 * np.sin(columns / 11) * np.cos(rows / 14)
    return np.where(radius > 0.48 * min(image.shape), np.float32(value), image)


def graticule(image: Image, value: float = 255, width_px: int = 1, slope: float = 0) -> Image:
    rows, columns = np.indices(image.shape)
    lines = ((rows + slope * columns) % 48 < width_px) | ((columns - slope * rows) % 48 < width_px)
    return np.where(lines, np.float32(value), image)


def text(image: Image, value: float = 255, smooth: bool = False, leading_px: int = 70) -> Image:
    """Lines of burnt-in text, anti-aliased if `smooth`."""
    ink = np.zeros(image.shape, np.uint8)
    for row in range(40, len(image), leading_px):
        words = "PREVIEW 2024-06-01 N45 E007 not for sale"
        cv2.putText(ink, words, (row % 17, row), cv2.FONT_HERSHEY_SIMPLEX, 0.8, 255, 2, cv2.LINE_AA)
    cover = ink / np.float32(255) if smooth else ink > 127
    return (image * (1 - cover) + value * cover).astype(np.float32)


def enlarged(image: Image, factor: float, order: int = 0) -> Image:
    """Blocks for `order` 0, and else a spline of that order."""
    return ndimage.zoom(image, factor, order=order, grid_mode=True, mode="reflect")


def compressed(image: Image, quality: int = 75) -> Image:
    """After a round trip through JPEG."""
    _, encoded = cv2.imencode(
        ".jpg", image.clip(0, 255).astype(np.uint8), [cv2.IMWRITE_JPEG_QUALITY, quality]
    )
    return np.asarray(cv2.imdecode(encoded, cv2.IMREAD_GRAYSCALE), np.float32)


def night_lights(image: Image, dark_share: float = 0.9) -> Image:
    """No artefact: only the brightest ground shows, and the rest is truly zero."""
    return np.maximum(image - np.quantile(image, dark_share), 0).astype(np.float32)
