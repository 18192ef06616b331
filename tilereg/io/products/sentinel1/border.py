"""The border noise of products before March 2018: a strip along each edge that holds low values, and no echo.

ESA's recipe masks every pixel within 2,000 px of an edge that is darker than the thermal noise, which also puts
holes in lakes. Here the same test is made on means, and the strip ends where they first pass it.
"""

from collections.abc import Callable, Iterator

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage

from tilereg.arrays import Array
from tilereg.geometry.window import Window

# How deep to look from an edge. Most borders end early, and ESA puts none beyond the last.
_DEPTHS_PX = 256, 2000
_GROUP_PX = 16  # Lines that are judged together, so that speckle does not decide.
_RUN_PX = 4  # The echo must last so long.
_MARGIN_PX = 2  # The border's last pixels have part of an echo.

SignalReader = Callable[[Window], Array]
"""Gives a window's power less the least that an echo has, as (rows, columns)."""


def border_mask(read_signal: SignalReader, window: Window, image: Window) -> Array:
    """Return (rows, columns), true in the border. A pixel's result does not depend on the window."""
    rows, columns = np.ogrid[window.top : window.bottom, window.left : window.right]
    mask = np.zeros(window.shape, bool)
    for depths, is_near in _depths(columns, image.width):
        if depths.min() < _DEPTHS_PX[-1]:
            mask |= depths < _widths(read_signal, window, image, is_near)[:, None]

    def read_turned(part: Window) -> Array:
        return read_signal(_turned(part)).T

    for depths, is_near in _depths(rows, image.height):
        if depths.min() < _DEPTHS_PX[-1]:
            mask |= depths < _widths(read_turned, _turned(window), _turned(image), is_near)
    return mask


def _depths(positions: Array, size: int) -> Iterator[tuple[Array, bool]]:
    """Each position's distance from the first edge, and then from the last."""
    yield positions, True
    yield size - 1 - positions, False


def _turned(window: Window) -> Window:
    return Window(window.top, window.left, window.bottom, window.right)


def _widths(read_signal: SignalReader, window: Window, image: Window, from_the_left: bool) -> Array:
    """The border's width at the image's left or right edge, for each of the window's rows."""
    lines = window.reduced(_GROUP_PX).padded(1).enlarged(_GROUP_PX) & image
    for depth in _DEPTHS_PX:
        depth = min(depth, image.width)
        left = 0 if from_the_left else image.width - depth
        signal = read_signal(Window(left, lines.top, left + depth, lines.bottom))
        sums = np.add.reduceat(signal, np.arange(0, lines.height, _GROUP_PX), axis=0)
        has_echo = sums[:, :: 1 if from_the_left else -1] > 0
        lasts = np.all(sliding_window_view(has_echo, min(_RUN_PX, depth), axis=1), axis=2)
        found = np.any(lasts, axis=1)
        if found.all():
            break
    widths = lasts.argmax(axis=1)
    widths = np.where(found, widths + _MARGIN_PX * (widths > 0), depth)
    # The border moves in steps, and the group that holds a step sees only the narrower part.
    widths = np.maximum(widths, ndimage.maximum_filter1d(np.where(found, widths, 0), 3))
    return widths[(np.arange(window.top, window.bottom) - lines.top) // _GROUP_PX]
