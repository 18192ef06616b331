"""Reads and writes STAC."""
