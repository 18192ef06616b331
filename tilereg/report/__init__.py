"""Figures and the HTML page. Internal: it may change in any release."""

from tilereg.report.registration import registration_page
from tilereg.report.summary import summary_html
from tilereg.report.views import Views

__all__ = ["Views", "registration_page", "summary_html"]
