"""`report.html` for a mosaic. Its maps and tables are bounded, however many scenes there are."""

import numpy as np

from tilereg.geometry.ground_grid import pixel_size_m
from tilereg.io.results.mosaic_reports import MosaicReport, UsedScene
from tilereg.report.figures.pictures import coloured, jpeg_uri
from tilereg.report.pages.block import median_px, render_block, worst_first
from tilereg.report.views import MosaicViews


def mosaic_page(report: MosaicReport, views: MosaicViews) -> str:
    from tilereg.report.figures import frames, mosaic_maps  # These import matplotlib, which is slow.

    used = sorted((one for one in report.scenes if isinstance(one, UsedScene)), key=_error_px, reverse=True)
    to_reference_px = [one.error_px.reference.median for one in used if one.error_px.reference]
    size_m = size if np.isfinite(size := pixel_size_m(views.grid)) else None
    faded = seam_map = None
    if views.overview is not None:
        faded = jpeg_uri(coloured(views.overview, faded=True))
        seam_frame = frames.MapFrame(views.area, size_m, jpeg_uri(coloured(views.overview)))
        seam_map = seam_frame.draw(mosaic_maps.draw_seams, worst_first(report.overlaps), views)
    frame = frames.MapFrame(views.area, size_m, faded)
    return render_block(
        "mosaic.html",
        report,
        used=used,
        reference_px=np.median(to_reference_px) if to_reference_px else None,
        footprints=frame.draw(mosaic_maps.draw_footprints, report.scenes, views),
        seam_map=seam_map,
        seams=views.seams,
    )


def _error_px(scene: UsedScene) -> float:
    return max(median_px(scene.error_px.reference), median_px(scene.error_px.neighbours))
