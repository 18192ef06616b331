"""Figures for a notebook. Only this module needs matplotlib, and only when it draws."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from tilereg.errors import InputError, TileregError
from tilereg.geometry.window import Window
from tilereg.report import wording
from tilereg.report.figures import error_charts, palette
from tilereg.report.figures.binning import sample
from tilereg.report.figures.candidates import Candidates, Kept
from tilereg.report.figures.charts import round_step
from tilereg.report.figures.pictures import checkerboard, coloured
from tilereg.report.views import Views

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

KINDS = ("shifts", "points", "residuals", "checkerboard")
_MOST_MARKERS = 50_000
_MARKERS = {"dot": ".", "cross": "x", "plus": "+", "square": "s", "diamond": "D", "triangle": "^"}


def plot(kind: str, report: dict[str, Any], tiepoints: pd.DataFrame, views: Views | None) -> "Figure":
    """Draw one of `KINDS`. The figure is not pyplot's, so a notebook shows it once and frees it."""
    if kind not in KINDS:
        raise InputError(f"there is no plot {kind!r}; choose from {', '.join(KINDS)}")
    figure = _figure()
    candidates = Candidates.of(tiepoints, views)
    kept = Kept.of(tiepoints, candidates)
    if kind == "checkerboard":
        _checkerboards(figure, views)
    elif candidates is None or kept is None:
        raise InputError(f"there are no kept tie points to plot {kind} of")
    elif kind == "points":
        _points(_map(figure, candidates.area, views), candidates, report)
    elif kind == "shifts":
        _shifts(_map(figure, candidates.area, views), kept)
    else:
        _residuals(figure, kept)
    return figure


def _figure() -> "Figure":
    try:
        from tilereg.report.figures.notebook_figure import NotebookFigure
    except ImportError:
        raise TileregError('plots need matplotlib: run pip install ".[notebooks]" in the checkout') from None
    return NotebookFigure(figsize=(8, 6), layout="constrained")


def _extent(window: Window) -> tuple[int, int, int, int]:
    return window.left, window.right, window.bottom, window.top


def _map(figure: "Figure", area: Window, views: Views | None) -> "Axes":
    axes = figure.add_subplot(xlabel="column", ylabel="row", aspect="equal")
    if views and views.overviews:
        axes.imshow(coloured(views.overviews[0]), extent=_extent(area), alpha=0.4)
    axes.axis(_extent(area))
    return axes


def _shifts(axes: "Axes", kept: Kept) -> None:
    at, shifts = kept.shift_field()
    long_px = max(float(np.percentile(np.hypot(*shifts.T), 95)), 0.05)
    arrows = axes.quiver(
        *at.T, *shifts.T, angles="xy", scale_units="xy", scale=long_px / (0.9 * kept.cell_px), pivot="middle"
    )
    key_px = round_step(long_px)
    axes.quiverkey(arrows, 0.9, 1.025, key_px, f"{key_px:g} px", labelpos="W")
    axes.set_title("Shift of the moving image", loc="left")


def _points(axes: "Axes", candidates: Candidates, report: dict[str, Any]) -> None:
    shown = sample(len(candidates.at), _MOST_MARKERS)
    for name, count in wording.counts(report):
        style, at = wording.reason(name), candidates.at[shown[candidates.having(name)[shown]]]
        label = f"{name.replace('_', ' ')} ({count:,})"
        axes.scatter(at[:, 0], at[:, 1], s=18, c=style.colour, marker=_MARKERS[style.shape], label=label)
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    axes.set_title("Tie points", loc="left")


def _residuals(figure: "Figure", kept: Kept) -> None:
    found = error_charts.axes(kept)
    figure.set_size_inches(4.2 * len(found), 3.4)
    panels = figure.subplots(1, len(found), sharey=True)
    for axes, (label, along) in zip(panels, found.items(), strict=True):
        for line in error_charts.error_lines(kept, along):
            axes.plot(line.x, line.y, ".--" if line.dashed else ".-", color=line.colour, label=line.name)
        axes.set_xlabel(label)
        axes.grid(color=palette.GREY, alpha=0.2)
    panels[0].set(ylabel="error (px)", ylim=(0, None))
    figure.legend(handles=panels[0].lines, loc="outside upper center", ncols=3, frameon=False)


def _checkerboards(figure: "Figure", views: Views | None) -> None:
    if not (views and views.chips):
        raise InputError("there are no pixels to plot a checkerboard of")
    figure.set_size_inches(4 * len(views.chips), 8.2)
    for column, chips in zip(figure.subplots(2, len(views.chips), squeeze=False).T, views.chips, strict=True):
        for axes, when, moving in zip(column, ("before", "after"), (chips.before, chips.after), strict=True):
            axes.set_title(f"{chips.place.name}: {when}")
            if moving is not None:
                axes.imshow(checkerboard(chips.reference, moving), extent=_extent(chips.place.window))
