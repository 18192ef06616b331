"""Figures and the HTML page. Internal: it may change in any release."""
