"""Composes an adjusted block of scenes into one raster, and keeps it up to date."""
