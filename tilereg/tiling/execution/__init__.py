"""Runs tasks. No other package imports dask."""
