"""Figures and the HTML page. Internal: it may change in any release."""

from tilereg.report.pages.registration import registration_page, summary_html
from tilereg.report.views import Views

__all__ = ["Views", "registration_page", "summary_html"]
