"""`report.html` for one pair: a single file that asks nothing of the network."""

from dataclasses import dataclass
from typing import Any

import pandas as pd
from markupsafe import Markup

from tilereg.report.figures import error_charts
from tilereg.report.figures.candidates import Candidates, Kept
from tilereg.report.figures.maps import Canvas
from tilereg.report.figures.pictures import checkerboard, coloured, data_uri
from tilereg.report.figures.point_maps import MOST_MARKERS, point_maps
from tilereg.report.pages.rendering import render
from tilereg.report.views import Chips, Place, Views


@dataclass(frozen=True)
class _CloseUp:
    place: Place
    pictures: dict[str, Markup]
    """Data URIs, by what they show."""


def registration_page(report: dict[str, Any], tiepoints: pd.DataFrame | None, views: Views | None) -> str:
    """The page for a result or a refusal. It leaves out the figures whose data is None."""
    pixel_size_m = report.get("pixel_size_m")
    candidates = Candidates.of(tiepoints, views)
    kept = Kept.of(tiepoints, candidates)
    common = {
        "report": report,
        "maps": point_maps(candidates, kept, views, pixel_size_m) if candidates else {},
        "most_markers": MOST_MARKERS,
        "close_ups": [_close_up(chips) for chips in views.chips] if views else [],
    }
    if report["status"] == "refused":
        return render("refusal.html", **common, overviews=_overviews(views, pixel_size_m) if views else [])
    return render(
        "registration.html",
        **common,
        distribution=error_charts.distribution(kept) if kept else None,
        trends=error_charts.trends(kept) if kept else None,
    )


def _close_up(chips: Chips) -> _CloseUp:
    pictures = {"reference": coloured(chips.reference)}
    for name, moving in ("before", chips.before), ("after", chips.after):
        if moving is not None:
            pictures[name] = coloured(moving, moving=True)
            pictures[f"{name}_board"] = checkerboard(chips.reference, moving)
    return _CloseUp(chips.place, {name: Markup(data_uri(rgb)) for name, rgb in pictures.items()})


def _overviews(views: Views, pixel_size_m: float | None) -> list[Markup]:
    canvas = Canvas(views.area, pixel_size_m)
    boxes = [canvas.box(chips.place.window, "") for chips in views.chips]
    return [canvas.draw("Overview", canvas.picture(picture), *boxes) for picture in views.overviews or ()]


def summary_html(report: dict[str, Any]) -> str:
    """A fragment with no script and no style sheet, which takes the notebook's own colours."""
    return render("summary.html", report=report)
