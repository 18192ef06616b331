"""Masks and areas of interest, from rasters and polygons."""
