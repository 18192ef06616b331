"""What the pages of mosaics and stacks share. Their tables are bounded, however many scenes there are."""

import numpy as np

from tilereg.io.results.mosaic_reports import BlockReport, PairSummary, UsedScene
from tilereg.io.results.reports import Distances
from tilereg.report.pages.rendering import render

_MOST_ROWS = 200  # In each table. report.json has all.


def render_block(template: str, report: BlockReport, **values: object) -> str:
    return render(
        template,
        report=report,
        left_out=[one for one in report.scenes if not isinstance(one, UsedScene)],
        overlaps=worst_first(report.overlaps),
        reference_matches=worst_first(report.reference_matches),
        apart_px=_apart_px(report.overlaps),
        most_rows=_MOST_ROWS,
        **values,
    )


def worst_first(pairs: list[PairSummary]) -> list[PairSummary]:
    order = "outvoted", "used", "refused", "unused"
    return sorted(pairs, key=lambda pair: (order.index(pair.status), -median_px(pair.after_px)))


def median_px(distances: Distances | None) -> float:
    return distances.median if distances else 0


def _apart_px(overlaps: list[PairSummary]) -> dict[str, float] | None:
    """Of the used overlaps' median residuals in pixels: the median before and after, and the worst after."""
    measured = [one for one in overlaps if one.status == "used" and one.before_px and one.after_px]
    if not measured:
        return None
    before, after = np.array([(median_px(one.before_px), median_px(one.after_px)) for one in measured]).T
    return {"before": np.median(before), "after": np.median(after), "worst": after.max()}
