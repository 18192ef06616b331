"""The maps of a registration. Each draws on axes whose data coordinates are pixels of the grid."""

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.patches import PathPatch
from matplotlib.path import Path
from matplotlib.patheffects import withStroke
from numpy.typing import ArrayLike

from tilereg.arrays import Array, Points
from tilereg.report import wording
from tilereg.report.figures import palette
from tilereg.report.figures.points import CELLS_ACROSS, Candidates, KeptPoints
from tilereg.report.views import LengthMap, Place, Shifts, Support


def draw_points(axes: Axes, candidates: Candidates, support: Support | None, most: int) -> None:
    """At most `most` candidates by status, over hatching where no kept point supports the correction."""
    if support:
        square = np.array([(-1, -1), (1, -1), (1, 1), (-1, 1)]) * support.cell_px / 2
        cells = Path.make_compound_path_from_polys(support.ground[~support.supported, None] + square)
        axes.add_artist(PathPatch(cells, color=palette.BROWN, fill=False, linewidth=0, hatch="////"))
    count = len(candidates.at)
    # A stride in place of a random choice would draw stripes across a lattice of points.
    shown = np.random.default_rng(0).choice(count, min(count, most), replace=False)
    size_pt = np.clip(260 / np.sqrt(len(shown)), 4, 7.5)
    totals = Counter(candidates.status)
    for name in sorted(totals, key=lambda name: (name != "kept", -totals[name], name)):
        reason, label = wording.reason(name), f"{name.replace('_', ' ')} ({totals[name]:,})"
        at = candidates.at[shown[candidates.status[shown] == name]]
        add_markers(axes, at, reason.marker, reason.colour, size_pt, label)


def draw_shifts(axes: Axes, shifts: Shifts, common_px: ArrayLike = (0, 0), edged: bool = False) -> None:
    """An arrow for each cell's mean shift less `common_px`, enlarged so that nearly all fit their cells.

    `edged` arrows have a white edge, which shows on dark colours.
    """
    shift_px = shifts.shift_px - np.asarray(common_px)
    means = np.array([shifts.cell_means(values).ravel() for values in (*shifts.at.T, *shift_px.T)])
    column, row, across, down = means[:, np.isfinite(means).all(axis=0)]
    long_px = max(np.percentile(np.hypot(across, down), 95), 0.05)
    scale = long_px / min(0.9 * shifts.cell_px, _side_px(axes) / 13)
    geometry: dict[str, Any] = {"angles": "xy", "scale_units": "xy", "scale": scale, "pivot": "middle"}
    look: dict[str, Any] = {"units": "inches", "width": 0.018, "headwidth": 4, "color": palette.INK}
    if edged:
        look |= {"width": 0.026, "edgecolor": "white", "linewidth": 0.5}
    arrows = axes.quiver(column, row, across, down, **geometry, **look)
    key_px = round_up(long_px)
    key_x = axes.figure.bbox.width / axes.figure.dpi - 0.75
    axes.quiverkey(arrows, key_x, 0.15, key_px, f"{key_px:g} px", coordinates="inches", labelpos="E")


def draw_misalignment(axes: Axes, shifts: Shifts, common_px: ArrayLike, places: Sequence[Place]) -> None:
    """The length of dense shifts less `common_px` in colours, under arrows and numbered places."""
    lengths_px = shifts.cell_means(np.hypot(*(shifts.shift_px - np.asarray(common_px)).T))
    draw_lengths(axes, LengthMap(lengths_px, shifts.cell_origin(), shifts.cell_px), places)
    arrow_cell_px = max(_side_px(axes) / CELLS_ACROSS, shifts.cell_px)
    draw_shifts(axes, replace(shifts, cell_px=arrow_cell_px), common_px, edged=True)


def draw_errors(axes: Axes, kept: KeptPoints, error_px: Array, places: Sequence[Place]) -> None:
    """The RMSE of (n,) `error_px` in each cell, on one scale for held-out errors and residuals."""
    cells = LengthMap(np.sqrt(kept.cell_means(error_px**2)), kept.cell_origin(), kept.cell_px)
    _add_field(axes, cells, np.fmax(kept.held_out_px, kept.residual_px))
    draw_places(axes, places, numbered=True)


def draw_lengths(axes: Axes, field: LengthMap, places: Sequence[Place]) -> None:
    """A map such as that of the uncertainty, under numbered places."""
    _add_field(axes, field, field.lengths_px)
    draw_places(axes, places, numbered=True)


def _add_field(axes: Axes, field: LengthMap, scale_px: Array) -> None:
    """Classes of colour that span nearly all of the lengths in `scale_px`. NaN is blank."""
    (left, top), (height, width) = field.origin, np.multiply(field.lengths_px.shape, field.cell_px)
    extent = left, left + width, top + height, top
    high_px = max(np.nanpercentile(scale_px, 98), 0.01)
    colours = ListedColormap(palette.RISING)
    limit_px = colours.N * round_up(high_px / (colours.N + 1))
    axes.imshow(field.lengths_px, colours, vmin=0, vmax=limit_px, extent=extent, interpolation="none")


def draw_places(axes: Axes, places: Sequence[Place], numbered: bool = False) -> None:
    """A box round each place."""
    add_outlines(axes, [place.window.outline(1) for place in places], palette.INK, 1.5)
    room_px = _side_px(axes) / 24
    for number, place in enumerate(places if numbered else (), 1):
        box = place.window
        if box.width > 1.6 * room_px:
            left: float = box.left
        else:  # In a large scene a box is smaller than its number, which then goes beside it.
            left = box.right if box.right + room_px < axes.get_xlim()[1] else box.left - room_px
        top = min(box.top, axes.get_ylim()[0] - room_px)
        add_number(axes, number, left + room_px / 2, top + room_px / 2)


def add_markers(axes: Axes, at: Points, marker: str, colour: str, size_pt: float, label: str) -> None:
    """Markers at (n, 2) positions. Dots are filled and a little smaller, and other shapes are open."""
    if marker == "o":
        axes.plot(*at.T, marker, color=colour, label=label, ms=0.8 * size_pt, mew=0)
    else:
        axes.plot(*at.T, marker, color=colour, label=label, ms=size_pt, mew=0.27 * size_pt, mfc="none")


def add_outlines(axes: Axes, rings: Iterable[Points], colour: str, width_pt: float, label: str = "") -> None:
    """Closed outlines, (corners, 2) each, with a white edge unless they are thin, as where there are many."""
    gap = np.full((1, 2), np.nan)
    corners = np.concatenate([gap, *(np.r_[ring, ring[:1], gap] for ring in rings)])
    edge = [withStroke(linewidth=width_pt + 2, foreground="white")] if width_pt > 1 else []
    axes.plot(*corners.T, color=colour, linewidth=width_pt, label=label, path_effects=edge)


def add_number(axes: Axes, number: int, column: float, row: float) -> None:
    text = axes.text(column, row, str(number), color=palette.INK, weight="bold", ha="center", va="center")
    text.set_path_effects([withStroke(linewidth=4, foreground="white")])


def round_up(value: float) -> float:
    """The first of 1, 2, 5, 10, 20 and so on, at any power of ten, that is no smaller than `value`."""
    power = 10.0 ** math.floor(math.log10(value))
    return next(factor * power for factor in (1, 2, 5, 10) if factor * power >= value * (1 - 1e-9))


def _side_px(axes: Axes) -> float:
    return np.abs(axes.viewLim.size).max()
