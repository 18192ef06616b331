"""`report.html` for a mosaic. Its maps and tables are bounded, however many scenes there are."""

import numpy as np

from tilereg.geometry.ground_grid import pixel_size_m
from tilereg.io.results.mosaic_reports import MosaicReport, PairSummary, UsedScene
from tilereg.io.results.reports import Distances
from tilereg.report.figures.pictures import coloured, jpeg_uri
from tilereg.report.pages.rendering import render
from tilereg.report.views import MosaicViews

_MOST_ROWS = 200  # In each table. report.json has all.


def mosaic_page(report: MosaicReport, views: MosaicViews) -> str:
    from tilereg.report.figures import frames, mosaic_maps  # These import matplotlib, which is slow.

    used = sorted((one for one in report.scenes if isinstance(one, UsedScene)), key=_error_px, reverse=True)
    overlaps = sorted(report.overlaps, key=_worst_first)
    to_reference_px = [one.error_px.reference.median for one in used if one.error_px.reference]
    size_m = size if np.isfinite(size := pixel_size_m(views.grid)) else None
    faded = seam_map = None
    if views.overview is not None:
        faded = jpeg_uri(coloured(views.overview, faded=True))
        seam_frame = frames.MapFrame(views.area, size_m, jpeg_uri(coloured(views.overview)))
        seam_map = seam_frame.draw(mosaic_maps.draw_seams, overlaps, views)
    frame = frames.MapFrame(views.area, size_m, faded)
    return render(
        "mosaic.html",
        report=report,
        used=used,
        left_out=[one for one in report.scenes if not isinstance(one, UsedScene)],
        overlaps=overlaps,
        reference_matches=sorted(report.reference_matches, key=_worst_first),
        seam_px=_seam_residuals(overlaps),
        reference_px=np.median(to_reference_px) if to_reference_px else None,
        most_rows=_MOST_ROWS,
        footprints=frame.draw(mosaic_maps.draw_footprints, report.scenes, views),
        seam_map=seam_map,
        seams=views.seams,
    )


def _seam_residuals(overlaps: list[PairSummary]) -> dict[str, float] | None:
    """Of the used overlaps' median residuals in pixels: the median before and after, and the worst after."""
    measured = [one for one in overlaps if one.status == "used" and one.before_px and one.after_px]
    if not measured:
        return None
    before, after = np.array([(_median(one.before_px), _median(one.after_px)) for one in measured]).T
    return {"before": np.median(before), "after": np.median(after), "worst": after.max()}


def _error_px(scene: UsedScene) -> float:
    return max(_median(scene.error_px.reference), _median(scene.error_px.neighbours))


def _worst_first(pair: PairSummary) -> tuple[int, float]:
    return ("outvoted", "used", "refused", "unused").index(pair.status), -_median(pair.after_px)


def _median(distances: Distances | None) -> float:
    return distances.median if distances else 0
