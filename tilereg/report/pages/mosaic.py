"""`report.html` for a mosaic. Its maps and tables are bounded, however many scenes there are."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import shapely
from markupsafe import Markup

from tilereg.arrays import Array, Points
from tilereg.geometry.grid import Grid
from tilereg.geometry.ground_grid import pixel_size_m
from tilereg.geometry.window import Window
from tilereg.report.figures import palette
from tilereg.report.figures.maps import Canvas
from tilereg.report.figures.pictures import checkerboard, data_uri
from tilereg.report.pages.rendering import render

MOST_ROWS = 200
_MOST_OUTLINES, _MOST_MARKERS, _MOST_LABELS = 4000, 10_000, 60
# Each seam's median gap is under the first limit that it meets.
_SEAM_CLASSES = (
    (0.3, "under 0.3 px", "dot", palette.BLUE),
    (1.0, "0.3 to 1 px", "triangle", palette.ORANGE),
    (np.inf, "over 1 px", "cross", palette.VERMILION),
)
_UNMEASURED = "not matched", "square", palette.GREY
_OUTLINES = {
    "reference": ("placed by the reference", palette.BLUE),
    "neighbours": ("placed through neighbours", palette.ORANGE),
    None: ("left out", palette.VERMILION),
}


@dataclass(frozen=True)
class Seam:
    """Grey pictures of the same ground in the two scenes of one of the report's overlaps."""

    overlap: dict[str, Any]
    first: Array
    second: Array


@dataclass(frozen=True)
class MosaicViews:
    grid: Grid
    area: Window
    outlines: dict[str, shapely.Polygon]
    """On the grid, by the scenes' names."""
    references: Sequence[shapely.Polygon]
    overview: Array | None = None
    seams: Sequence[Seam] = ()


def mosaic_page(report: dict[str, Any], views: MosaicViews) -> str:
    size_m = pixel_size_m(views.grid)
    canvas = Canvas(views.area, size_m if np.isfinite(size_m) else None)
    used = [one for one in report["scenes"] if one["status"] == "used"]
    seams = [
        one for one in report["overlaps"] if one["status"] == "used" and one["after_px"] and one["before_px"]
    ]
    held = [one["error_px"]["reference"]["median"] for one in used if one["error_px"]["reference"]]
    before, after = ([one[key]["median"] for one in seams] for key in ("before_px", "after_px"))
    return render(
        "mosaic.html",
        report=report,
        used=sorted(
            used, key=lambda one: -max(error["median"] if error else 0 for error in one["error_px"].values())
        ),
        left_out=[one for one in report["scenes"] if one["status"] != "used"],
        pairs={key: sorted(report[key], key=_worst_first) for key in ("overlaps", "reference_matches")},
        seam_px={"before": np.median(before), "after": np.median(after), "worst": max(after)}
        if seams
        else None,
        reference_px=np.median(held) if held else None,
        most_rows=MOST_ROWS,
        footprints=_footprints(canvas, report["scenes"], views),
        outline_key=[*_OUTLINES.values(), ("reference", palette.GREEN)],
        seam_map=_seam_map(canvas, report["overlaps"], views) if views.overview is not None else None,
        seam_key=[*(style[1:] for style in _SEAM_CLASSES), _UNMEASURED],
        close_ups=[
            (seam.overlap, Markup(data_uri(checkerboard(seam.first, seam.second)))) for seam in views.seams
        ],
    )


def _worst_first(pair: dict[str, Any]) -> tuple[int, float]:
    rank = ("outvoted", "used", "refused", "unused").index(pair["status"])
    return rank, -(pair.get("after_px") or {}).get("median", 0)


def _footprints(canvas: Canvas, scenes: list[dict[str, Any]], views: MosaicViews) -> Markup:
    drawn = [one for one in scenes if one["name"] in views.outlines]
    layers = [] if views.overview is None else [canvas.picture(views.overview, 0.35)]
    layers.append(canvas.lines(_rings(canvas, views.references), palette.GREEN, 2.5))
    for placed_by, (_, colour) in _OUTLINES.items():
        outlines = [views.outlines[one["name"]] for one in drawn if one.get("placed_by") == placed_by]
        layers.append(
            canvas.lines(_rings(canvas, outlines), colour, 1.5 if len(drawn) <= _MOST_LABELS else 0.6)
        )
    for one in drawn if len(drawn) <= _MOST_LABELS else ():
        if "number" in one:
            centre = shapely.get_coordinates(views.outlines[one["name"]].centroid)[0]
            layers.append(canvas.label(str(one["number"]), centre - np.array([9, 11]) / canvas.scale))
    return canvas.draw("The scenes' footprints", *layers)


def _seam_map(canvas: Canvas, overlaps: list[dict[str, Any]], views: MosaicViews) -> Markup:
    assert views.overview is not None
    centres: dict[tuple[str, str], list[Points]] = {}
    for one in sorted(overlaps, key=_worst_first)[:_MOST_MARKERS]:
        gap_px = one["after_px"]["median"] if one.get("after_px") else None
        style = (
            _UNMEASURED[1:]
            if gap_px is None
            else next(kind[2:] for kind in _SEAM_CLASSES if gap_px < kind[0])
        )
        common = views.outlines[one["first"]] & views.outlines[one["second"]]
        centres.setdefault(style, []).append(shapely.get_coordinates(common.centroid))
    radius = float(np.clip(40 / np.sqrt(len(overlaps) + 1), 1, 4))
    markers = [
        canvas.markers(np.concatenate(points), *style, radius) for style, points in reversed(centres.items())
    ]
    return canvas.draw("The mosaic and its seams", canvas.picture(views.overview), *markers)


def _rings(canvas: Canvas, outlines: Iterable[shapely.Polygon]) -> list[Points]:
    """Each outline within half a unit of the drawing, and with at most a few dozen corners."""
    rings = (
        shapely.get_coordinates(one.simplify(0.5 / canvas.scale)) for one in list(outlines)[:_MOST_OUTLINES]
    )
    return [np.r_[ring[:: len(ring) // 16 + 1], ring[:1]] for ring in rings]
