"""The charts of a registration: how its errors are distributed, and what they vary with."""

import numpy as np
from matplotlib.axes import Axes

from tilereg.arrays import Array
from tilereg.report.figures import palette
from tilereg.report.figures.points import KeptPoints

_LEAST_ERROR_PX = 0.01  # A logarithmic axis has no zero.
_MOST_GROUPS = 24
_LEAST_IN_A_GROUP = 12  # Fewer points give no steady percentile.


def draw_distribution(axes: Axes, kept: KeptPoints) -> None:
    """The share of the points within each distance: from the start, and from the two models."""
    percents = np.arange(101)
    for label, colour, style, error_px in (
        ("before", palette.VERMILION, "-", np.hypot(*kept.shift_px.T)),
        ("held out", palette.BLUE, "-", kept.held_out_px),
        ("fit residual", palette.GREY, "--", kept.residual_px),
    ):
        if np.isfinite(error_px).any():
            within_px = np.maximum(np.nanpercentile(error_px, percents), _LEAST_ERROR_PX)
            axes.plot(within_px, percents, style, color=colour, label=label, clip_on=False)
    low, high = np.floor(np.log10(axes.dataLim.intervalx))
    axes.set(xscale="log", xlim=(10**low, 10 ** (high + 1)), ylim=(0, 100))
    axes.set(xlabel="error (px)", ylabel="% of points within")
    axes.xaxis.set_major_formatter("{x:,g}")
    axes.minorticks_off()


def draw_error_trend(axes: Axes, kept: KeptPoints, coordinate: str) -> None:
    """The error after correction, against one of `kept.coordinates()`."""
    along = kept.coordinates()[coordinate]
    _add_percentile(axes, along, kept.held_out_px, 90, "held out, 90th percentile", palette.SKY)
    _add_percentile(axes, along, kept.held_out_px, 50, "held out, median", palette.BLUE)
    _add_percentile(axes, along, kept.residual_px, 50, "fit residual, median", palette.GREY, "--")
    axes.axhline(0, color=palette.GREY, linewidth=0.8)
    axes.set(xlabel=coordinate, ylabel="error (px)")


def draw_shift_trend(axes: Axes, kept: KeptPoints, coordinate: str) -> None:
    """The shift before correction, less its median, against one of `kept.coordinates()`."""
    along = kept.coordinates()[coordinate]
    across, down = (kept.shift_px - np.median(kept.shift_px, axis=0)).T
    _add_percentile(axes, along, across, 50, "to the right", palette.VERMILION)
    _add_percentile(axes, along, down, 50, "downward", palette.INK, "--")
    axes.axhline(0, color=palette.GREY, linewidth=0.8)
    axes.set(xlabel=coordinate, ylabel="shift less its median (px)")


def _add_percentile(
    axes: Axes, along: Array, values: Array, percent: float, label: str, colour: str, style: str = "-"
) -> None:
    """A line through a percentile of (n,) `values`, in equally large groups by (n,) `along`."""
    finite = np.flatnonzero(np.isfinite(along) & np.isfinite(values))
    if not len(finite):
        return
    count = np.clip(len(finite) // _LEAST_IN_A_GROUP, 1, _MOST_GROUPS)
    groups = np.array_split(finite[np.argsort(along[finite])], count)
    middles = [along[group[len(group) // 2]] for group in groups]
    levels = [np.percentile(values[group], percent) for group in groups]
    axes.plot(middles, levels, style, marker="o" if count == 1 else "", color=colour, label=label)
