"""Line charts as inline SVG."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from markupsafe import Markup

from tilereg.arrays import Array
from tilereg.report.figures.svg import drawing, element, markers, stroke

_WIDTH, _HEIGHT = 350, 220
_LEFT, _RIGHT, _TOP, _BOTTOM = 44, 18, 26, 40


@dataclass(frozen=True, eq=False)
class Line:
    name: str
    colour: str
    x: Array
    y: Array
    dashed: bool = False


@dataclass(frozen=True)
class Chart:
    svg: Markup
    lines: Sequence[Line]
    """For the legend."""


def round_step(least: float) -> float:
    """The first of 1, 2, 5, 10, 20 and so on, at any power of ten, that is no smaller than `least`."""
    power = 10.0 ** math.floor(math.log10(least))
    return next(factor * power for factor in (1, 2, 5, 10) if factor * power >= least * (1 - 1e-9))


def line_chart(
    lines: Sequence[Line], x_label: str, y_label: str, *, log_x: bool = False, width: int = _WIDTH
) -> Chart | None:
    """The vertical axis includes zero. Values must be finite. Returns None where there are none."""
    lines = [line for line in lines if len(line.x)]
    if not lines:
        return None
    scaled: Callable[[Array], Array] = np.log10 if log_x else np.asarray
    xs = scaled(np.concatenate([line.x for line in lines]))
    x_ticks = np.arange(np.floor(xs.min()), np.floor(xs.max()) + 2) if log_x else _ticks(xs, 6)
    y_ticks = _ticks(np.concatenate([[0], *(line.y for line in lines)]), 5)
    x_limits = x_ticks[[0, -1]] if log_x or not np.ptp(xs) else (xs.min(), xs.max())
    x_ticks = x_ticks[(x_ticks >= x_limits[0]) & (x_ticks <= x_limits[1])]
    right, bottom = width - _RIGHT, _HEIGHT - _BOTTOM

    def across(values: Array) -> Array:
        return np.interp(values, x_limits, (_LEFT, right))

    def down(values: Array) -> Array:
        return np.interp(values, y_ticks[[0, -1]], (bottom, _TOP))

    parts = [
        element("text", y_label, x=0, y=12),
        element("text", x_label, x=(_LEFT + right) / 2, y=_HEIGHT - 4, text_anchor="middle"),
    ]
    for tick, y in zip(y_ticks, down(y_ticks), strict=True):
        parts.append(element("line", x1=_LEFT, x2=right, y1=y, y2=y, class_="rule" if tick else "axis"))
        parts.append(element("text", f"{tick:,g}", x=_LEFT - 6, y=y + 4, text_anchor="end"))
    for tick, x in zip(10**x_ticks if log_x else x_ticks, across(x_ticks), strict=True):
        parts.append(element("line", x1=x, x2=x, y1=_TOP, y2=bottom + 4, class_="rule"))
        parts.append(element("text", f"{tick:,g}", x=x, y=bottom + 17, text_anchor="middle"))
    for line in lines:
        points = np.c_[across(scaled(line.x)), down(line.y)]
        parts.append(stroke([points], line.colour, 2, stroke_dasharray="4 4" if line.dashed else "none"))
        if len(points) == 1:
            parts.append(markers(points, "dot", line.colour, 3))
    kind = "chart wide" if width > _WIDTH else "chart"
    return Chart(drawing(width, _HEIGHT, f"{y_label} by {x_label}", *parts, kind=kind), lines)


def _ticks(values: Array, most: int) -> Array:
    low, high = float(values.min()), float(values.max())
    high = max(high, low + 1e-3 * max(abs(low), 1))
    step = round_step((high - low) / most)
    return np.arange(math.floor(low / step), math.ceil(high / step) + 1) * step
