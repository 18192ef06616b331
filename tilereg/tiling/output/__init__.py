"""Resamples scenes onto the output's grid, tile by tile."""
