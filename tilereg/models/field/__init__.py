"""Estimates a dense displacement field and its error from many weak observations."""
