"""Corrections, and the removal of gross errors. Internal: it may change in any release."""
