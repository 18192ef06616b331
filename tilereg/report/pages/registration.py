"""`report.html` for one pair: a single file that asks nothing of the network."""

from typing import TYPE_CHECKING

import numpy as np

from tilereg.io.results.reports import RefusalReport, ResultReport
from tilereg.report.figures.pictures import coloured, jpeg_uri
from tilereg.report.figures.points import Candidates, KeptPoints
from tilereg.report.pages.rendering import render
from tilereg.report.views import Views

if TYPE_CHECKING:
    import pandas as pd

    from tilereg.report.figures.frames import Drawing

_TEMPLATES = {"registered": "registration.html", "measured": "measurement.html", "refused": "refusal.html"}
_MOST_MARKERS = 4000  # More would cover each other.


def registration_page(
    report: ResultReport | RefusalReport, tiepoints: "pd.DataFrame | None", views: Views | None
) -> str:
    """The page for a result or a refusal. It leaves out the figures whose data is None."""
    candidates = Candidates.of(tiepoints, views)
    kept = KeptPoints.of(tiepoints, candidates)
    refused = isinstance(report, RefusalReport)
    figures = _overviews(views) if refused and views else {}
    if candidates:
        figures |= _point_figures(candidates, kept, views, getattr(report, "pixel_size_m", None))
    return render(
        _TEMPLATES[report.status],
        report=report,
        figures=figures,
        coordinates=kept.coordinates() if kept else (),
        close_ups=views.chips if views else (),
        most_markers=_MOST_MARKERS,
    )


def summary_html(report: ResultReport | RefusalReport) -> str:
    """A fragment with no script and no style sheet, which takes the notebook's own colours."""
    return render("summary.html", report=report)


def _overviews(views: Views) -> dict[str, "Drawing"]:
    from tilereg.report.figures import frames, maps  # These import matplotlib, which is slow.

    places = [chips.place for chips in views.chips]
    return {
        name: frames.MapFrame(views.area, None, jpeg_uri(coloured(picture))).draw(maps.draw_places, places)
        for name, picture in zip(("reference", "moving"), views.overviews or (), strict=False)
    }


def _point_figures(
    candidates: Candidates, kept: KeptPoints | None, views: Views | None, pixel_size_m: float | None
) -> dict[str, "Drawing"]:
    from tilereg.report.figures import charts, frames, maps

    ground = jpeg_uri(coloured(views.overviews[0], faded=True)) if views and views.overviews else None
    frame = frames.MapFrame(candidates.area, pixel_size_m, ground)
    figures = {"points": frame.draw(maps.draw_points, candidates, views and views.support, _MOST_MARKERS)}
    if kept is None:
        return figures
    places = [chips.place for chips in views.chips] if views else []
    if views and views.uncertainty:
        figures["uncertainty"] = frame.draw(maps.draw_lengths, views.uncertainty, places)
    if views and (measured := views.misalignment):
        figures["misalignment"] = frame.draw(maps.draw_misalignment, measured, (0, 0), places)
        figures["less_bias"] = frame.draw(
            maps.draw_misalignment, measured, measured.shift_px.mean(axis=0), places
        )
    else:
        figures["shifts"] = frame.draw(maps.draw_shifts, kept)
        figures["variation"] = frame.draw(maps.draw_shifts, kept, np.median(kept.shift_px, axis=0))
    figures["held_out"] = frame.draw(maps.draw_errors, kept, kept.held_out_px, places)
    figures["residual"] = frame.draw(maps.draw_errors, kept, kept.residual_px, places)
    figures["distribution"] = frames.ChartFrame(480).draw(charts.draw_distribution, kept)
    chart = frames.ChartFrame(1050 // len(kept.coordinates()))
    for name in kept.coordinates():
        figures[f"error by {name}"] = chart.draw(charts.draw_error_trend, kept, name)
        figures[f"shift by {name}"] = chart.draw(charts.draw_shift_trend, kept, name)
    return figures
