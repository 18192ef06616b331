"""A result in a few lines, for a notebook."""

from typing import Any

from tilereg.report.rendering import render


def summary_html(report: dict[str, Any]) -> str:
    """A fragment with no script and no style sheet, which takes the notebook's own colours."""
    return render("summary.html", report=report)
