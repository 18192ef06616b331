"""A raster that is to be written, and a tile of it, whatever the format."""

from dataclasses import dataclass
from pathlib import Path

from tilereg.arrays import Array
from tilereg.geometry.grid import Grid
from tilereg.geometry.window import Window
from tilereg.io.raster.bands import RasterContent


@dataclass(frozen=True)
class OutputRaster:
    path: Path
    """In a draft folder: the caller moves the finished raster into place."""
    grid: Grid
    content: RasterContent
    categorical: bool = False
    """Whether every band is to be taken for classes, whose overviews are never means."""


@dataclass(frozen=True)
class RasterTile:
    window: Window
    pixels: Array
    """(bands, rows, columns), in the output's type."""
    valid: Array | None
    """(rows, columns), for an output that has a mask band in place of a nodata value."""
