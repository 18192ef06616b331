"""Reads a scene's pixels, and resamples them onto tiles of a grid."""
