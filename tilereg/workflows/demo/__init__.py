"""Simulated scenes with a known warp."""
