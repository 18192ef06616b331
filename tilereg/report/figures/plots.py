"""The `plot` of a result: the pages' figures, with labelled axes and legends.

Only drawing imports matplotlib.
"""

from typing import TYPE_CHECKING

from tilereg.errors import InputError
from tilereg.io.results.mosaic_reports import StackReport
from tilereg.io.results.reports import ResultReport
from tilereg.report.figures.pictures import checkerboard, coloured, extent
from tilereg.report.figures.points import Candidates, KeptPoints
from tilereg.report.views import Views

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

KINDS = ("shifts", "points", "residuals", "checkerboard", "uncertainty")
_MOST_MARKERS = 50_000  # More than on a page, since a plot can be zoomed.


def plot(kind: str, report: ResultReport, tiepoints: "pd.DataFrame", views: Views | None) -> "Figure":
    """Draw one of `KINDS`. The figure is not pyplot's, so a notebook shows it once and frees it."""
    if kind not in KINDS:
        raise InputError(f"there is no plot {kind!r}; choose from {', '.join(KINDS)}")
    from tilereg.report.figures import charts, frames, maps

    figure = frames.NotebookFigure(figsize=(8, 6), layout="constrained")
    if kind == "checkerboard":
        _draw_checkerboards(figure, views)
        return figure
    candidates = Candidates.of(tiepoints, views)
    kept = KeptPoints.of(tiepoints, candidates)
    if candidates is None or kept is None:
        raise InputError(f"there are no kept tie points to plot {kind} of")
    if kind == "residuals":
        figure.set_size_inches(4.2 * len(kept.coordinates()), 3.4)
        panels = figure.subplots(1, len(kept.coordinates()), sharey=True)
        for axes, coordinate in zip(panels, kept.coordinates(), strict=True):
            charts.draw_error_trend(axes, kept, coordinate)
            axes.grid(alpha=0.3)
            axes.label_outer()
        figure.legend(
            *panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False
        )
        return figure

    axes = figure.add_subplot(xlabel="column", ylabel="row", aspect="equal")
    if views and views.overviews:
        axes.imshow(coloured(views.overviews[0], faded=True), extent=extent(candidates.area))
    axes.axis(extent(candidates.area))
    if kind == "shifts" and views and views.misalignment:
        maps.draw_misalignment(axes, views.misalignment, (0, 0), [])
        axes.set_title("Misalignment of the moving image", loc="left")
        figure.colorbar(axes.images[-1], label="px", extend="max", shrink=0.8)
    elif kind == "shifts":
        maps.draw_shifts(axes, kept)
        axes.set_title("Shift of the moving image", loc="left")
    elif kind == "uncertainty":
        if not (views and views.uncertainty):
            raise InputError("there is no uncertainty to plot")
        maps.draw_lengths(axes, views.uncertainty, [])
        axes.set_title(f"Estimated error, with an RMS of {report.error_px.after.rmse:.2f} px", loc="left")
        figure.colorbar(axes.images[-1], label="px RMS", extend="max", shrink=0.8)
    else:
        maps.draw_points(axes, candidates, views.support if views else None, _MOST_MARKERS)
        axes.set_title(f"Tie points, supporting {report.coverage:.0%} of the overlap", loc="left")
        for text in axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False).get_texts():
            text.set_parse_math(False)
    return figure


def plot_dates(report: StackReport) -> "Figure":
    """Draw the shift and the error of a stack's dates, over time."""
    from tilereg.report.figures import frames, time_charts

    figure = frames.NotebookFigure(figsize=(8, 5), layout="constrained")
    charts = time_charts.draw_shifts, time_charts.draw_errors
    for axes, draw in zip(figure.subplots(2, sharex=True), charts, strict=True):
        draw(axes, report.dates)
        axes.grid(alpha=0.3)
        axes.label_outer()
        axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    return figure


def _draw_checkerboards(figure: "Figure", views: Views | None) -> None:
    if not (views and views.chips):
        raise InputError("there are no pixels to plot a checkerboard of")
    figure.set_size_inches(4 * len(views.chips), 8.2)
    for column, chips in zip(figure.subplots(2, len(views.chips), squeeze=False).T, views.chips, strict=True):
        for axes, when, moving in zip(column, ("before", "after"), (chips.before, chips.after), strict=True):
            axes.set_title(f"{chips.place.name}: {when}")
            if moving is not None:
                axes.imshow(checkerboard(chips.reference, moving), extent=extent(chips.place.window))
