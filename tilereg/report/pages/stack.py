"""`report.html` for a stack."""

from tilereg.io.results.mosaic_reports import StackReport
from tilereg.report.pages.block import render_block

_CHART_WIDTH_PT = 1000


def stack_page(report: StackReport) -> str:
    from tilereg.report.figures import frames, time_charts  # These import matplotlib, which is slow.

    dates, shifts, errors = report.dates, None, None
    if dates:
        shifts = frames.ChartFrame(_CHART_WIDTH_PT).draw(time_charts.draw_shifts, dates)
        errors = frames.ChartFrame(_CHART_WIDTH_PT).draw(time_charts.draw_errors, dates)
    return render_block("stack.html", report, used=dates[::-1], shifts=shifts, errors=errors)
