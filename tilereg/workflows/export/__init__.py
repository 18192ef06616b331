"""Exports a result for other programs."""
