"""Whole jobs, from scenes to files. Internal: it may change in any release."""
