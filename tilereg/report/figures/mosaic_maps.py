"""The maps of a mosaic. What they draw is bounded, however many scenes there are."""

from collections.abc import Sequence

import numpy as np
import shapely
from matplotlib.axes import Axes

from tilereg.arrays import Points
from tilereg.io.results.mosaic_reports import PairSummary, SceneSummary, UsedScene
from tilereg.report.figures import palette
from tilereg.report.figures.maps import add_markers, add_number, add_outlines
from tilereg.report.views import MosaicViews

_MOST_OUTLINES = 4000  # Of each kind. This and the next two keep the page under 10 MB.
_MOST_DETAILED_OUTLINES = 1000
_MOST_SEAMS = 10_000
_MOST_NUMBERS = 60  # More would cover each other.


def draw_footprints(axes: Axes, scenes: Sequence[UsedScene | SceneSummary], views: MosaicViews) -> None:
    """The outlines of the references, and of the scenes by how each was placed."""
    scenes = [scene for scene in scenes if scene.name in views.outlines]
    few = len(scenes) <= _MOST_NUMBERS
    add_outlines(axes, _simplified(views.references, views), palette.GREEN, 2.5, "reference")
    for placed_by, label, colour in (
        ("reference", "placed by the reference", palette.BLUE),
        ("neighbours", "placed through neighbours", palette.ORANGE),
        (None, "left out", palette.VERMILION),
    ):
        outlines = [
            views.outlines[one.name] for one in scenes if getattr(one, "placed_by", None) == placed_by
        ]
        add_outlines(axes, _simplified(outlines, views), colour, 1.5 if few else 0.6, label)
    for scene in scenes:
        if few and isinstance(scene, UsedScene):
            for column, row in shapely.get_coordinates(views.outlines[scene.name].centroid):
                add_number(axes, scene.number, column, row)


def draw_seams(axes: Axes, worst_first: Sequence[PairSummary], views: MosaicViews) -> None:
    """A marker in the middle of each overlap, by the median residual that is left there."""
    shown = worst_first[:_MOST_SEAMS]
    middles = np.array([(views.outlines[one.first] & views.outlines[one.second]).centroid for one in shown])
    residual_px = np.array([one.after_px.median if one.after_px else np.nan for one in shown])
    size_pt = np.clip(80 / np.sqrt(len(worst_first) + 1), 2, 8)
    for chosen, label, marker, colour in (
        (np.isnan(residual_px), "not matched", "s", palette.GREY),
        (residual_px < 0.3, "under 0.3 px", "o", palette.BLUE),
        ((residual_px >= 0.3) & (residual_px < 1), "0.3 to 1 px", "^", palette.ORANGE),
        (residual_px >= 1, "over 1 px", "x", palette.VERMILION),
    ):
        add_markers(axes, shapely.get_coordinates(middles[chosen].tolist()), marker, colour, size_pt, label)


def _simplified(outlines: Sequence[shapely.Polygon], views: MosaicViews) -> list[Points]:
    """Each outline with at most 16 corners, or as a rectangle where there are many."""
    if len(outlines) > _MOST_DETAILED_OUTLINES:
        simple = shapely.oriented_envelope(outlines[:_MOST_OUTLINES])
    else:
        simple = shapely.simplify(outlines, max(views.area.shape) / 1000)
    return [ring[: -1 : len(ring) // 16 + 1] for ring in map(shapely.get_coordinates, simple)]
