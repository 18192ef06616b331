"""Opens scenes from raster files and from xarray objects."""
