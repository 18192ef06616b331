"""The charts of a stack: each date's shift and error, over time."""

from collections.abc import Sequence
from datetime import UTC, datetime

import numpy as np
from matplotlib import dates as calendar
from matplotlib.axes import Axes

from tilereg.arrays import Array
from tilereg.io.results.mosaic_reports import UsedScene
from tilereg.report.figures import palette


def draw_shifts(axes: Axes, dates: Sequence[UsedScene]) -> None:
    along, (across, down) = _time_axis(axes, dates), np.transpose([one.correction.shift_px for one in dates])
    _add_dates(axes, along, across, "o", palette.VERMILION, "to the right")
    _add_dates(axes, along, down, "x", palette.INK, "downward")
    axes.axhline(0, color=palette.GREY, linewidth=0.8)
    axes.set(ylabel="shift (px)")


def draw_errors(axes: Axes, dates: Sequence[UsedScene]) -> None:
    along, is_radar = _time_axis(axes, dates), np.array([bool(one.radar) for one in dates])
    errors = [(one.error_px.neighbours, one.error_px.reference) for one in dates]
    to_dates, to_reference = np.transpose(
        [[gap.median if gap else np.nan for gap in both] for both in errors]
    )
    _add_dates(axes, along[~is_radar], to_dates[~is_radar], "o", palette.BLUE, "to other dates")
    _add_dates(axes, along[is_radar], to_dates[is_radar], "+", palette.BROWN, "to other dates, radar")
    _add_dates(axes, along, to_reference, "x", palette.GREEN, "to the reference")
    axes.axhline(0, color=palette.GREY, linewidth=0.8)
    axes.set(ylabel="error (px)")


def _time_axis(axes: Axes, dates: Sequence[UsedScene]) -> Array:
    """Set up the axis, and return the dates' places on it. Where their times say nothing, their numbers stand in."""
    times = [datetime.fromisoformat(one.acquired) for one in dates]
    axes.margins(x=0.02)
    if len(set(times)) < 2 or all(one.acquired_from in ("file", "unknown") for one in dates):
        axes.locator_params(axis="x", integer=True)
        axes.set(xlabel="number of the date")
        return np.array([one.number for one in dates])
    locator = calendar.AutoDateLocator(UTC)
    axes.xaxis.set_major_locator(locator)
    axes.xaxis.set_major_formatter(calendar.ConciseDateFormatter(locator, UTC))
    return calendar.date2num(times)


def _add_dates(axes: Axes, along: Array, values: Array, marker: str, colour: str, label: str) -> None:
    if np.isfinite(values).any():
        size_pt = np.clip(60 / np.sqrt(len(along)), 2, 6)
        axes.plot(along, values, marker, linestyle="None", markersize=size_pt, color=colour, label=label)
