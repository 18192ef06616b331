"""xarray objects, in and out. xarray is slow to import, so only what needs it imports this package."""

from tilereg.io.raster.data_array.georeferencing import geometry_of
from tilereg.io.raster.data_array.reading import read_array
from tilereg.io.raster.data_array.wrapping import to_data_array

__all__ = ["geometry_of", "read_array", "to_data_array"]
