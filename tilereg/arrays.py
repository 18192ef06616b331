"""Names for the array shapes that pass between packages."""

from typing import Any, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]

Image: TypeAlias = NDArray[Any]
"""(rows, columns) float32, NaN where there is no data."""

Points: TypeAlias = NDArray[Any]
"""(n, 2) float64. Pixel positions are GDAL's: (column, row), (0, 0) at the first pixel's outer corner."""
